/* Prints the mean seconds of a generated step. Arguments: steps between setpoints, then setpoints.
 * With no feedback the readings do not alter the work, so no plant is simulated. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "ddoco.h"

int main(int argc, char **argv) {
  static ddoco_state state;
  double setpoints[100], y[DDOCO_MEASURED] = {0}, u[DDOCO_INPUTS];
  long every = atol(argv[1]), count = (argc - 2) / DDOCO_PARAMETERS, steps = 200000;
  for (int i = 2; i < argc && i < 102; i++) setpoints[i - 2] = atof(argv[i]);
  ddoco_init(&state, u);
  clock_t start = clock();
  for (long t = 0; t < steps; t++)
    if (ddoco_step(&state, y, setpoints + t / every % count * DDOCO_PARAMETERS, u)) return 1;
  printf("%g\n", (double)(clock() - start) / CLOCKS_PER_SEC / steps);
  return 0;
}
