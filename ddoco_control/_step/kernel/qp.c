/* The point x nearest the origin with low <= M x <= high, for rows of unit length.
 *
 * A dual active-set method that sees M only through its Gram matrix: x = M' force, so that
 * M x = gram force. The active rows' Gram matrix is kept as L D L', from one call to the next. */

#ifndef QP_ITERATIONS
#define QP_ITERATIONS (100 + 20L * (rows + set.capacity))
#endif

typedef struct {
  int capacity, *count;
  int *row; /* i + 1 for a row at its lower bound, and -(i + 1) at its upper */
  real *force, *factor;
} ActiveSet;

static int row_of(ActiveSet set, int k) { return (set.row[k] > 0 ? set.row[k] : -set.row[k]) - 1; }

/* Entry j of a column is D's, and those below it are L's. */
static real *column_of(ActiveSet set, int j) {
  return set.factor + (j * set.capacity - j * (j + 1) / 2);
}

/* Four columns at a time, so that the rest of x is read and written a quarter as often. */
static void solve_lower(ActiveSet set, int n, real *x) {
  int j = 0;
#ifndef __OPTIMIZE_SIZE__
  for (; j + 4 <= n; j += 4) {
    const real *a = column_of(set, j), *b = column_of(set, j + 1);
    const real *c = column_of(set, j + 2), *d = column_of(set, j + 3);
    x[j + 1] -= a[j + 1] * x[j];
    x[j + 2] -= a[j + 2] * x[j] + b[j + 2] * x[j + 1];
    x[j + 3] -= a[j + 3] * x[j] + b[j + 3] * x[j + 1] + c[j + 3] * x[j + 2];
    const real less[4] = {-x[j], -x[j + 1], -x[j + 2], -x[j + 3]};
    add_four(n - j - 4, less, a + j + 4, b + j + 4, c + j + 4, d + j + 4, x + j + 4);
  }
#endif
  for (; j + 1 < n; j++)
    for (int i = j + 1; i < n; i++) x[i] -= column_of(set, j)[i] * x[j];
}

static void solve_upper(ActiveSet set, int n, real *x) {
  int j = n - 1;
#ifndef __OPTIMIZE_SIZE__
  for (; j >= 3; j -= 4) {
    const real *a = column_of(set, j), *b = column_of(set, j - 1);
    const real *c = column_of(set, j - 2), *d = column_of(set, j - 3);
    real sums[4][4] = {{0}};
    for (int i = j + 1; i < n; i += 4)
      for (int k = 0; k < 4; k++) {
        sums[0][k] += a[i + k] * x[i + k];
        sums[1][k] += b[i + k] * x[i + k];
        sums[2][k] += c[i + k] * x[i + k];
        sums[3][k] += d[i + k] * x[i + k];
      }
    for (int r = 0; r < 4; r++) x[j - r] -= (sums[r][0] + sums[r][1]) + (sums[r][2] + sums[r][3]);
    x[j - 1] -= b[j] * x[j];
    x[j - 2] -= c[j] * x[j] + c[j - 1] * x[j - 1];
    x[j - 3] -= d[j] * x[j] + d[j - 1] * x[j - 1] + d[j - 2] * x[j - 2];
  }
#endif
  for (; j >= 0; j--) x[j] -= dot(n - j - 1, column_of(set, j) + j + 1, x + j + 1);
}

STAGE void activate(ActiveSet set, int row, int side, const real *gram_row, real *w) {
  const int n = (*set.count)++;
  real pivot = gram_row[row];
  for (int j = 0; j < n; j++) w[j] = gram_row[row_of(set, j)];
  solve_lower(set, n, w);
  for (int j = 0; j < n; j++) {
    real *column = column_of(set, j);
    column[n] = w[j] / column[j];
    pivot -= column[n] * w[j];
  }
  column_of(set, n)[n] = larger(pivot, 0);
  set.row[n] = side * (row + 1);
  set.force[n] = 0;
}

/* Take out the k-th active row, by an update of rank one to the rows after it. */
STAGE void release(ActiveSet set, int k, real *RESTRICT w) {
  const int n = (*set.count)--;
  real weight = column_of(set, k)[k];
  copy(n - k - 1, column_of(set, k) + k + 1, w + k + 1);
  for (int j = 0; j < k; j++) {
    real *column = column_of(set, j);
    for (int i = k + 1; i < n; i++) column[i - 1] = column[i];
  }
  for (int j = k + 1; j < n; j++) {
    const real *RESTRICT from = column_of(set, j);
    real *RESTRICT to = column_of(set, j - 1);
    const real lead = w[j], pivot = from[j] + weight * lead * lead;
    const real share = pivot > 0 ? weight / pivot : 0, gain = lead * share;
    weight = from[j] * share;
    to[j - 1] = pivot;
    for (int i = j + 1; i < n; i++) {
      w[i] -= lead * from[i];
      to[i - 1] = from[i] + gain * w[i];
    }
    set.row[j - 1] = set.row[j];
    set.force[j - 1] = set.force[j];
  }
}

/* Move the forces along `direction` until one stops pushing, and release it. Returns 0, with
 * nothing changed, if none does within a step of `longest`. */
static int release_first(ActiveSet set, const real *direction, real longest, real least, real *w) {
  int first = -1;
  for (int j = 0; j < *set.count; j++) {
    const real side = set.row[j] > 0 ? 1 : -1, fall = -side * direction[j];
    if (fall > least && side * set.force[j] < longest * fall) {
      longest = larger(side * set.force[j] / fall, 0);
      first = j;
    }
  }
  if (first < 0) return 0;
  add(*set.count, longest, direction, set.force);
  release(set, first, w);
  return 1;
}

/* y += the active columns of `matrix`, each times its force */
static void add_active(ActiveSet set, int rows, const real *matrix, real *RESTRICT y) {
  int j = 0;
  for (; j + 4 <= *set.count; j += 4)
    add_four(rows, set.force + j, matrix + rows * row_of(set, j), matrix + rows * row_of(set, j + 1),
             matrix + rows * row_of(set, j + 2), matrix + rows * row_of(set, j + 3), y);
  for (; j < *set.count; j++) add(rows, set.force[j], matrix + rows * row_of(set, j), y);
}

static real bound_of(ActiveSet set, int k, const real *low, const real *high) {
  return (set.row[k] > 0 ? low : high)[row_of(set, k)];
}

/* Whether the last active row is a mix of the others, up to rounding. If so, `mix` is the change
 * of the forces that raises its own and moves nothing. */
static int is_dependent(ActiveSet set, real *mix) {
  const int n = *set.count;
  if (!n || (n < set.capacity && column_of(set, n - 1)[n - 1] > SUSPECT)) return 0;
  clear(n, mix);
  mix[n - 1] = set.row[n - 1] > 0 ? 1 : -1;
  solve_upper(set, n, mix);
  return n == set.capacity || column_of(set, n - 1)[n - 1] < DEPENDENT * dot(n, mix, mix);
}

/* Leaves the answer as the forces of `set`, and M x in `values`. Returns 0 if there is none,
 * or if the forces' sum would pass `most_force`. With no such bound, a rough answer will do. */
STAGE int nearest(int rows, const real *gram, const real *low, const real *high, real most_force,
                   ActiveSet set, real *values, real *trial, real *spare) {
  real tolerance = TOLERANCE, violation = 0, size = 1;
  for (int j = *set.count - 1; j >= 0; j--)
    if (!(magnitude(bound_of(set, j, low, high)) < RUNAWAY)) release(set, j, spare);
  int warm = *set.count > 0;
  for (long iteration = 0; iteration < QP_ITERATIONS; iteration++) {
    const int n = *set.count;
    int stuck = 0, worst = -1;
    if (is_dependent(set, trial)) { /* then another row must make way for the last */
      if (release_first(set, trial, UNBOUNDED, 30 * TOLERANCE, spare)) continue;
      --*set.count;
      stuck = 1;
    } else {
      int wrong = 0;
      for (int j = 0; j < n; j++) trial[j] = bound_of(set, j, low, high);
      solve_lower(set, n, trial);
      for (int j = 0; j < n; j++) trial[j] /= column_of(set, j)[j];
      solve_upper(set, n, trial);
      for (int j = 0; j < n; j++) wrong += (set.row[j] > 0) != (trial[j] > 0);
      if (!iteration && 3 * wrong > n) { /* the problem has changed, and a cold start is shorter */
        *set.count = warm = 0;
        continue;
      }
      add(n, -1, set.force, trial);
      if (wrong && release_first(set, trial, 1, 0, spare)) continue;
      add(n, 1, trial, set.force);

      real forces = 0, square = 0;
      clear(rows, values);
      add_active(set, rows, gram, values);
      for (int j = 0; j < n; j++) {
        forces += magnitude(set.force[j]);
        square += set.force[j] * values[row_of(set, j)];
      }
      if (!(forces < most_force) && !warm) break;
      if (!(forces < most_force)) {
        *set.count = warm = 0;
        continue;
      }
      size = smaller(1 + root(square), LARGEST);
      violation = larger(tolerance, smaller(4 * ROUNDING * forces, ACCEPTED * size));
      for (int i = 0; i < rows; i++) spare[i] = larger(low[i] - values[i], values[i] - high[i]);
      const real most = largest(rows, spare, violation);
      if (!(most > violation)) return 1;
      for (worst = 0; spare[worst] != most;) worst++;
      violation = most;
      for (int j = 0; j < n; j++) stuck |= row_of(set, j) == worst;
    }
    if (!stuck) {
      activate(set, worst, values[worst] < low[worst] ? 1 : -1, gram + rows * worst, spare);
    } else if (violation <= (most_force < RUNAWAY ? ACCEPTED : LAST_RESORT) * size) {
      tolerance = 2 * violation;
    } else if (warm && worst >= 0) { /* many updates have worn the factor */
      *set.count = warm = 0;
    } else {
      break;
    }
  }
  return *set.count = 0;
}

/* Start cold next time, as after a change of the matrices. */
static inline void forget(Shape shape, int *active) {
  for (int form = 0; form < shape.forms; form++) active[form * (shape.capacity + 1)] = 0;
}

static ActiveSet active_set(Shape shape, Gains gains, int form) {
  int *active = gains.active + form * (shape.capacity + 1);
  real *factors = gains.factors + form * (shape.capacity * (shape.capacity + 3) / 2);
  const ActiveSet set = {shape.capacity, active, active + 1, factors, factors + shape.capacity};
  return set;
}

/* Make column j of the factor, for rows j to n, from the columns before it. */
static void factor_column(ActiveSet set, int j, int n, const real *gram_row) {
  real *column = column_of(set, j), less[4];
  int k = 0;
  for (int i = j; i < n; i++) column[i] = gram_row[row_of(set, i)];
  for (; k + 4 <= j; k += 4) {
    for (int r = 0; r < 4; r++) less[r] = -column_of(set, k + r)[j] * column_of(set, k + r)[k + r];
    add_four(n - j, less, column_of(set, k) + j, column_of(set, k + 1) + j, column_of(set, k + 2) + j,
             column_of(set, k + 3) + j, column + j);
  }
  for (; k < j; k++) add(n - j, -column_of(set, k)[j] * column_of(set, k)[k], column_of(set, k) + j, column + j);
  const real unit = column[j] > 0 ? 1 / column[j] : 0;
  for (int i = j + 1; i < n; i++) column[i] *= unit;
}

/* Make the whole factor for the first n rows of `set`, less those that depend on others. */
STAGE void refactor(ActiveSet set, int n, int rows, const real *gram, real *spare) {
  for (*set.count = 0; *set.count < n;) {
    const int j = (*set.count)++;
    factor_column(set, j, n, gram + rows * row_of(set, j));
    if (column_of(set, j)[j] > 0 && !is_dependent(set, spare)) continue;
    *set.count = j; /* the last row takes its place */
    set.row[j] = set.row[--n];
    set.force[j] = set.force[n];
    for (int k = 0; k < j; k++) column_of(set, k)[j] = column_of(set, k)[n];
  }
}

/* Some rows of a QP, with so many at each of so many nodes. */
typedef struct {
  int width, nodes;
} Group;

/* The first node after which the next is more than a sample away, and one. */
static int near_nodes(const Tables *t) {
  int near = 1;
  while (near < t->nodes && t->node_samples[near] == near) near++;
  return near;
}

/* Along a preview the active rows come one sample nearer at each step, but stay where the nodes
 * are further apart. Those of the last node before that do both. Start from that guess. The rows
 * begin with the plan's own, and a tariff adds two more groups. */
static void move_on(const Tables *t, int peaks, int kinks, int rows, const real *gram, ActiveSet set, real *spare) {
  const Group groups[] = {{t->limited_inputs, t->nodes}, {t->rated_inputs, t->nodes - 1}, {t->soft_signals, t->nodes},
                          {peaks, t->nodes}, {kinks, t->nodes}, {peaks, 0}};
  const int former = *set.count, far_nodes = t->nodes - near_nodes(t);
  int n = 0, staying = 0;
  for (int j = 0; j < former; j++) {
    const int was = row_of(set, j);
    const Group *group = groups;
    int first = 0;
    for (; group < groups + 5 && was >= first + group->width * group->nodes; group++) first += group->width * group->nodes;
    const int far = first + group->width * (group->nodes - far_nodes), row = was < far ? was - group->width : was;
    if (was < far && was + group->width >= far) spare[staying++] = (real)set.row[j];
    if (row < first) continue;
    set.row[n] = set.row[j] > 0 ? row + 1 : -row - 1;
    set.force[n++] = set.force[j];
  }
  for (int j = 0; j < staying && n + 1 < set.capacity; j++) {
    set.row[n] = (int)spare[j];
    set.force[n++] = 0;
  }
  refactor(set, n, rows, gram, spare);
}

static int feasible(int rows, const real *low, const real *high) {
  for (int i = 0; i < rows; i++)
    if (!(low[i] <= TOLERANCE && high[i] >= -TOLERANCE)) return 0;
  return 1;
}

static inline long form_size(Shape shape) {
  const long rows = shape.rows, residuals = shape.residuals;
  return rows * (1 + rows + residuals) + (shape.direct ? 0 : shape.unknowns * (residuals + rows));
}

/* Add to `point` its best change within the bounds LOW and HIGH, which are relative to it, in one
 * form of the QP. Returns 0 if there is none or, if `exacting`, none that is accurate.
 *
 * The form's matrices are: the rows' inverse lengths (0 for a row that cannot be moved), their
 * Gram matrix, and the change of their values at the unconstrained minimum, for each entry of
 * `residual`. Unless `direct`, the unknowns' change there and for each force come next. */
STAGE int change_within(const Tables *t, Shape shape, const real *matrices, ActiveSet set,
                         const real *residual, int exacting, real *point, real *work) {
  const int rows = shape.rows, unknowns = shape.unknowns, residuals = shape.residuals;
  const real *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const real *weights = matrices, *gram = weights + rows, *of_values = gram + rows * rows;
  const real *of_unknowns = of_values + rows * residuals;
  real *lower = ARRAY(LOWER), *upper = ARRAY(UPPER), *values = ARRAY(VALUES), *shift = ARRAY(SHIFT);
  clear(rows, shift);
  add_runs(rows, residuals, of_values, residual, shift);
  for (int i = 0; i < rows; i++) {
    lower[i] = weights[i] > 0 ? (low[i] - shift[i]) * weights[i] : -UNBOUNDED;
    upper[i] = weights[i] > 0 ? (high[i] - shift[i]) * weights[i] : UNBOUNDED;
  }
  /* The answer is a sum of forces that nearly cancel, so its error grows with them. */
  real most_force = exacting ? RUNAWAY / 2 : RUNAWAY;
  for (int i = 0; exacting && i < shape.firsts; i++)
    if (weights[i] > 0) most_force = smaller(most_force, LARGEST_ERROR / ROUNDING * weights[i]);
  if (!nearest(rows, gram, lower, upper, most_force, set, values, ARRAY(TRIAL), ARRAY(SPARE))) return 0;
  /* Large forces leave rounding error in the sums, but an active row's value is known. */
  if (shape.direct) {
    for (int j = 0; j < *set.count; j++) values[row_of(set, j)] = bound_of(set, j, lower, upper);
    for (int i = 0; i < unknowns; i++) point[i] += shift[i] + values[i] / weights[i];
    return 1;
  }
  real *change = ARRAY(SPARE);
  clear(unknowns, change);
  add_runs(unknowns, residuals, of_unknowns, residual, change);
  add_active(set, unknowns, of_unknowns + unknowns * residuals, change);
  for (int j = 0; j < *set.count; j++) {
    const int row = row_of(set, j);
    if (row >= 0 && row < shape.firsts) change[t->plan_signals[row]] = bound_of(set, j, low, high);
  }
  add(unknowns, 1, change, point);
  return 1;
}
