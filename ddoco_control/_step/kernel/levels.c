/* The values that an input may take, and its dwell time at each: see levels.py. */

enum { LEVEL_LOW, LEVEL_HIGH, LEVEL_DWELL, LEVEL_SIZE };

static int levels_of(const Tables *t, int j) {
  return WITH_LEVELS && t->switches ? t->first_levels[j + 1] - t->first_levels[j] : 0;
}

static const real *level_of(const Tables *t, int j, int k) { return t->levels + LEVEL_SIZE * (t->first_levels[j] + k); }

/* The state may come from a file, so its index is not trusted. */
static int present_level(const Tables *t, const real *s, int j) {
  return (int)clipped(s[t->at_level + j], 0, (real)(levels_of(t, j) - 1));
}

static real distance_to(const real *level, real low, real high) {
  return larger(larger(level[LEVEL_LOW] - high, low - level[LEVEL_HIGH]), 0);
}

/* The level nearest to u, among those within `rate` of `before` that are nearest to the range. */
static int nearest_level(const Tables *t, int j, Range range, real u, real before, real rate, int best) {
  for (int k = 0; k < levels_of(t, j); k++) {
    const real *own = level_of(t, j, k), *other = level_of(t, j, best);
    const real outside = distance_to(own, range.low, range.high) - distance_to(other, range.low, range.high);
    const real further = distance_to(own, u, u) - distance_to(other, u, u);
    const int nearer = outside < 0 || (outside == 0 && (further < 0 || (further == 0 && k < best)));
    if (nearer && distance_to(own, before, before) <= rate) best = k;
  }
  return best;
}

/* Note the level of each input that has acted. */
static void note_switches(const Tables *t, real *s) {
  const Range any = {-UNBOUNDED, UNBOUNDED};
  for (int j = 0; j < t->m; j++) {
    if (!levels_of(t, j)) continue;
    const int k = nearest_level(t, j, any, s[t->at_input + j], 0, UNBOUNDED, 0);
    real *level = s + t->at_level + j, *left = s + t->at_dwell_left + j;
    if (*level != (real)k && *level != -1) *left = level_of(t, j, k)[LEVEL_DWELL];
    *level = (real)k;
    *left = larger(*left - 1, 0);
  }
}

/* The range of the next input, within one of its levels. */
static Range narrowed(const Tables *t, const real *s, int j, Range range, real wanted, real before) {
  int k = present_level(t, s, j);
  if (!(s[t->at_dwell_left + j] > 0))
    k = nearest_level(t, j, range, clipped(wanted, range.low, range.high), before, s[t->at_rates + j], k);
  const real *level = level_of(t, j, k);
  range.low = clipped(range.low, level[LEVEL_LOW], level[LEVEL_HIGH]);
  range.high = clipped(range.high, level[LEVEL_LOW], level[LEVEL_HIGH]);
  return range;
}
