/* The first part of a step. It is built in the array NEXT, and the state changes only when `plan`
 * adopts it. */

/* An input's move, linearised and scaled. */
static real straight_move(const Tables *t, int i, real from, real to) {
  return (linearised(t, i, to) - linearised(t, i, from)) / t->scale[i];
}

/* Put another input in the plan's place. Where it is clearly another, the plan holds it. */
static void overrule(const Tables *t, real *s, const real *u) {
  for (int i = 0; i < t->m; i++) {
    real *plan = s + t->at_plan + i;
    const real difference = straight_move(t, i, s[t->at_input + i], u[i]);
    plan[0] += difference;
    s[t->at_input + i] = u[i];
    if (!(magnitude(difference) > OVERRULED)) continue;
    for (int k = 1; k < t->nodes; k++) plan[k * t->m] = plan[0];
    if (t->supervised) clear(t->p, s + t->at_stranded);
  }
}

/* Initialise the estimator from each output that is read for the first time. */
static void take_first_readings(const Tables *t, real *s, const real *measured, real *work) {
  real *error = ARRAY(TRIAL);
  multiply(t->p, &t->output, s, error);
  add_sparse(&t->expected_noise, s, error);
  for (int i = 0; i < t->p; i++) {
    const int first = s[t->at_unseen + i] != 0 && !isnan(measured[i]);
    error[i] = first ? measured[i] - error[i] : 0;
    if (first) s[t->at_unseen + i] = 0;
  }
  add_sparse(s[t->at_state_unknown] != 0 ? &t->first_anywhere : &t->first_at_rest, error, s);
}

/* Take a preview's disturbances, less the lasting error of the earlier ones. */
static void forecast(const Tables *t, real *s, const real *measured, const Outlook *outlook) {
  const int q = t->q, depth = t->depth, given = outlook && !isnan(outlook->disturbances[0]);
  real *bias = s + t->at_bias, *predicted = s + t->at_predicted, *changes = s + t->at_forecast;
  for (int i = 0; i < q && given; i++) {
    const real *own = outlook->disturbances + i * depth, scale = t->disturbance_scale[i];
    if (predicted[q] != 0 && !isnan(measured[t->p + i]))
      bias[i] += BIAS_RATE * (measured[t->p + i] - predicted[i] - bias[i]);
    predicted[i] = own[0];
    s[t->at_disturbance + i] = (own[depth - 1] + bias[i] - t->disturbance_origin[i]) / scale;
    for (int k = 0; k < depth; k++) changes[k * q + i] = (own[k] - own[depth - 1]) / scale;
  }
  if (!given && predicted[q] != 0) clear(q * depth, changes), clear(q, bias), clear(q, predicted);
  predicted[q] = (real)given;
}

static int is_usable(const Tables *t, const real *given, const real *applied) {
  for (int i = 0; i < t->p + t->q; i++)
    if (magnitude(given[i]) >= RUNAWAY) return 0;
  return !applied || all_below(t->m, applied, RUNAWAY);
}

/* Take an analyser's repeat of its last value for no reading, and mark it after the readings. */
static void screen_repeat(const Tables *t, real *s, int i, real *measured) {
  real *last = s + t->at_last_logged + i;
  const int repeated = measured[i] == *last && s[t->at_unseen + i] == 0 && s[t->at_stale + i] < t->stands[i];
  measured[t->p + t->q + i] = (real)repeated;
  if (repeated) measured[i] = NAN;
  else if (!isnan(measured[i])) *last = measured[i];
}

/* The noise estimate and the alpha-step, on the state s. Leaves the linearised readings in SHIFT. */
STAGE void take_readings(const Tables *t, real *s, const real *given, const Outlook *outlook,
                          real *work) {
  const int m = t->m, p = t->p, slow = WITH_SLOW_SENSORS && t->slow;
  real *found = ARRAY(TRIAL), *measured = ARRAY(SHIFT);
  int lost = 0, starting = 0;
  if (WITH_LEVELS && t->switches) note_switches(t, s);
  for (int i = 0; i < p + t->q; i++) {
    const real origin = i < p ? t->origin[m + i] : t->disturbance_origin[i - p];
    const real scale = i < p ? t->scale[m + i] : t->disturbance_scale[i - p];
    measured[i] = i < p ? linearised(t, m + i, given[i]) : given[i];
    if (magnitude(measured[i] - origin) > ABSURD * (scale + magnitude(s[t->at_readings + i] - origin))) measured[i] = NAN;
    if (slow && i < p) screen_repeat(t, s, i, measured);
    if (isnan(measured[i])) lost = 1;
    else s[t->at_readings + i] = measured[i];
    starting |= s[t->at_unseen + i] != 0;
  }
  for (int i = 0; i < t->q; i++) {
    const real d = (s[t->at_readings + p + i] - t->disturbance_origin[i]) / t->disturbance_scale[i];
    const int first = s[t->at_unseen + p + i] != 0 && !isnan(measured[p + i]);
    found[i] = first ? d - s[t->at_disturbance + i] : 0;
    if (first) s[t->at_unseen + p + i] = 0;
    s[t->at_disturbance + i] = d;
  }
  if (starting) {
    add_sparse(&t->first_disturbance, found, s);
    take_first_readings(t, s, measured, work);
  }
  multiply(p, &t->output, s, found);
  for (int i = 0; i < p; i++) s[t->at_noise + i] = s[t->at_readings + i] - found[i];
  if (lost || slow) {
    multiply(p, &t->expected_noise, s, found);
    for (int i = 0; i < p; i++)
      if (isnan(measured[i])) s[t->at_noise + i] = found[i];
  }
  for (int i = 0; i < p && slow; i++) { /* an innovation counts for the samples that had none */
    real *noise = s + t->at_noise + i, *stale = s + t->at_stale + i;
    ARRAY(SPARE)[i] = *noise;
    *noise += smaller(*stale, t->weights[i] - 1) * (*noise - found[i]);
    *stale = isnan(measured[i]) ? smaller(*stale + 1, LONGEST_GAP) : 0;
  }
  multiply(t->advanced, &t->advance, s, found);
  if (slow) copy(p, ARRAY(SPARE), s + t->at_noise);
  copy(t->advanced, found, s);
  for (int i = t->at_plan; i < t->at_plan + m * (t->nodes - 1); i++) s[i] = s[i + m];
  if (t->q) forecast(t, s, measured, outlook);
}

/* Leaves the target in Z_HAT. Returns 0 to refuse. */
STAGE int estimate(const Tables *t, const real *state, const real *given, const real *applied,
                    const Outlook *outlook, real *work) {
  real *s = ARRAY(NEXT);
  if (!is_usable(t, given, applied)) return 0;
  copy(t->size, state, s);
  if (applied) overrule(t, s, applied);
  if (WITH_ADAPTATION && t->adapts) multiply(t->m, &t->adaptation.planned, s, ARRAY(MOVE));
  take_readings(t, s, given, outlook, work);
  if (WITH_ADAPTATION && t->adapts) adapt(t, s, ARRAY(MOVE), ARRAY(SHIFT), work);
  multiply(t->m + t->p, &t->z_hat, s, ARRAY(Z_HAT));
  supervise(t, s, ARRAY(SHIFT), work);
  return 1;
}
