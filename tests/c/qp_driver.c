/* Solves the QPs on standard input, each for several bounds in turn, so that it starts warm.
 * All is reals. In: rows, capacity, count, the Gram matrix, then low and high `count` times.
 * Out, for each: whether it was solved, and the rows' values. Every array is just as long as the
 * kernel may use, so that a sanitizer sees any overrun. */
#include <stdio.h>
#include <stdlib.h>

#include "real.h"

#include "algebra.c"
#include "kernel.h"
#include "qp.c"

static real *reals(int count) { return malloc(sizeof(real) * (size_t)count); }

static real *read_reals(int count) {
  real *values = reals(count);
  if (fread(values, sizeof(real), (size_t)count, stdin) != (size_t)count) exit(1);
  return values;
}

int main(void) {
  real sizes[3];
  while (fread(sizes, sizeof(real), 3, stdin) == 3) {
    const int rows = (int)sizes[0], capacity = (int)sizes[1];
    int count = 0;
    real *gram = read_reals(rows * rows), *values = calloc((size_t)rows, sizeof(real));
    real *trial = reals(capacity), *spare = reals(rows > capacity ? rows : capacity);
    const ActiveSet set = {capacity, &count, malloc(sizeof(int) * (size_t)capacity), reals(capacity),
                           reals(capacity * (capacity + 1) / 2)};
    for (int k = 0; k < (int)sizes[2]; k++) {
      real *bounds = read_reals(2 * rows);
      const real solved = (real)nearest(rows, gram, bounds, bounds + rows, RUNAWAY / 2, set, values, trial, spare);
      fwrite(&solved, sizeof(real), 1, stdout);
      fwrite(values, sizeof(real), (size_t)rows, stdout);
      free(bounds);
    }
    free(gram), free(values), free(trial), free(spare), free(set.row), free(set.force), free(set.factor);
  }
  return 0;
}
