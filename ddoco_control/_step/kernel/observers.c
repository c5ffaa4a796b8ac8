/* An observer with loads, and a copy for each input's share of it: see observers.py. */

/* Where the parts of a `Watch` begin, for observers of so many states. */
#define SIGNALS_WATCHED (t->m + t->q + t->p)
#define SHARES ((t->m + 1) * t->p)
#define INNOVATIONS(v) (SIGNALS_WATCHED + (v)->states)
#define BASELINE(v) (INNOVATIONS(v) + SHARES)
#define SMOOTHED(v) (BASELINE(v) + 2 * SIGNALS_WATCHED)

/* Take one sample into a `watch`. The inputs u and the readings are linearised. */
static void run_observers(const Tables *t, const Observers *v, const real *s, const real *u, const real *measured,
                          real *watch, real *spare) {
  const int m = t->m, p = t->p, q = t->q, has_cycle = t->at_disturbance - t->at_repeated >= p;
  real *innovations = watch + INNOVATIONS(v), *smooth = watch + SMOOTHED(v);
  real *baseline = watch + BASELINE(v), *has_baseline = baseline + SIGNALS_WATCHED;
  for (int i = 0; i < m + q + p; i++) {
    const real value = i < m ? u[i] : i < m + q ? measured[p + i - m] : measured[i - m - q];
    const real repeated = has_cycle && i >= m + q ? s[t->at_repeated + i - m - q] : 0;
    const real scaled = (value - v->centre[i]) / v->scale[i] - repeated;
    if (isnan(value)) continue;
    if (has_baseline[i] == 0) baseline[i] = scaled, has_baseline[i] = 1;
    watch[i] = scaled - baseline[i];
  }
  multiply(SHARES, &v->innovate, watch, spare);
  copy(SHARES, spare, innovations);
  for (int i = 0; i < p; i++)
    for (int j = 0; j <= m && isnan(measured[i]); j++) innovations[j * p + i] = 0;
  multiply(v->states, &v->advance, watch, spare);
  copy(v->states, spare, watch + SIGNALS_WATCHED);
  for (int i = 0; i < SHARES; i++) smooth[i] += *v->smoothing * (innovations[i] - smooth[i]);
}
