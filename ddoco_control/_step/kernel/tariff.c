/* The target and the plan under a tariff: see `_proximal_move` in optimiser.py, and priced.py. */

/* By which a signal or a sum moves for a unit move of the target's input j. */
static real steady_slope(const Tables *t, int i, int j) {
  const int signals = t->m + t->p;
  const real *basis = t->basis + j * signals;
  return i < signals ? basis[i] : dot(signals, t->of_sums + (i - signals) * signals, basis);
}

static real last_of(const Tables *t, const real *series, int i) { return series[(i + 1) * t->depth - 1]; }

/* With no curvature the step's length is arbitrary, so no unit of money may set it. */
static real step_length(const Tables *t, const Bill *bill, const real *newton) {
  const real *sizes = bill->tariff->sizes;
  real most = 0;
  for (int j = 0; j < t->m; j++) most = larger(most, magnitude(newton[j]));
  for (int i = 0; i < t->m + t->p + t->sums; i++) {
    const real price = larger(magnitude(last_of(t, bill->buy, i)), magnitude(last_of(t, bill->sell, i)));
    most = larger(most, price * t->scale[i] * sizes[METRIC_REACH]);
  }
  return most > 0 ? sizes[LONGEST] / most : 1;
}

/* Add the cheapest change to MOVE, and leave the price of each signal's last unit in LAST_PRICES. VALUES
 * is the moved target, and LAST_PRICES ends with the step's length. */
static int cheapest_move(const Tables *t, const Bill *bill, real *work) {
  const Tariff *tariff = bill->tariff;
  const int limits = t->m + t->p + t->sums;
  const real size = tariff->sizes[METRIC_SIZE] * OWN(LAST_PRICES)[limits];
  clear(t->m, OWN(GRADIENT));
  for (int i = 0; i < limits; i++) {
    OWN(LAST_PRICES)[i] = last_of(t, bill->buy, i);
    for (int j = 0; j < t->m; j++) OWN(GRADIENT)[j] += size * last_of(t, bill->sell, i) * steady_slope(t, i, j);
  }
  for (int j = 0; j < tariff->kinks; j++) {
    const int i = tariff->kinked[j];
    OWN(KINKS)[j] = (last_of(t, bill->threshold, i) - ARRAY(VALUES)[i]) / t->scale[i];
    OWN(JUMPS)[j] = size * t->scale[i] * (last_of(t, bill->buy, i) - last_of(t, bill->sell, i));
  }
  if (!kinked_change(t, bill, &tariff->target, bill->target, 0, work)) return 0;
  add(t->m, 1, OWN(POINT), ARRAY(MOVE));
  for (int i = 0; i < limits; i++) OWN(LAST_PRICES)[i] = last_of(t, bill->sell, i);
  for (int j = 0; j < tariff->kinks; j++)
    OWN(LAST_PRICES)[tariff->kinked[j]] += OWN(PAID)[j] / (size * t->scale[tariff->kinked[j]]);
  return 1;
}

/* Add the target's prices to the gradient `along` the steady states, and return the plan's unit. */
static real priced_unit(const Tables *t, const Bill *bill, real steepest, real *along) {
  const int limits = t->m + t->p + t->sums;
  const real *sizes = bill->tariff->sizes;
  for (int i = 0; i < limits; i++) {
    real price = bill->peak[i] / (real)t->depth; /* a peak is paid once */
    for (int k = i * t->depth; k < (i + 1) * t->depth; k++)
      price = larger(price, larger(magnitude(bill->buy[k]), magnitude(bill->sell[k])));
    steepest = larger(steepest, price * t->scale[i]);
    for (int j = 0; j < t->m; j++) along[j] += OWN(LAST_PRICES)[i] * steady_slope(t, i, j);
  }
  return OWN(LAST_PRICES)[limits] = larger(sizes[PLAN_UNIT], steepest / sizes[LONGEST]);
}

/* A kink stands for the samples about its node, each by that node's share of it. */
static void plan_kinks(const Tables *t, const Bill *bill, const real *values, real unit) {
  const Tariff *tariff = bill->tariff;
  const int kinks = tariff->kinks, *at = t->node_samples;
  clear(tariff->plan.kinks, OWN(JUMPS));
  for (int node = 0, row = 0; node < t->nodes; node++)
    for (int j = 0; j < kinks; j++, row++) {
      const int i = tariff->kinked[j], first = i * t->depth;
      OWN(KINKS)[row] = (bill->threshold[first + at[node]] - t->origin[i]) / t->scale[i] - values[row];
      for (int k = at[node]; k < at[node + 1]; k++) {
        const real jump = (bill->buy[first + k] - bill->sell[first + k]) * t->scale[i] / unit;
        const real later = (real)(k - at[node]) / (real)(at[node + 1] - at[node]);
        OWN(JUMPS)[row] += (1 - later) * jump;
        if (k > at[node] && node + 1 < t->nodes) OWN(JUMPS)[row + kinks] += later * jump;
      }
    }
  for (int j = 0, row = kinks * t->nodes; j < tariff->peaks; j++, row++) {
    OWN(KINKS)[row] = 0;
    OWN(JUMPS)[row] = bill->peak[tariff->peaked[j]] * t->scale[tariff->peaked[j]] / unit;
  }
}

/* Add the cheapest change to the plan, within the bounds LOW and HIGH. Returns 0 if there is none. */
static int cheapest_plan(const Tables *t, const Bill *bill, int form, real *work) {
  const Tariff *tariff = bill->tariff;
  const int limits = t->m + t->p + t->sums, size = t->m * t->nodes, under_peaks = tariff->peaks * t->nodes;
  const real unit = OWN(LAST_PRICES)[limits];
  real *s = ARRAY(NEXT), *net = OWN(PULL), *values = ARRAY(VALUES);
  for (int i = 0; i < limits; i++)
    for (int k = i * t->depth; k < (i + 1) * t->depth; k++) net[k] = (bill->sell[k] - OWN(LAST_PRICES)[i]) * t->scale[i] / unit;
  multiply(size + tariff->peaks, &tariff->along, net, OWN(GRADIENT));
  add_runs(size, t->residuals, tariff->of_residual, ARRAY(RESIDUAL), OWN(GRADIENT));
  multiply(under_peaks + tariff->kinks * t->nodes, &tariff->values, s, values);
  for (int row = 0; row < under_peaks; row++) {
    const int i = tariff->peaked[row % tariff->peaks], counts = t->node_samples[row / tariff->peaks] < bill->peak_samples;
    const real paid = (bill->peak_paid[i] - tariff->peak_margins[i] - t->origin[i]) / t->scale[i];
    ARRAY(LOW)[t->plan_qp.rows + row] = -UNBOUNDED;
    ARRAY(HIGH)[t->plan_qp.rows + row] = counts ? paid - values[row] : UNBOUNDED;
  }
  plan_kinks(t, bill, values + under_peaks, unit);
  if (!kinked_change(t, bill, &tariff->plan, bill->plan, form, work)) return 0;
  add(size, 1, OWN(POINT), s + t->at_plan);
  return 1;
}

/* Whether the prices or the loads are previewed. If not, each plan is like the last, and not like its rest. */
static int changes_ahead(const Tables *t, const Outlook *outlook) {
  const real *buy = outlook->bill->buy;
  for (int i = 0; i < t->m + t->p + t->sums; i++, buy += t->depth)
    for (int k = 1; k < t->depth; k++)
      if (buy[k] != buy[0]) return 1;
  return t->q && !isnan(outlook->disturbances[0]);
}

/* Shift the first form's active rows and the kinks' sides by a sample, as their first guess. */
static void move_bill_on(const Tables *t, const Bill *bill, real *spare) {
  const Tariff *tariff = bill->tariff;
  const Shape shape = tariff->plan.shape;
  int *above = bill->plan.active + shape.forms * (shape.capacity + 1);
  for (int j = 0; j < tariff->kinks * (near_nodes(t) - 1); j++) above[j] = above[j + tariff->kinks];
  move_on(t, tariff->peaks, tariff->kinks, shape.rows, bill->plan.matrices + shape.rows, active_set(shape, bill->plan, 0), spare);
}

static const Bill *bill_of(const Outlook *outlook) { return WITH_TARIFFS && outlook ? outlook->bill : 0; }
