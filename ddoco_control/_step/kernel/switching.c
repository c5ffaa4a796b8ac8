/* When to switch an input that has levels: see switching.py, which explains it. */

/* A design with levels has arrays of twice the length. Their upper halves keep what a solve spoils. */
#define SAVED(name) (ARRAY(name) + t->span / 2)

static int solve_plan(const Tables *t, Gains gains, const Bill *bill, int form, real *work);

static int row_of_input(const Tables *t, int j) {
  int row = 0;
  while (row + 1 < t->limited_inputs && t->plan_signals[row] != j) row++;
  return row;
}

static Range scaled_level(const Tables *t, int j, int k) {
  const real *level = level_of(t, j, k);
  const Range range = {(linearised(t, j, level[LEVEL_LOW]) - t->origin[j]) / t->scale[j],
                       (linearised(t, j, level[LEVEL_HIGH]) - t->origin[j]) / t->scale[j]};
  return range;
}

/* Narrow LOW and HIGH to one level for these samples. Returns 0 where the limits forbid it, unless it
 * is `locked`: they then give way. */
static int hold(const Tables *t, int j, int k, real start, real stop, int locked, real *work) {
  const Range level = scaled_level(t, j, k);
  int possible = 1;
  for (int node = 0, row = row_of_input(t, j); node + 1 < t->nodes; node++, row += t->limited_inputs) {
    if ((real)t->node_samples[node] < start || (real)t->node_samples[node] >= stop) continue;
    const real least = level.low - SAVED(VALUES)[row], most = level.high - SAVED(VALUES)[row];
    real *low = ARRAY(LOW) + row, *high = ARRAY(HIGH) + row;
    possible &= larger(*low, least) <= smaller(*high, most) + STILL;
    *low = clipped(*low, least, most);
    *high = clipped(*high, least, most);
  }
  return possible || locked;
}

/* An input's first samples: at its present level until `delay`, and then at another for `length`. */
typedef struct {
  real delay, length;
  int level;
} Switch;

static int lay_switch(const Tables *t, int j, Switch way, real *work) {
  copy(t->plan_qp.rows, SAVED(LOW), ARRAY(LOW));
  copy(t->plan_qp.rows, SAVED(HIGH), ARRAY(HIGH));
  return hold(t, j, present_level(t, ARRAY(NEXT), j), 0, way.delay, 0, work) &&
         hold(t, j, way.level, way.delay, way.delay + way.length, 0, work);
}

/* Solve, and return the plan's cost but for a constant. Leaves the change of the plan in SAVED(MOVE). */
static real cost_of(const Tables *t, Gains gains, const Bill *bill, int j, Switch way, real *work) {
  const int size = t->m * t->nodes;
  real *plan = ARRAY(NEXT) + t->at_plan, cost = 0;
  if (!lay_switch(t, j, way, work)) return UNBOUNDED;
  copy(size, plan, SAVED(KEPT));
  if (!solve_plan(t, gains, bill, 0, work)) return UNBOUNDED;
  for (int i = 0; i < size; i++) SAVED(MOVE)[i] = plan[i] - SAVED(KEPT)[i];
  copy(size, SAVED(KEPT), plan);
  if (bill) return kinked_cost(t, bill, &bill->tariff->plan, bill->plan, work);
  const ActiveSet set = active_set(t->plan_qp, gains, 0);
  for (int k = 0; k < *set.count; k++) cost += set.force[k] * bound_of(set, k, ARRAY(LOWER), ARRAY(UPPER));
  return cost;
}

/* Write the rows' values to VALUES, after the last solve's change. */
static void relaxed_values(const Tables *t, real *work) {
  const int size = t->m * t->nodes;
  clear(t->at_input, ARRAY(SHIFT));
  copy(size, SAVED(MOVE), ARRAY(SHIFT) + t->at_plan);
  copy(t->plan_qp.rows, SAVED(VALUES), ARRAY(VALUES));
  if (t->plan_qp.direct) add(size, 1, SAVED(MOVE), ARRAY(VALUES));
  else add_sparse(&t->values, ARRAY(SHIFT), ARRAY(VALUES));
}

static void settle(const Tables *t, Gains gains, const Bill *bill, int j, real *work) {
  const int present = present_level(t, ARRAY(NEXT), j), count = levels_of(t, j), first = row_of_input(t, j);
  const Switch free = {0, 0, present}, staying = {1, 0, present};
  const Range own = scaled_level(t, j, present);
  real longest = 0, sum = 0, least = UNBOUNDED;
  int samples = 0, below = 0, above = 0;
  if (!(cost_of(t, gains, bill, j, free, work) < UNBOUNDED)) return;
  relaxed_values(t, work);
  if (own.low - STILL <= ARRAY(VALUES)[first] && ARRAY(VALUES)[first] <= own.high + STILL) {
    hold(t, j, present, 0, 1, 1, work);
    return;
  }
  for (int k = 0; k < count; k++) longest = larger(longest, level_of(t, j, k)[LEVEL_DWELL]);
  for (; samples + 1 < t->nodes && (real)t->node_samples[samples] < longest; samples++)
    sum += ARRAY(VALUES)[first + samples * t->limited_inputs];
  for (int k = 0; k + 1 < count; k++) {
    below += scaled_level(t, j, k + 1).low <= sum / (real)samples + STILL;
    above += scaled_level(t, j, k).high < sum / (real)samples - STILL;
  }
  Switch best = free;
  for (int k = below < above ? below : above; k <= above || k <= below; k++) {
    if (k == present) continue;
    const Switch now = {0, level_of(t, j, k)[LEVEL_DWELL], k};
    const real cost = cost_of(t, gains, bill, j, now, work);
    if (cost < least || best.level == present) best = now, least = cost;
  }
  const Switch others[] = {{1, best.length, best.level}, {best.length, 0, present}};
  for (int k = 0; k < 2 && others[0].level != present; k++) {
    const real cost = cost_of(t, gains, bill, j, others[k], work);
    if (cost < least) best = others[k], least = cost;
  }
  if (!lay_switch(t, j, least < UNBOUNDED ? best : staying, work)) lay_switch(t, j, free, work);
}

/* Narrow LOW and HIGH, so that each input's first moves are at the level that it should have. SAVED(VALUES)
 * has the rows' values. */
STAGE void choose_levels(const Tables *t, Gains gains, const Bill *bill, real *work) {
  const real *s = ARRAY(NEXT), *left = s + t->at_dwell_left;
  for (int j = 0; j < t->m; j++)
    if (levels_of(t, j)) hold(t, j, present_level(t, s, j), 0, left[j], 1, work);
  for (int j = 0; j < t->m; j++) {
    if (!levels_of(t, j) || left[j] > 0) continue;
    copy(t->plan_qp.rows, ARRAY(LOW), SAVED(LOW));
    copy(t->plan_qp.rows, ARRAY(HIGH), SAVED(HIGH));
    settle(t, gains, bill, j, work);
  }
}
