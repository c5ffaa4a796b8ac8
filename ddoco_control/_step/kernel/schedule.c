/* Local designs as one controller, as in `_step/schedule.py`, which explains it. */

typedef struct {
  const Tables *tables;
  real *state, *work;
} Loop;

/* The designs that are in use, and the last one's share. They may be one and the same. */
typedef struct {
  int first, last;
  real share;
} Blend;

static Blend blend_at(Loop loop, int count, const real *points, int reading, const real *measured) {
  const Tables *t = loop.tables;
  real value = measured[reading];
  if (isnan(value)) {
    value = loop.state[t->at_readings + reading];
    if (reading < t->p) value = in_user_units(t, t->m + reading, value);
  }
  Blend blend = {0, 0, 0};
  while (blend.first + 1 < count && value >= points[blend.first + 1]) blend.first++;
  blend.last = blend.first + (blend.first + 1 < count && value > points[blend.first]);
  if (blend.last > blend.first)
    blend.share = (value - points[blend.first]) / (points[blend.last] - points[blend.first]);
  return blend;
}

/* The step of a design that is not in use. Its arguments have been found usable. */
static void coast(Loop loop, const real *measured, const real *applied) {
  const Tables *t = loop.tables;
  real *s = loop.state, *work = loop.work, *plan = s + t->at_plan;
  if (applied) overrule(t, s, applied);
  copy(t->m, plan, s + t->at_target);
  for (int i = 0; i < t->m; i++)
    for (int k = 1; k < t->nodes; k++) plan[k * t->m + i] = s[t->at_target + i];
  take_readings(t, s, measured, 0, work);
  s[t->at_status] = has_lost_a_sensor(t, s, ARRAY(SHIFT)) ? STATUS_SENSOR_LOST : STATUS_OK;
  if (t->supervised && s[t->at_has_baseline] != 0) clear(t->at_low - t->at_observed, s + t->at_observed);
  s[t->at_divergence] = s[t->at_divergence + 1] = s[t->at_ramp] = 0;
  if (t->supervised) clear(t->p, s + t->at_stranded);
  if (t->tolerates) clear(t->p, s + t->at_deviating);
  clear(t->m + t->p, s + t->at_drift);
  clear(t->m + t->p + t->sums, s + t->at_excess);
  clear(t->m + t->p + t->sums, s + t->at_active);
  multiply(t->m, &t->input, s, ARRAY(TRIAL));
  for (int i = 0; i < t->m; i++) s[t->at_input + i] = in_user_units(t, i, ARRAY(TRIAL)[i]);
}

static int status_of(Loop loop) { return (int)loop.state[loop.tables->at_status]; }

/* The first design with the worst status. */
static int worst_of(int count, const Loop *loops) {
  int worst = 0;
  for (int k = 1; k < count; k++) {
    const int status = status_of(loops[k]), known = status_of(loops[worst]);
    if (status != STATUS_OK && (known == STATUS_OK || status < known)) worst = k;
  }
  return worst;
}

/* Once the designs in use have stepped: let the others coast, and give all the blended input. */
static void finish_blend(int count, const Loop *loops, Blend blend, const real *measured,
                         const real *applied, real *u) {
  for (int k = 0; k < count; k++)
    if (k != blend.first && k != blend.last) coast(loops[k], measured, applied);
  const Loop first = loops[blend.first], last = loops[blend.last];
  const int worst = worst_of(count, loops), in_use = worst == blend.first || worst == blend.last;
  if (first.tables->switches) blend.share = (real)(2 * blend.share > 1); /* no blend of two levels is one */
  if (first.tables->falls_back && in_use && calls_for_fallback((real)status_of(loops[worst])))
    blend.share = (real)(worst == blend.last);
  for (int i = 0; i < first.tables->m; i++) {
    const real one = first.state[first.tables->at_input + i], other = last.state[last.tables->at_input + i];
    u[i] = blend.share == 1 ? other : clipped(one + blend.share * (other - one), smaller(one, other), larger(one, other));
  }
  for (int k = 0; k < count; k++) overrule(loops[k].tables, loops[k].state, u);
}
