/* For a planner's gains that vary with the cost's Hessian. */

#if PLANNER_SIZE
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
