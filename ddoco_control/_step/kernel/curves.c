/* The curves between the user's signals and the linearised ones, as `Curve` has them. */

static int is_curved(const Tables *t) { return WITH_CURVES && t->curved; }

/* The knots, the values and the slopes of the curve of z's signal i, or null if it has none. */
static const real *curve_of(const Tables *t, int i) {
  return is_curved(t) && t->curve_of[i] ? t->curves + (t->curve_of[i] - 1) * 3 * KNOTS : 0;
}

/* A signal in both its units, with the curve's first and second derivative there. */
typedef struct {
  real value, straight, slope, bend;
} Place;

/* The knot from which a point's parabola counts, among `ends`, and its second derivative. */
static int parabola(const real *curve, const real *ends, real point, real *bend) {
  const real *slopes = curve + 2 * KNOTS;
  int after = 0;
  for (int k = 0; k < KNOTS; k++) after += ends[k] <= point;
  const int k = after ? after - 1 : 0;
  *bend = after && after < KNOTS ? (slopes[after] - slopes[k]) / (curve[after] - curve[k]) : 0;
  return k;
}

static Place place_of_value(const real *curve, real value) {
  Place place = {value, value, 1, 0};
  if (!curve) return place;
  const int k = parabola(curve, curve, value, &place.bend);
  const real along = value - curve[k], first = curve[2 * KNOTS + k];
  place.slope = place.bend != 0 ? first + place.bend * along : first;
  place.straight = curve[KNOTS + k] + along * (first + place.slope) / 2;
  return place;
}

static Place place_of_straight(const real *curve, real straight) {
  Place place = {straight, straight, 1, 0};
  if (!curve) return place;
  const int k = parabola(curve, curve + KNOTS, straight, &place.bend);
  const real rise = straight - curve[KNOTS + k], first = curve[2 * KNOTS + k];
  place.slope = place.bend != 0 ? root(first * first + 2 * place.bend * rise) : first;
  place.value = curve[k] + 2 * rise / (first + place.slope);
  return place;
}

static real linearised(const Tables *t, int i, real value) {
  return is_curved(t) ? place_of_value(curve_of(t, i), value).straight : value;
}

static real in_user_units(const Tables *t, int i, real straight) {
  return is_curved(t) ? place_of_straight(curve_of(t, i), straight).value : straight;
}

/* The largest linearised move that an input's rate limit allows from where it is. */
static real straight_rate(const Tables *t, const real *s, int i) {
  const real u = s[t->at_input + i], rate = s[t->at_rates + i];
  if (!is_curved(t) || isinf(rate)) return rate;
  const real now = linearised(t, i, u);
  return larger(linearised(t, i, u + rate) - now, now - linearised(t, i, u - rate));
}

typedef struct {
  real low, high;
} Range;

/* The limits of a signal or a sum at a planned sample, in the user's units. */
static Range stated_limits(const Tables *t, const real *s, const Outlook *outlook, int i, int k) {
  const int previewed = outlook && i < t->m + t->p && (i >= t->m || outlook->moves_inputs), at = i * t->depth + k;
  const Range range = {previewed ? outlook->low[at] : s[t->at_low + i], previewed ? outlook->high[at] : s[t->at_high + i]};
  return range;
}
