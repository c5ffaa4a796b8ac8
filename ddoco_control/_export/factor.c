/* Two factorisations, for gains that vary with the cost's Hessian. */

#if PLANNER_VARIES
/* The upper triangle T with T' matrix T = I; NaN if the matrix is not positive definite. */
static void whiten(int n, const real *matrix, real *T) {
  clear(n * n, T);
  for (int j = 0; j < n; j++) {
    real *column = T + j * n, square = matrix[j * n + j];
    column[j] = 1;
    for (int k = 0; k < j; k++) {
      real overlap = dot(k + 1, T + k * n, matrix + j * n);
      add(k + 1, -overlap, T + k * n, column);
      square -= overlap * overlap;
    }
    for (int i = 0; i <= j; i++) column[i] /= sqrt(square);
  }
}
#endif

#if TARGET_VARIES
static void rotate(int n, int stride, real c, real s, real *a, real *b) {
  for (int i = 0; i < n * stride; i += stride) {
    real first = a[i];
    a[i] = c * first + s * b[i];
    b[i] = c * b[i] - s * first;
  }
}
#endif

#if TARGET_VARIES
/* The same for the cost's Hessian, by Jacobi's method, with a stand-in where it is flat. */
static void whiten_flat(int n, const real *matrix, real *T) {
  WORK real a[INPUTS * INPUTS];
  real most = 0, least = INFINITY;
  int rotated = 1;
  copy(n * n, matrix, a);
  for (int i = 0; i < n * n; i++) T[i] = i % (n + 1) == 0;
  for (int sweep = 0; sweep < 50 && rotated; sweep++) {
    rotated = 0;
    for (int i = 0; i < n; i++)
      for (int j = i + 1; j < n; j++) {
        real between = a[j * n + i], one = a[i * n + i], other = a[j * n + j];
        if (fabs(between) <= ROUNDING / 2 * sqrt(fabs(one * other))) continue;
        real angle = 0.5 * atan(2 * between / (one - other)), c = cos(angle), s = sin(angle);
        rotate(n, 1, c, s, a + i * n, a + j * n);
        rotate(n, n, c, s, a + i, a + j);
        rotate(n, 1, c, s, T + i * n, T + j * n);
        a[j * n + i] = a[i * n + j] = 0;
        rotated = 1;
      }
  }
  for (int i = 0; i < n; i++) most = fmax(most, fabs(a[i * n + i]));
  for (int i = 0; i < n; i++)
    if (fabs(a[i * n + i]) > 40 * ROUNDING * most) least = fmin(least, fabs(a[i * n + i]));
  for (int j = 0; j < n; j++) {
    real curvature = fabs(a[j * n + j]);
    if (curvature < least) curvature = most > 0 ? fmax(FLAT * least, FLATTEST * most) : NO_CURVATURE;
    for (int i = 0; i < n; i++) T[j * n + i] /= sqrt(curvature);
  }
}
#endif
