/* The target's step under any cost, with its gains made on the way: `TargetOptimiser.move`. */

/* A cost in the user's units. */
typedef struct {
  /* Writes the value, the gradient and the Hessian; or only the first, if `whole` is 0. */
  int (*expand)(const void *context, int signals, const real *z, int whole, real *expansion);
  const void *context;
  int quadratic; /* if so, its value is not used */
  int exacting;  /* whether to refuse a nearly flat cost, which NumPy's step takes more exactly */
} Cost;

static int expand_quadratic(const void *context, int signals, const real *z, int whole, real *expansion) {
  const Quadratic *cost = (const Quadratic *)context;
  real *gradient = expansion + 1, *hessian = gradient + signals;
  clear(signals * signals, hessian);
  for (int k = 0; k < cost->hessian->count; k++) {
    const int *block = cost->hessian->blocks + 5 * k;
    for (int j = 0; j < block[3]; j++)
      add(block[2], 1, cost->hessian->values + block[4] + j * block[2],
          hessian + (block[1] + j) * signals + block[0]);
  }
  copy(signals, cost->linear, gradient);
  add_product(signals, signals, hessian, z, gradient);
  expansion[0] = 0;
  return whole;
}

/* The EXPANSION by the linearised signals: see `linearised_expansion`. `factors` is spare. */
static void straighten_expansion(const Tables *t, const Place *places, real *factors, real *work) {
  const int signals = t->m + t->p;
  const real *gradient = EXPANSION + 1, *hessian = gradient + signals;
  real *straight_gradient = STRAIGHT + 1, *straight_hessian = straight_gradient + signals;
  for (int i = 0; i < signals; i++) {
    const real *curve = curve_of(t, i), weight = hessian[i * (signals + 1)];
    const real tangent = 1 / places[i].slope;
    straight_gradient[i] = gradient[i] * tangent;
    factors[i] = tangent;
    if (!curve || i < t->m || !(weight > 0)) continue;
    const real error = gradient[i] / weight;
    if (!(magnitude(error) > NEAR_SETPOINT * t->scale[i])) continue;
    const real secant = error / (places[i].straight - place_of_value(curve, places[i].value - error).straight);
    factors[i] = root(tangent * secant);
  }
  for (int j = 0; j < signals; j++)
    for (int i = 0; i < signals; i++)
      straight_hessian[j * signals + i] = factors[i] * factors[j] * hessian[j * signals + i];
  for (int i = 0; i < t->m; i++)
    straight_hessian[i * (signals + 1)] += larger(-straight_gradient[i] * places[i].bend * factors[i] * factors[i], 0);
}

/* Whether the cost has fallen enough along MOVE, a share of Newton's step. */
static int falls_enough(const Tables *t, const Cost *cost, Gains gains, const real *straight_gradient,
                        real share, real *work) {
  const int m = t->m, signals = m + t->p;
  const real *gradient = EXPANSION + 1, *hessian = gradient + signals, here = EXPANSION[0];
  real *z = ARRAY(VALUES), *change = ARRAY(SHIFT), *spare = ARRAY(TRIAL), rise;
  clear(signals, z);
  add_product(signals, m, t->basis, ARRAY(MOVE), z);
  const real slope = dot(signals, straight_gradient, z);
  for (int i = 0; i < signals; i++) {
    z[i] = in_user_units(t, i, z[i] + ARRAY(Z_HAT)[i]);
    change[i] = z[i] - PLACES[i].value;
  }
  const real direct_slope = dot(signals, gradient, change);
  clear(signals, spare);
  if (cost->quadratic) {
    add_product(signals, signals, hessian, change, spare);
    rise = direct_slope + dot(signals, change, spare) / 2;
  } else {
    if (!cost->expand(cost->context, signals, z, 0, PRODUCTS)) return 0;
    rise = PRODUCTS[0] - here - 430 * ROUNDING * magnitude(here);
  }
  if (is_curved(t) && direct_slope < 0 && rise <= (1 - ROOM) * direct_slope) return 1;
  clear(m, spare);
  if (t->target_qp.rows) add_product(m, m, gains.matrices + m * signals, ARRAY(MOVE), spare);
  return rise <= slope + ROOM * (t->target_qp.rows ? dot(m, spare, spare) / share : -slope);
}

/* Halve Newton's step until the cost lies under its quadratic model, with some room. */
static int backtrack(const Tables *t, const Cost *cost, Gains gains, const real *gradient,
                     const Outlook *outlook, real *work) {
  const real *newton = ARRAY(KEPT);
  real longest = 0;
  for (int i = 0; i < t->m; i++) longest = larger(longest, magnitude(newton[i]));
  real share = LONGEST_MOVE / larger(longest, LONGEST_MOVE);
  for (int halving = 0; halving < HALVINGS; halving++, share /= 2) {
    for (int i = 0; i < t->m; i++) ARRAY(MOVE)[i] = share * newton[i];
    if (!limit_move(t, gains, outlook, work)) return 0;
    if (share * longest < SHORTEST_TESTED || falls_enough(t, cost, gains, gradient, share, work)) break;
  }
  return 1;
}

/* Find the target's MOVE, and leave the cost's EXPANSION. `gains` need matrices only for the
 * paper's step, which has a fixed size. */
STAGE int aim(const Tables *t, const Cost *cost, Gains gains, const Outlook *outlook, real *work) {
  const int signals = t->m + t->p;
  real *z = ARRAY(TRIAL), *hessian = EXPANSION + 1 + signals;
  const real *gradient = (is_curved(t) ? STRAIGHT : EXPANSION) + 1;
  look_ahead(t, z, work);
  for (int i = 0; i < signals; i++) {
    PLACES[i] = place_of_straight(curve_of(t, i), z[i]);
    z[i] = PLACES[i].value;
  }
  if (!cost->expand(cost->context, signals, z, 1, EXPANSION)) return AIM_REFUSED;
  if (!cost->quadratic && !t->projects && !isfinite(EXPANSION[0])) return AIM_REFUSED;
  for (int i = 0; i < signals * signals; i++) hessian[i] = isfinite(hessian[i]) ? hessian[i] : 0;
  if (is_curved(t)) straighten_expansion(t, PLACES, z, work);
  if (!t->projects) {
    if (!make_metric(t, gradient + signals, cost->exacting, WHITENING, OWN_GAINS, PRODUCTS)) return AIM_REFUSED;
    gains.matrices = OWN_GAINS;
    gains.is_new = 1;
  }
  if (!descend(t, gains, gradient, work)) return AIM_REFUSED;
  const int searches = !t->projects && (is_curved(t) || !cost->quadratic);
  if (!(searches ? backtrack(t, cost, gains, gradient, outlook, work) : limit_move(t, gains, outlook, work)))
    return AIM_FAILED;
  if (t->multipliers) find_multipliers(t, gains, dot(signals * signals, hessian, hessian) == 0, work);
  return AIM_SOLVED;
}
