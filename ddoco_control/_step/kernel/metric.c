/* The target's gains for a Hessian that changes, as `TargetOptimiser.metric` makes them. */

/* An upper triangle W with W' matrix W = I, and its inverse. Returns 0 if the matrix is too far
 * from positive definite for that. */
static int whiten_definite(int n, const real *matrix, real *W, real *inverse) {
  real least = UNBOUNDED, most = 0;
  clear(n * n, W);
  clear(n * n, inverse);
  for (int j = 0; j < n; j++) {
    real *column = W + j * n, square = matrix[j * n + j];
    column[j] = 1;
    for (int k = 0; k < j; k++) {
      const real overlap = inverse[j * n + k] = dot(k + 1, W + k * n, matrix + j * n);
      add(k + 1, -overlap, W + k * n, column);
      square -= overlap * overlap;
    }
    if (!(square > 0)) return 0;
    const real pivot = inverse[j * n + j] = root(square), unit = 1 / pivot;
    for (int i = 0; i <= j; i++) column[i] *= unit;
    least = smaller(least, pivot);
    most = larger(most, pivot);
  }
  return least > WELL_POSED * most;
}

/* Make `a` diagonal by Jacobi's method, and leave its eigenvectors in V. */
static void diagonalise(int n, real *a, real *V) {
  for (int i = 0; i < n * n; i++) V[i] = i % (n + 1) == 0;
  for (int sweep = 0, rotated = 1; sweep < 50 && rotated; sweep++) {
    rotated = 0;
    for (int i = 0; i < n; i++)
      for (int j = i + 1; j < n; j++) {
        const real between = a[j * n + i], one = a[i * n + i], other = a[j * n + j];
        if (magnitude(between) <= ROUNDING / 2 * root(one * other)) continue;
        const real half = (one - other) / 2, radius = root(half * half + between * between);
        const real tangent = between / (half + (half < 0 ? -radius : radius));
        const real c = 1 / root(1 + tangent * tangent), s = tangent * c;
        rotate(n, 1, c, s, a + i * n, a + j * n);
        rotate(n, n, c, s, a + i, a + j);
        rotate(n, 1, c, s, V + i * n, V + j * n);
        a[j * n + i] = a[i * n + j] = 0;
        rotated = 1;
      }
  }
}

/* The same for any symmetric matrix, which is overwritten, with a stand-in where it is flat. */
static void whiten_flat(int n, real *a, real *W, real *inverse) {
  real most = 0, least = UNBOUNDED;
  diagonalise(n, a, W);
  for (int i = 0; i < n; i++) most = larger(most, magnitude(a[i * n + i]));
  for (int i = 0; i < n; i++)
    if (magnitude(a[i * n + i]) > 40 * ROUNDING * most) least = smaller(least, magnitude(a[i * n + i]));
  for (int j = 0; j < n; j++) {
    real curvature = magnitude(a[j * n + j]);
    if (curvature < least) curvature = most > 0 ? larger(FLAT * least, FLATTEST * most) : NO_CURVATURE;
    for (int i = 0; i < n; i++) {
      inverse[i * n + j] = W[j * n + i] * root(curvature);
      W[j * n + i] /= root(curvature);
    }
  }
}

/* Write the gain and the whitening's inverse to `matrices`, and the whitening to W. `spare` holds
 * m (m + signals) numbers. Returns 0 if the cost is nearly flat and `exacting` is set. */
static int make_metric(const Tables *t, const real *hessian, int exacting, real *W, real *matrices,
                       real *spare) {
  const int m = t->m, signals = m + t->p;
  real *reduced = spare, *product = spare + m * m, *inverse = matrices + m * signals;
  clear(m * signals, product);
  for (int j = 0; j < m; j++) {
    add_product(signals, signals, hessian, t->basis + j * signals, product + j * signals);
    for (int i = 0; i <= j; i++)
      reduced[j * m + i] = reduced[i * m + j] = dot(signals, t->basis + i * signals, product + j * signals);
  }
  const int is_flat = !whiten_definite(m, reduced, W, inverse);
  if (is_flat) {
    if (exacting) return 0;
    whiten_flat(m, reduced, W, inverse);
  }
  clear(m * signals, product);
  clear(m * signals, matrices);
  for (int j = 0; j < m; j++) {
    add_product(signals, m, t->basis, W + j * m, product + j * signals);
    const real *moves = product + j * signals;
    real most = 0;
    for (int i = 0; i < signals && is_flat; i++) most = larger(most, magnitude(moves[i]) / t->scale[i]);
    for (int i = 0; i < signals; i++)
      if (magnitude(moves[i]) >= UNMOVED * most * t->scale[i]) add(m, -moves[i], W + j * m, matrices + i * m);
  }
  return 1;
}

/* Write the target's hard QP, as `packing.gains` lays it. `spare` holds m rows numbers. */
STAGE void make_target_form(const Tables *t, const real *W, real *form, real *spare) {
  const int m = t->m, rows = t->target_qp.rows;
  const real size = root(dot(m * m, W, W));
  for (int row = 0; row < rows; row++)
    for (int j = 0; j < m; j++) spare[row * m + j] = dot(m, t->target_rows + row * m, W + j * m) / size;
  real *weights = form, *gram = weights + rows, *of_forces = gram + rows * rows, least = 0;
  for (int j = 0; j < rows; j++)
    for (int i = 0; i <= j; i++) gram[j * rows + i] = gram[i * rows + j] = dot(m, spare + i * m, spare + j * m);
  for (int i = 0; i < rows; i++) least = larger(least, NO_INFLUENCE * NO_INFLUENCE * gram[i * (rows + 1)]);
  for (int i = 0; i < rows; i++) weights[i] = gram[i * (rows + 1)] > least ? 1 / root(gram[i * (rows + 1)]) : 0;
  clear(m * rows, of_forces);
  for (int j = 0; j < rows; j++) {
    for (int i = 0; i < rows; i++) gram[j * rows + i] *= weights[i] * weights[j];
    for (int k = 0; k < m; k++) add(m, spare[j * m + k] * weights[j] / size, W + k * m, of_forces + j * m);
  }
}
