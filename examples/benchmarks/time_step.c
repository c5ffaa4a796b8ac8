/* Prints the mean seconds of a generated step. Arguments: steps between setpoints, then setpoints.
 * With no feedback the readings do not alter the work, so no plant is simulated. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "ddoco.h"

int main(int argc, char **argv) {
  static ddoco_state state;
  double setpoints[100], y[DDOCO_MEASURED] = {0}, u[DDOCO_INPUTS], least = 1;
  long every = atol(argv[1]), count = (argc - 2) / DDOCO_PARAMETERS, jumps = 2000;
  for (int i = 2; i < argc && i < 102; i++) setpoints[i - 2] = atof(argv[i]);
  ddoco_init(&state, u);
  while (clock() < 6 * CLOCKS_PER_SEC) { /* as long as the others, to outlast a slow spell */
    clock_t start = clock();
    for (long jump = 0; jump < jumps; jump++)
      for (long t = 0; t < every; t++)
        if (ddoco_step(&state, y, setpoints + jump % count * DDOCO_PARAMETERS, u)) return 1;
    double mean = (double)(clock() - start) / CLOCKS_PER_SEC / (jumps * every);
    least = mean < least ? mean : least;
  }
  printf("%g\n", least);
  return 0;
}
