/* Each input's gain, followed while the loop runs: see adaptation.py, which explains it. */

enum { GAIN_RATE, GAIN_NOISE, GAIN_RANGES };

/* One Gauss-Seidel sweep. Returns the mean square that the trial gains leave. */
static real regress(const Tables *t, real *s, real *errors) {
  const int m = t->m;
  const real *moments = s + t->at_gain_products, noise = t->adaptation.sizes[GAIN_NOISE];
  real left = 0;
  copy(m, s + t->at_gain_trial, errors);
  errors[m] = -1;
  for (int j = 0; j < m; j++) {
    const real pull = noise * (s[t->at_gain_ratio + j] - errors[j]) - dot(m + 1, moments + j * (m + 1), errors) * CLEAR;
    s[t->at_gain_trial + j] = errors[j] += pull / (noise + moments[j * (m + 2)] * CLEAR);
  }
  for (int j = 0; j <= m; j++) left += errors[j] * dot(m + 1, moments + j * (m + 1), errors);
  return left;
}

/* Turn an input's curve about `pivot`, which is linearised as in the record. */
static void turn_curve(const Tables *t, real *s, int j, real learned, real pivot) {
  const real ratio = s[t->at_gain_ratio + j], first = t->adaptation.curves[(3 * j + 1) * KNOTS];
  real *values = s + t->at_curves + (3 * j + 1) * KNOTS, *slopes = values + KNOTS;
  const real former = values[0], reach = FARTHEST * t->scale[j];
  const real start = clipped(former + (ratio - learned) * (pivot - first), first - reach, first + reach);
  for (int k = 0; k < KNOTS; k++) {
    values[k] = start + (values[k] - former) * learned / ratio;
    slopes[k] *= learned / ratio;
  }
  s[t->at_gain_ratio + j] = learned;
}

/* Learn from the linearised readings. `planned` is the plan's part of the input that acted. */
STAGE void adapt(const Tables *t, real *s, const real *planned, const real *measured, real *work) {
  const Adaptation *a = &t->adaptation;
  const int m = t->m, p = t->p;
  const real rate = a->sizes[GAIN_RATE], forgetting = rate / GAIN_WINDOW;
  real *watch = s + t->at_gain_observers, *products = s + t->at_gain_products, *u = ARRAY(LOW);
  real *of_plan = watch + SMOOTHED(&a->observers) + SHARES, *answer = ARRAY(TRIAL), *means = s + t->at_input_means;
  const real *smooth = watch + SMOOTHED(&a->observers);
  const real age = s[t->at_gain_age];
  s[t->at_gain_age] = smaller(age + rate, SETTLED_TIME);
  for (int j = 0; j < m; j++) u[j] = place_of_value(a->curves + 3 * j * KNOTS, s[t->at_input + j]).straight;
  run_observers(t, &a->observers, s, u, measured, watch, answer);
  run_observers(t, &a->observers, s, planned, measured, of_plan, answer);
  copy(p, smooth, answer);
  for (int j = 1; j <= m; j++) add(p, 1, smooth + j * p, answer);
  for (int j = 0; j <= m; j++)
    for (int k = 0; k <= m; k++, products++)
      *products += forgetting * (dot(p, j < m ? smooth + (j + 1) * p : answer, k < m ? smooth + (k + 1) * p : answer) - *products);
  const real left = regress(t, s, answer);

  for (int j = 0; j < m; j++) {
    const real ratio = s[t->at_gain_ratio + j], trial = s[t->at_gain_trial + j];
    const real least = a->sizes[GAIN_RANGES + 2 * j], most = a->sizes[GAIN_RANGES + 2 * j + 1];
    const real power = s[t->at_gain_products + j * (m + 2)], own = trial * trial * power;
    const int is_clear = own > CLEAR * left + a->sizes[GAIN_NOISE] && trial > STUCK * least;
    const real *share = of_plan + SMOOTHED(&a->observers) + (j + 1) * p;
    real *asked = s + t->at_plan_products + j, *along = asked + m;
    *asked += forgetting * (dot(p, share, share) - *asked);
    *along += forgetting * (dot(p, share, smooth + (j + 1) * p) - *along);
    means[j] += rate * (watch[j] - means[j]);
    real *ringing = s + t->at_ringing + j, *at_end = s + t->at_at_range_end + j;
    const int invited = (trial > ratio || *along * magnitude(*along) > INVITED * *asked * power) &&
                        *asked > LEAST_PLANNED * ratio * ratio * power && age >= SETTLED_TIME;
    const int differs = larger(trial, ratio) > RINGING_GAIN * smaller(trial, ratio);
    const real large = trial > ratio ? RINGING_SIZE : SWINGING_SIZE;
    *ringing = invited ? RINGING_TIME : smaller(*ringing + (own > large * large ? rate : 0), RINGING_TIME);
    *ringing *= (real)(is_clear && differs);
    if (!is_clear || !(invited || *ringing >= RINGING_TIME)) continue;
    const real own_rate = trial < ratio ? FALLING * rate : rate;
    const real wanted = ratio * (1 + own_rate * (trial - ratio) / larger(trial, ratio)), learned = clipped(wanted, least, most);
    const int inside = learned > INSIDE_RANGE * least && INSIDE_RANGE * learned < most;
    *at_end = (real)((learned != wanted || *at_end != 0) && !inside && least < most);
    const real mean = watch[BASELINE(&a->observers) + j] + means[j];
    if (learned != ratio) turn_curve(t, s, j, learned, a->observers.centre[j] + a->observers.scale[j] * mean);
  }
}
