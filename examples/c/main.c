/* The generated controller in a loop. On hardware, `sense` and `actuate` are yours to write;
 * here they run the heater board's equations, in degrees above ambient. */
#include <stdio.h>

#include "ddoco.h"

static double heater[2], sensor[2];

static void sense(double *y) {
  y[0] = sensor[0];
  y[1] = sensor[1];
}

static void actuate(const double *u) { /* and wait for the next sample, 3 s later */
  for (int tick = 0; tick < 30; tick++) {
    double across = (heater[0] - heater[1]) / 100;
    for (int i = 0; i < 2; i++) sensor[i] += 0.1 * (heater[i] - sensor[i]) / 140;
    heater[0] += 0.1 * (200 * u[0] / 5720 - heater[0] / 20 - across);
    heater[1] += 0.1 * (100 * u[1] / 5720 - heater[1] / 20 + across);
  }
}

int main(void) {
  static ddoco_state state;
  const double setpoint[DDOCO_PARAMETERS] = {27, 17};
  double u[DDOCO_INPUTS], y[DDOCO_MEASURED];
  ddoco_init(&state, u);
  for (int step = 0; step <= 200; step++) {
    sense(y);
    actuate(u);
    if (ddoco_step(&state, y, setpoint, u) != DDOCO_OK) puts("Step not solved; u is still safe.");
    if (step % 20 == 0)
      printf("%3d s: %5.2f %5.2f K, heaters %5.1f %5.1f %%\n", 3 * step, y[0], y[1], u[0], u[1]);
  }
  return 0;
}
