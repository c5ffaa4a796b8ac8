/* The projected gradient step on the target. */

/* A signal's linearised limits at a planned sample, drawn in as far as their confidence takes. */
static Range limits_of(const Tables *t, const real *s, const Outlook *outlook, int i, int k) {
  const int at = (i - t->m) * t->depth + k, previewed = outlook && i >= t->m;
  const real low = linearised(t, i, previewed ? outlook->low[at] : s[t->at_low + i]);
  const real high = linearised(t, i, previewed ? outlook->high[at] : s[t->at_high + i]);
  const real inset = t->backs_off && i >= t->m ? smaller(t->backoff[at], (high - low) / 2) : 0;
  const Range range = {low + inset, high - inset};
  return range;
}

/* The target after its MOVE, as the cost sees it. */
static void moved_target(const Tables *t, real *z, real *work) {
  copy(t->m + t->p, ARRAY(Z_HAT), z);
  add_product(t->m + t->p, t->m, t->basis, ARRAY(MOVE), z);
}

/* Project the target's MOVE onto the limits. Returns 0 if the QP fails. */
STAGE int limit_move(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const real *s = ARRAY(NEXT);
  real *z = ARRAY(VALUES), *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const int signals = t->m + t->p;
  if (!t->target_qp.rows) return 1;
  moved_target(t, z, work);
  add_sparse(&t->unpriced, s, z);
  for (int row = 0; row < t->target_qp.rows; row++) {
    const int i = t->target_signals[row];
    const Range range = limits_of(t, s, outlook, i, t->depth - 1);
    const real inset = t->margins[row] * smaller((range.high - range.low) / t->scale[i], WIDEST);
    low[row] = (range.low - z[i]) / t->scale[i] + inset;
    high[row] = (range.high - z[i]) / t->scale[i] - inset;
  }
  if (feasible(t->target_qp.rows, low, high)) return 1;
  if (gains.is_new) {
    make_target_forms(t, WHITENING, OWN_GAINS + t->m * (signals + t->m), PRODUCTS);
    forget(t->target_qp, gains.active);
  }
  return change_within(t, t->target_qp, gains.matrices + t->m * (signals + t->m), gains, ARRAY(MOVE), work);
}

/* End RESIDUAL with each input limit's multiplier: how far the cost would take the input beyond it. */
static void find_multipliers(const Tables *t, Gains gains, real *work) {
  const int m = t->m, signals = m + t->p;
  const real *s = ARRAY(NEXT), *inverse = gains.matrices + m * signals;
  real *multiplier = ARRAY(RESIDUAL) + t->residuals - m, *shortfall = ARRAY(KEPT);
  real *z = ARRAY(VALUES), *whitened = ARRAY(TRIAL);
  clear(m, multiplier);
  add(m, -1, ARRAY(MOVE), shortfall);
  if (dot(m, shortfall, shortfall) == 0) return;
  moved_target(t, z, work);
  add_sparse(&t->unpriced, s, z);
  clear(m, whitened);
  add_product(m, m, inverse, shortfall, whitened);
  for (int i = 0; i < m; i++, inverse += m) {
    const real near = AT_LIMIT * t->scale[i], own = dot(m, inverse, whitened) / dot(m, inverse, inverse);
    const Range range = limits_of(t, s, 0, i, 0);
    if (own > 0 && z[i] >= range.high - near) multiplier[i] = smaller(own, WIDEST);
    if (own < 0 && z[i] <= range.low + near) multiplier[i] = larger(own, -WIDEST);
  }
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
    real free_target = ARRAY(Z_HAT)[i];
    for (int j = 0; j < t->m; j++) free_target += t->basis[j * signals + i] * ARRAY(MOVE)[j];
    ARRAY(NEXT)[t->at_free_target + i - t->m] = free_target;
  }
  copy(t->m, ARRAY(MOVE), ARRAY(KEPT));
  return all_below(t->m, ARRAY(MOVE), RUNAWAY);
}

enum { AIM_FAILED, AIM_SOLVED, AIM_REFUSED };

/* Find the target's MOVE under a quadratic cost for which the gains were made. */
static int aim_with_fixed_gains(const Tables *t, const Quadratic *cost, Gains gains,
                                const Outlook *outlook, real *work) {
  real *z = ARRAY(TRIAL), *gradient = ARRAY(SPARE);
  look_ahead(t, z, work);
  copy(t->m + t->p, cost->linear, gradient);
  add_sparse(cost->hessian, z, gradient);
  if (!descend(t, gains, gradient, work)) return AIM_REFUSED;
  if (!limit_move(t, gains, outlook, work)) return AIM_FAILED;
  if (t->multipliers) find_multipliers(t, gains, work);
  return AIM_SOLVED;
}
