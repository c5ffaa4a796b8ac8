/* The two tests behind "off target": see deviations.py. A band is its samples, and then its widths. */

static real counted(const real *band, int output, real count, real error) {
  return magnitude(error) > band[1 + output] ? smaller(count + 1, band[0] + 1) : 0;
}

/* Write each latest reading less the cost's setpoint. It comes between `estimate` and `aim`. */
static void note_deviations(const Tables *t, const Cost *cost, real *work) {
  const int m = t->m, p = t->p, signals = m + p;
  const real *gradient = EXPANSION + 1 + m, *weights = EXPANSION + 1 + signals + m * (signals + 1);
  real *s = ARRAY(NEXT), *z = ARRAY(TRIAL), *way = ARRAY(SPARE);
  for (int i = 0; i < signals; i++) z[i] = in_user_units(t, i, ARRAY(Z_HAT)[i]);
  if (!cost->expand(cost->context, signals, z, 1, EXPANSION)) return;
  clear(p, way);
  for (int sweep = 0; sweep < SWEEPS; sweep++)
    for (int i = 0; i < p; i++)
      if (weights[i * (signals + 1)] > 0)
        way[i] -= (gradient[i] + dot(p, weights + i * signals, way)) / weights[i * (signals + 1)];
  for (int i = 0; i < p; i++) {
    const real deviation = in_user_units(t, m + i, s[t->at_readings + i]) - z[m + i] - way[i];
    s[t->at_deviations + i] = weights[i * (signals + 1)] > 0 && isfinite(deviation) ? deviation : 0;
  }
}

/* Count how long each output has been off. Z_HAT is the target under which it was read. */
static int is_off_target(const Tables *t, real *s, const real *before, real *work) {
  const int limits = t->m + t->p + t->sums, held = dot(limits, before + t->at_active, before + t->at_active) != 0;
  int off = 0;
  for (int i = 0; i < t->p && t->supervised; i++) {
    real *count = s + t->at_stranded + i, error = s[t->at_readings + i] - ARRAY(Z_HAT)[t->m + i];
    if (t->previewed && magnitude(s[t->at_noise + i]) < magnitude(error)) error = s[t->at_noise + i];
    const real side = error < 0 ? -1 : 1;
    *count = held ? 0 : side * counted(t->far_band, i, larger(side * *count, 0), error);
    off |= magnitude(*count) > t->far_band[0];
  }
  for (int i = 0; WITH_TOLERANCE && t->tolerates && i < t->p; i++) {
    real *count = s + t->at_deviating + i;
    *count = counted(t->tolerance, i, *count, s[t->at_deviations + i]);
    off |= *count > t->tolerance[0];
  }
  return off;
}
