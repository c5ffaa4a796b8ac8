/* The generated controller on the heater board's equations, through setpoints in and out of reach,
 * a load, lost readings and manual mode. Prints each step's code and inputs, as integers. */
#include <math.h>
#include <stdio.h>

#include "ddoco.h"

static ddoco_state state;

int main(void) {
  static const double setpoints[][2] = {{45, 35}, {95, 90}, {30, 45}, {50, 40}};
  double heater[2] = {0, 0}, sensor[2] = {0, 0};
  REAL u[2], y[2], setpoint[2], manual[2] = {20, 20};
  unsigned long noise = 1;
  ddoco_init(&state, u);
  for (int step = 0; step < 600; step++) {
    const int by_hand = step >= 480 && step < 500;
    const REAL *acting = by_hand ? manual : u;
    for (int i = 0; i < 2; i++) {
      noise = (noise * 1103515245UL + 12345UL) & 0x7fffffffUL;
      y[i] = step % 50 == 49 ? NAN : (REAL)(21 + sensor[i] + 0.3 * (noise / 2147483648.0 - 0.5));
      setpoint[i] = (REAL)setpoints[step / 150][i];
    }
    for (int tick = 0; tick < 6; tick++) {
      const double across = (heater[0] - heater[1]) / 100, load = step > 80 ? 10 : 0;
      for (int i = 0; i < 2; i++) sensor[i] += 0.5 * (heater[i] - sensor[i]) / 140;
      heater[0] += 0.5 * (200 * (acting[0] + load) / 5720 - heater[0] / 20 - across);
      heater[1] += 0.5 * (100 * acting[1] / 5720 - heater[1] / 20 + across);
    }
    const int code = by_hand ? ddoco_step_applied(&state, y, setpoint, manual, u)
                             : ddoco_step(&state, y, setpoint, u);
    printf("%d %ld %ld\n", code + 10 * ddoco_status(&state), (long)(1e6 * u[0]), (long)(1e6 * u[1]));
  }
  return 0;
}
