/* Vectors, and matrices stored by columns. Sums go four at a time, which compilers vectorise. */

static real larger(real a, real b) { return a > b ? a : b; }

static real smaller(real a, real b) { return a < b ? a : b; }

static real clipped(real x, real low, real high) { return smaller(larger(x, low), high); }

static void copy(int n, const real *restrict from, real *restrict to) {
  for (int i = 0; i < n; i++) to[i] = from[i];
}

static void clear(int n, real *x) {
  for (int i = 0; i < n; i++) x[i] = 0;
}

static int all_below(int n, const real *x, real bound) {
  for (int i = 0; i < n; i++)
    if (!(magnitude(x[i]) < bound)) return 0;
  return 1;
}

static real dot(int n, const real *a, const real *b) {
  real sums[4] = {0, 0, 0, 0};
  int i = 0;
  for (; i + 4 <= n; i += 4)
    for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
  for (; i < n; i++) sums[0] += a[i] * b[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* y += factor x */
static void add(int n, real factor, const real *restrict x, real *restrict y) {
  for (int i = 0; i < n; i++) y[i] += factor * x[i];
}

/* y += [a b c d] x */
static void add_four(int n, const real *x, const real *a, const real *b, const real *c,
                     const real *d, real *restrict y) {
  const real first = x[0], second = x[1], third = x[2], fourth = x[3];
  for (int i = 0; i < n; i++) y[i] += (first * a[i] + second * b[i]) + (third * c[i] + fourth * d[i]);
}

/* y += matrix x */
static void add_product(int rows, int columns, const real *matrix, const real *x, real *restrict y) {
  int j = 0;
  if (rows < 8) { /* short enough for the sums to stay in registers */
    int i = 0;
    for (; i + 4 <= rows; i += 4) {
      real sums[4] = {0, 0, 0, 0};
      for (j = 0; j < columns; j++)
        for (int k = 0; k < 4; k++) sums[k] += matrix[j * rows + i + k] * x[j];
      for (int k = 0; k < 4; k++) y[i + k] += sums[k];
    }
    for (; i + 2 <= rows; i += 2) {
      real sums[2] = {0, 0};
      for (j = 0; j < columns; j++)
        for (int k = 0; k < 2; k++) sums[k] += matrix[j * rows + i + k] * x[j];
      for (int k = 0; k < 2; k++) y[i + k] += sums[k];
    }
    if (i < rows) {
      real sum = 0;
      for (j = 0; j < columns; j++) sum += matrix[j * rows + i] * x[j];
      y[i] += sum;
    }
    return;
  }
  for (; j + 4 <= columns; j += 4, matrix += 4 * rows)
    if (x[j] != 0 || x[j + 1] != 0 || x[j + 2] != 0 || x[j + 3] != 0)
      add_four(rows, x + j, matrix, matrix + rows, matrix + 2 * rows, matrix + 3 * rows, y);
  for (; j < columns; j++, matrix += rows) add(rows, x[j], matrix, y);
}

static void add_sparse(const Sparse *matrix, const real *x, real *restrict y) {
  for (int k = 0; k < matrix->count; k++) {
    const int *block = matrix->blocks + 5 * k;
    add_product(block[2], block[3], matrix->values + block[4], x + block[1], y + block[0]);
  }
}

/* y = matrix x */
static void multiply(int rows, const Sparse *matrix, const real *x, real *restrict y) {
  clear(rows, y);
  add_sparse(matrix, x, y);
}
