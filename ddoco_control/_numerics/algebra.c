/* Vectors, and matrices stored by columns. Sums go four at a time, which compilers vectorise. */

static real larger(real a, real b) { return a > b ? a : b; }

static real smaller(real a, real b) { return a < b ? a : b; }

static real clipped(real x, real low, real high) { return smaller(larger(x, low), high); }

static void copy(int n, const real *RESTRICT from, real *RESTRICT to) {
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

/* The largest of x and `least`. It passes over NaN. */
static real largest(int n, const real *x, real least) {
  real most[4] = {least, least, least, least};
  int i = 0;
  for (; i + 4 <= n; i += 4)
    for (int k = 0; k < 4; k++) most[k] = larger(x[i + k], most[k]);
  for (; i < n; i++) most[0] = larger(x[i], most[0]);
  return larger(larger(most[0], most[1]), larger(most[2], most[3]));
}

/* y += factor x */
static void add(int n, real factor, const real *RESTRICT x, real *RESTRICT y) {
  for (int i = 0; i < n; i++) y[i] += factor * x[i];
}

/* y += [a b c d] x */
static void add_four(int n, const real *x, const real *a, const real *b, const real *c,
                     const real *d, real *RESTRICT y) {
  const real first = x[0], second = x[1], third = x[2], fourth = x[3];
  for (int i = 0; i < n; i++) y[i] += (first * a[i] + second * b[i]) + (third * c[i] + fourth * d[i]);
}

#if defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
enum { MOST_FOURS = 4, SHORT_COLUMN = 64 };

/* y += the first 4 `fours` rows of matrix x. With `fours` a constant, the sums stay in registers. */
static inline void add_strip(int fours, int rows, int columns, const real *matrix, const real *x, real *y) {
  Four sums[MOST_FOURS];
  for (int k = 0; k < fours; k++) sums[k] = ((Four *)y)[k];
  for (int j = 0; j < columns; j++, matrix += rows)
    for (int k = 0; k < fours; k++) sums[k] += ((const Four *)matrix)[k] * x[j];
  for (int k = 0; k < fours; k++) ((Four *)y)[k] = sums[k];
}

/* y += matrix x */
STAGE void add_product(int rows, int columns, const real *matrix, const real *x, real *RESTRICT y) {
  int i = 0, j = 0;
  if (rows > SHORT_COLUMN) {
    for (; j + 4 <= columns; j += 4, matrix += 4 * rows)
      if (x[j] != 0 || x[j + 1] != 0 || x[j + 2] != 0 || x[j + 3] != 0)
        add_four(rows, x + j, matrix, matrix + rows, matrix + 2 * rows, matrix + 3 * rows, y);
    for (; j < columns; j++, matrix += rows) add(rows, x[j], matrix, y);
    return;
  }
  for (; i + 16 <= rows; i += 16) add_strip(4, rows, columns, matrix + i, x, y + i);
  if (rows - i >= 12) add_strip(3, rows, columns, matrix + i, x, y + i);
  else if (rows - i >= 8) add_strip(2, rows, columns, matrix + i, x, y + i);
  else if (rows - i >= 4) add_strip(1, rows, columns, matrix + i, x, y + i);
  if (!(rows & 3)) return;
  if (rows > 4) { /* the last four rows, of which the first are done */
    Four sums = {0, 0, 0, 0};
    for (matrix += rows - 4; j < columns; j++, matrix += rows) sums += *(const Four *)matrix * x[j];
    y[rows - 1] += sums[3];
    if (rows & 2) y[rows - 2] += sums[2];
    if ((rows & 3) == 3) y[rows - 3] += sums[1];
    return;
  }
  real first = 0, middle = 0, last = 0;
  for (; j < columns; j++, matrix += rows) {
    first += matrix[0] * x[j];
    middle += matrix[rows / 2] * x[j];
    last += matrix[rows - 1] * x[j];
  }
  y[0] += first;
  if (rows > 1) y[rows - 1] += last;
  if (rows > 2) y[1] += middle;
}
#else
/* y += matrix x */
static void add_product(int rows, int columns, const real *matrix, const real *x, real *RESTRICT y) {
  for (int j = 0; j < columns; j++, matrix += rows) add(rows, x[j], matrix, y);
}
#endif

/* The same, less the long runs of zeros in x: a preview leaves most of its series as they are. */
static void add_runs(int rows, int columns, const real *matrix, const real *x, real *RESTRICT y) {
  enum { LONG_RUN = 8 };
  int first = 0;
  for (int j = 0; j + LONG_RUN <= columns; j += LONG_RUN) {
    int end = j;
    while (end < columns && x[end] == 0) end++;
    if (end - j < LONG_RUN) continue;
    add_product(rows, j - first, matrix + rows * first, x + first, y);
    first = j = end;
  }
  add_product(rows, columns - first, matrix + rows * first, x + first, y);
}

static void add_sparse(const Sparse *matrix, const real *x, real *RESTRICT y) {
  for (int k = 0; k < matrix->count; k++) {
    const int *block = matrix->blocks + 5 * k;
    add_product(block[2], block[3], matrix->values + block[4], x + block[1], y + block[0]);
  }
}

/* y = matrix x */
static void multiply(int rows, const Sparse *matrix, const real *x, real *RESTRICT y) {
  clear(rows, y);
  add_sparse(matrix, x, y);
}

static void rotate(int n, int stride, real c, real s, real *a, real *b) {
  for (int i = 0; i < n * stride; i += stride) {
    const real first = a[i];
    a[i] = c * first + s * b[i];
    b[i] = c * b[i] - s * first;
  }
}
