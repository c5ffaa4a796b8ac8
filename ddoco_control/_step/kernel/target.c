/* The projected gradient step on the target. */

/* A signal's linearised limits at a planned sample, drawn in as far as their confidence takes. */
static Range limits_of(const Tables *t, const real *s, const Outlook *outlook, int i, int k) {
  const Range stated = stated_limits(t, s, outlook, i, k);
  const real low = linearised(t, i, stated.low), high = linearised(t, i, stated.high);
  const real inset = t->tightens && i >= t->m ? smaller(t->tightening[(i - t->m) * t->depth + k], (high - low) / 2) : 0;
  const Range range = {low + inset, high - inset};
  return range;
}

/* The target after its MOVE, as the cost sees it, and then its sums. */
static void moved_target(const Tables *t, real *z, real *work) {
  copy(t->m + t->p, ARRAY(Z_HAT), z);
  add_product(t->m + t->p, t->m, t->basis, ARRAY(MOVE), z);
  for (int j = 0; j < t->sums; j++) z[t->m + t->p + j] = dot(t->m + t->p, t->of_sums + j * (t->m + t->p), z);
}

static void note_side(const Tables *t, real *s, int signal, int side) {
  const int noted = (int)s[t->at_active + signal];
  if (side & ~noted) s[t->at_active + signal] = (real)(noted | side);
}

/* Write how far the moved target may yet go, within limits that are widened by their excess. Only
 * the first `judged` rows count. Returns whether it keeps them. */
static int target_room(const Tables *t, const Outlook *outlook, int judged, real *work) {
  const real *s = ARRAY(NEXT);
  real *z = ARRAY(VALUES), *low = ARRAY(LOW), *high = ARRAY(HIGH);
  moved_target(t, z, work);
  add_sparse(&t->offsets, s, z);
  for (int row = 0; row < t->target_qp.rows; row++) {
    const int i = t->target_signals[row];
    const Range range = limits_of(t, s, outlook, i, t->depth - 1);
    const real inset = t->margins[row] * smaller((range.high - range.low) / t->scale[i], WIDEST);
    const real excess = s[t->at_excess + i];
    low[row] = row < judged ? (range.low - z[i] + smaller(excess, 0)) / t->scale[i] + inset : -UNBOUNDED;
    high[row] = row < judged ? (range.high - z[i] + larger(excess, 0)) / t->scale[i] - inset : UNBOUNDED;
  }
  return feasible(judged, low, high);
}

/* With a bill, it is the proximal step: the nearest move, once that is paid. */
static int project(const Tables *t, Gains gains, int form, const Bill *bill, real *work) {
  const Shape shape = t->target_qp;
  const real *matrices = form ? t->soft_targets + (form - 1) * form_size(shape) : gains.matrices + t->m * (2 * t->m + t->p);
  const ActiveSet set = bill ? active_set(bill->tariff->target.shape, bill->target, 0) : active_set(shape, gains, form);
  if (!(WITH_TARIFFS && bill ? cheapest_move(t, bill, work) : change_within(t, shape, matrices, set, 0, !form, ARRAY(MOVE), work)))
    return 0;
  for (int j = 0; j < *set.count; j++)
    if (row_of(set, j) < shape.rows)
      note_side(t, ARRAY(NEXT), t->target_signals[row_of(set, j)], set.row[j] > 0 ? SIDE_LOW : SIDE_HIGH);
  return 1;
}

/* Find each rank's least excess in turn, and leave a MOVE that has it: see projection.py. */
static int least_excess(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const int rows = t->target_qp.rows, forms = t->target_qp.forms;
  clear(t->m, ARRAY(MOVE));
  for (int form = 1; form < forms; form++) {
    const int end = rows - (form + 1 < forms ? t->yielding[form + 1] : 0);
    if (target_room(t, outlook, end, work)) continue;
    if (!project(t, gains, form, 0, work)) return 0;
    target_room(t, outlook, end, work);
    for (int row = rows - t->yielding[form]; row < end; row++) {
      const int i = t->target_signals[row];
      const real below = ARRAY(LOW)[row], above = -ARRAY(HIGH)[row];
      ARRAY(NEXT)[t->at_excess + i] = t->scale[i] * (below > 0 ? -below - ACCEPTED : above > 0 ? above + ACCEPTED : 0);
    }
  }
  return 1;
}

/* Project the target's MOVE onto the limits. Returns 0 if the QP fails. */
STAGE int limit_move(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const int m = t->m, signals = m + t->p, rows = t->target_qp.rows;
  real *s = ARRAY(NEXT), *wanted = ARRAY(RESIDUAL), *least = wanted + m;
  clear(signals + t->sums, s + t->at_excess);
  clear(signals + t->sums, s + t->at_active);
  const Bill *bill = bill_of(outlook);
  if (!rows || (target_room(t, outlook, rows, work) && !bill)) return 1;
  if (gains.is_new) {
    make_target_form(t, WHITENING, OWN_GAINS + m * (signals + m), PRODUCTS);
    forget(t->target_qp, gains.active);
  }
  for (int row = 0; row < rows; row++) { /* no move changes these, so the QP leaves them out */
    const int i = t->target_signals[row];
    if (i >= m && all_below(m, t->target_rows + row * m, NO_INFLUENCE))
      s[t->at_excess + i] = -t->scale[i] * clipped(0, ARRAY(LOW)[row], ARRAY(HIGH)[row]);
  }
  if (project(t, gains, 0, bill, work)) return 1;
  clear(signals + t->sums, s + t->at_excess);
  copy(m, ARRAY(MOVE), wanted);
  if (!least_excess(t, gains, outlook, work)) return 0;
  copy(m, ARRAY(MOVE), least);
  copy(m, wanted, ARRAY(MOVE));
  target_room(t, outlook, rows, work);
  if (project(t, gains, 0, bill, work)) return 1;
  copy(m, least, ARRAY(MOVE)); /* the widened limits leave just that point */
  return dot(signals + t->sums, s + t->at_excess, s + t->at_excess) > 0;
}

/* End RESIDUAL with each input limit's multiplier: how far the cost would take the input beyond it.
 * A cost that `is_linear` pulls whole on a plan that coasts. */
static void find_multipliers(const Tables *t, Gains gains, int is_linear, real *work) {
  const int m = t->m, signals = m + t->p;
  const real *s = ARRAY(NEXT), *inverse = gains.matrices + m * signals;
  real *multiplier = ARRAY(RESIDUAL) + t->residuals - m, *shortfall = ARRAY(KEPT);
  real *z = ARRAY(VALUES), *whitened = ARRAY(TRIAL);
  clear(m, multiplier);
  add(m, -1, ARRAY(MOVE), shortfall);
  if (dot(m, shortfall, shortfall) == 0) return;
  moved_target(t, z, work);
  add_sparse(&t->offsets, s, z);
  clear(m, whitened);
  add_product(m, m, inverse, shortfall, whitened);
  const int whole = is_linear && t->coasts && dot(signals + t->sums, s + t->at_excess, s + t->at_excess) == 0;
  real longest = FARTHEST;
  for (int i = 0; i < m; i++, inverse += m) {
    const real near = AT_LIMIT * t->scale[i], own = dot(m, inverse, whitened) / dot(m, inverse, inverse);
    const Range range = limits_of(t, s, 0, i, 0);
    if (own > 0 && z[i] >= range.high - near) multiplier[i] = smaller(own, WIDEST);
    if (own < 0 && z[i] <= range.low + near) multiplier[i] = larger(own, -WIDEST);
    if (whole) multiplier[i] = own, longest = larger(longest, magnitude(own));
  }
  for (int i = 0; i < m && whole; i++) multiplier[i] *= FARTHEST / longest;
}

/* Where the cost's gradient is taken: the prediction at the end of the horizon. */
static void look_ahead(const Tables *t, real *z, real *work) {
  for (int i = 0; i < t->m + t->p; i++) z[i] = ARRAY(Z_HAT)[i] + ARRAY(NEXT)[t->at_drift + i];
}

/* The gradient step before its projection onto the limits, in MOVE and KEPT. Returns 0 to refuse. */
static int descend(const Tables *t, Gains gains, const real *gradient, real *work) {
  const int signals = t->m + t->p;
  clear(t->m, ARRAY(MOVE));
  add_product(t->m, signals, gains.matrices, gradient, ARRAY(MOVE));
  if (t->projects) add_product(t->m, signals, t->projection, ARRAY(NEXT) + t->at_drift, ARRAY(MOVE));
  for (int i = t->m; i < signals && t->supervised; i++) {
    real unlimited = ARRAY(Z_HAT)[i];
    for (int j = 0; j < t->m; j++) unlimited += t->basis[j * signals + i] * ARRAY(MOVE)[j];
    ARRAY(NEXT)[t->at_unlimited_target + i - t->m] = unlimited;
  }
  copy(t->m, ARRAY(MOVE), ARRAY(KEPT));
  return all_below(t->m, ARRAY(MOVE), RUNAWAY);
}

enum { AIM_FAILED, AIM_SOLVED, AIM_REFUSED };

/* Finish the MOVE under a tariff. No setpoint is meant, so the unlimited target is the target. */
static int aim_at_a_price(const Tables *t, const Quadratic *cost, Gains gains, const Outlook *outlook, real *work) {
  const Bill *bill = outlook->bill;
  const real length = cost->hessian->count ? 1 : step_length(t, bill, ARRAY(MOVE));
  for (int j = 0; j < t->m; j++) ARRAY(MOVE)[j] *= length;
  OWN(LAST_PRICES)[t->m + t->p + t->sums] = length;
  if (!limit_move(t, gains, outlook, work)) return AIM_FAILED;
  moved_target(t, ARRAY(VALUES), work);
  if (t->supervised) copy(t->p, ARRAY(VALUES) + t->m, ARRAY(NEXT) + t->at_unlimited_target);
  return AIM_SOLVED;
}

/* Find the target's MOVE under a quadratic cost for which the gains were made. */
static int aim_with_fixed_gains(const Tables *t, const Quadratic *cost, Gains gains,
                                const Outlook *outlook, real *work) {
  real *z = ARRAY(TRIAL), *gradient = ARRAY(SPARE);
  look_ahead(t, z, work);
  copy(t->m + t->p, cost->linear, gradient);
  add_sparse(cost->hessian, z, gradient);
  if (!descend(t, gains, gradient, work)) return AIM_REFUSED;
  if (bill_of(outlook)) return aim_at_a_price(t, cost, gains, outlook, work);
#ifdef SINGLE_PRECISION /* with no curvature the move's length is arbitrary, and a long one swamps the limits */
  real longest = FARTHEST;
  for (int i = 0; i < t->m && !cost->hessian->count && !t->projects; i++) longest = larger(longest, magnitude(ARRAY(MOVE)[i]));
  for (int i = 0; i < t->m; i++) ARRAY(KEPT)[i] = ARRAY(MOVE)[i] *= FARTHEST / longest;
#endif
  if (!limit_move(t, gains, outlook, work)) return AIM_FAILED;
  if (t->multipliers) find_multipliers(t, gains, !cost->hessian->count, work);
  return AIM_SOLVED;
}
