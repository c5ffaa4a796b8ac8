/* The numerical loops: two factorisations, and the QP. Matrices are stored by columns. */

static double dot(int n, const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < n; i++) sum += a[i] * b[i];
  return sum;
}

/* y += factor * x */
static void add(int n, double factor, const double *x, double *y) {
  for (int i = 0; i < n; i++) y[i] += factor * x[i];
}

static void copy(int n, const double *from, double *to) {
  for (int i = 0; i < n; i++) to[i] = from[i];
}

static void clear(int n, double *x) {
  for (int i = 0; i < n; i++) x[i] = 0;
}

/* y += factor * matrix * x */
static void add_product(int rows, int columns, double factor, const double *matrix,
                        const double *x, double *y) {
  for (int j = 0; j < columns; j++) add(rows, factor * x[j], matrix + j * rows, y);
}

static int all_below(int n, const double *x, double bound) {
  int below = 1;
  for (int i = 0; i < n; i++) below &= fabs(x[i]) < bound;
  return below;
}

#if PLANNER_VARIES
/* The upper triangle T with T' matrix T = I; NaN if the matrix is not positive definite. */
static void whiten(int n, const double *matrix, double *T) {
  clear(n * n, T);
  for (int j = 0; j < n; j++) {
    double *column = T + j * n, square = matrix[j * n + j];
    column[j] = 1;
    for (int k = 0; k < j; k++) {
      double overlap = dot(k + 1, T + k * n, matrix + j * n);
      add(k + 1, -overlap, T + k * n, column);
      square -= overlap * overlap;
    }
    for (int i = 0; i <= j; i++) column[i] /= sqrt(square);
  }
}
#endif

#if DESCENT_VARIES || PLAN_LIMITS
static void rotate(int n, int stride, double c, double s, double *a, double *b) {
  for (int i = 0; i < n * stride; i += stride) {
    double first = a[i];
    a[i] = c * first + s * b[i];
    b[i] = c * b[i] - s * first;
  }
}
#endif

#if DESCENT_VARIES
/* The same for the cost's curvature, by Jacobi's method, with a stand-in where it is flat. */
static void whiten_flat(int n, const double *matrix, double *T) {
  WORK double a[INPUTS * INPUTS];
  double most = 0, least = INFINITY;
  int rotated = 1;
  copy(n * n, matrix, a);
  for (int i = 0; i < n * n; i++) T[i] = i % (n + 1) == 0;
  for (int sweep = 0; sweep < 50 && rotated; sweep++) {
    rotated = 0;
    for (int i = 0; i < n; i++)
      for (int j = i + 1; j < n; j++) {
        double between = a[j * n + i], one = a[i * n + i], other = a[j * n + j];
        if (fabs(between) <= 1e-16 * sqrt(fabs(one * other))) continue;
        double angle = 0.5 * atan(2 * between / (one - other)), c = cos(angle), s = sin(angle);
        rotate(n, 1, c, s, a + i * n, a + j * n);
        rotate(n, n, c, s, a + i, a + j);
        rotate(n, 1, c, s, T + i * n, T + j * n);
        a[j * n + i] = a[i * n + j] = 0;
        rotated = 1;
      }
  }
  for (int i = 0; i < n; i++) most = fmax(most, fabs(a[i * n + i]));
  for (int i = 0; i < n; i++)
    if (fabs(a[i * n + i]) > 1e-14 * most) least = fmin(least, fabs(a[i * n + i]));
  for (int j = 0; j < n; j++) {
    double curvature = fabs(a[j * n + j]);
    if (curvature < least) curvature = most > 0 ? fmax(FLAT * least, FLATTEST * most) : NO_CURVATURE;
    for (int i = 0; i < n; i++) T[j * n + i] /= sqrt(curvature);
  }
}
#endif

#if PLAN_LIMITS
/* The bounds that hold with equality. Their normals are the columns of Q R. */
typedef struct {
  double Q[MOST_VARIABLES * MOST_VARIABLES], R[MOST_VARIABLES * MOST_VARIABLES];
  double force[MOST_VARIABLES];
  int count;
} ActiveSet;

static void release(ActiveSet *set, int n, int dropped) {
  set->count--;
  for (int j = dropped; j < set->count; j++) {
    copy(j + 2, set->R + (j + 1) * n, set->R + j * n);
    set->force[j] = set->force[j + 1];
  }
  for (int j = dropped; j < set->count; j++) {
    double *corner = set->R + j * n + j, size = hypot(corner[0], corner[1]);
    double c = corner[0] / size, s = corner[1] / size;
    rotate(set->count - j, n, c, s, corner, corner + 1);
    rotate(n, 1, c, s, set->Q + j * n, set->Q + (j + 1) * n);
  }
}

/* Move x until normal' x = bound, releasing bounds that stop pushing. Returns 0 if it cannot. */
static int enforce(ActiveSet *set, int n, const double *normal, double bound, double *x) {
  WORK double across[MOST_VARIABLES], along[MOST_VARIABLES], relief[MOST_VARIABLES];
  double force = 0;
  for (;;) {
    int count = set->count, blocking = -1;
    copy(n, normal, across);
    clear(count, along);
    for (int pass = 0; pass < 2; pass++) /* twice, to stay orthogonal */
      for (int j = 0; j < count; j++) {
        double overlap = dot(n, set->Q + j * n, across);
        add(n, -overlap, set->Q + j * n, across);
        along[j] += overlap;
      }
    copy(count, along, relief);
    for (int j = count - 1; j >= 0; j--) {
      relief[j] /= set->R[j * n + j];
      add(j, -relief[j], set->R + j * n, relief);
    }
    double square = dot(n, across, across);
    int independent = count < n && square > 1e-18;
    double step = independent ? (bound - dot(n, normal, x)) / square : INFINITY;
    for (int j = 0; j < count; j++)
      if (relief[j] > 0 && set->force[j] / relief[j] < step) {
        step = set->force[j] / relief[j];
        blocking = j;
      }
    if (!isfinite(step)) return 0;
    if (independent) add(n, step, across, x);
    add(count, -step, relief, set->force);
    force += step;
    if (blocking < 0) {
      copy(count, along, set->R + count * n);
      set->R[count * n + count] = sqrt(square);
      for (int i = 0; i < n; i++) set->Q[count * n + i] = across[i] / sqrt(square);
      set->force[set->count++] = force;
      return 1;
    }
    release(set, n, blocking);
  }
}

/* The x nearest the origin with low <= rows x <= high, by Goldfarb and Idnani's dual method.
 * Each row is stored whole. Returns 0 if there is none, or none was found. */
static int nearest(int count, int n, const double *rows, const double *low, const double *high,
                   double *x) {
  WORK ActiveSet set;
  WORK double sizes[MOST_LIMITS], normal[MOST_VARIABLES];
  double largest = 0;
  for (int i = 0; i < count; i++) {
    sizes[i] = sqrt(dot(n, rows + i * n, rows + i * n));
    if (!isfinite(sizes[i]) || isnan(low[i]) || isnan(high[i])) return 0;
    largest = fmax(largest, sizes[i]);
  }
  set.count = 0;
  clear(n, x);
  for (long iteration = 0; iteration < QP_ITERATIONS; iteration++) {
    double worst = TOLERANCE + 1e-14 * sqrt(dot(n, x, x)), side = 0;
    int violated = -1;
    for (int i = 0; i < count; i++) {
      if (sizes[i] <= NO_INFLUENCE * largest) continue;
      double value = dot(n, rows + i * n, x);
      double excess = fmax(low[i] - value, value - high[i]) / sizes[i];
      if (excess > worst) {
        worst = excess;
        violated = i;
        side = value < low[i] ? 1 : -1;
      }
    }
    if (violated < 0) return worst < 1e-3 && all_below(n, x, RUNAWAY);
    for (int i = 0; i < n; i++) normal[i] = side * rows[violated * n + i] / sizes[violated];
    double bound = side * (side > 0 ? low : high)[violated] / sizes[violated];
    if (!enforce(&set, n, normal, bound, x)) return 0;
  }
  return 0;
}

/* The unknowns change by basis s, and the limited values by rows s, at the price |s|^2 / 2. */
typedef struct {
  int size;
  const double *basis, *rows;
} Stage;

static int admitted(int count, const double *low, const double *high) {
  for (int i = 0; i < count; i++)
    if (!(low[i] <= TOLERANCE && high[i] >= -TOLERANCE)) return 0;
  return 1;
}

/* Add to point the best change within bounds that are relative to it. Returns 0 on failure. */
static int confine(const Stage *stages, int stage_count, int count, int unknowns,
                   const double *slope, const double *low, const double *high, double *point) {
  WORK double unlimited[MOST_VARIABLES], x[MOST_VARIABLES], lower[MOST_LIMITS], upper[MOST_LIMITS];
  for (const Stage *stage = stages; stage < stages + stage_count; stage++) {
    for (int j = 0; j < stage->size; j++)
      unlimited[j] = -dot(unknowns, slope, stage->basis + j * unknowns);
    for (int i = 0; i < count; i++) {
      double shift = dot(stage->size, stage->rows + i * stage->size, unlimited);
      lower[i] = low[i] - shift;
      upper[i] = high[i] - shift;
    }
    if (nearest(count, stage->size, stage->rows, lower, upper, x)) {
      add(stage->size, 1, unlimited, x);
      add_product(unknowns, stage->size, 1, stage->basis, x, point);
      return 1;
    }
  }
  return 0;
}
#endif
