/* A QP whose cost also has kinks, by turning rows to their cheaper side: see kinked.py. */

/* The arrays of a bill's work space, each `span` long. LAST_PRICES ends with the plan's unit. */
enum { GRADIENT, PULL, KINKS, JUMPS, POINT, NEW_POINT, PAID, LAST_PRICES, BILL_ARRAYS };
#define OWN(name) (bill->work + (name) * t->span)

enum { REMEMBERED_SIDES = 8 };

/* Solve with each kink on the side that `above` gives or, for 0, at half its jump. Leaves NEW_POINT. */
static int on_sides(const Tables *t, const Bill *bill, const Kinked *qp, const real *matrices, ActiveSet set,
                    const int *above, real *work) {
  const int unknowns = qp->shape.unknowns, first = qp->shape.rows - qp->kinks;
  copy(unknowns, OWN(GRADIENT), OWN(PULL));
  for (int j = 0; j < qp->kinks; j++) {
    if (!above || above[j]) add(unknowns, OWN(JUMPS)[j] / (above ? 1 : 2), qp->pulls + j * unknowns, OWN(PULL));
    ARRAY(LOW)[first + j] = above && above[j] ? OWN(KINKS)[j] : -UNBOUNDED;
    ARRAY(HIGH)[first + j] = above && !above[j] ? OWN(KINKS)[j] : UNBOUNDED;
  }
  clear(unknowns, OWN(NEW_POINT));
  return change_within(t, qp->shape, matrices, set, OWN(PULL), 0, OWN(NEW_POINT), work);
}

/* Turn each row that is held at its kink by more than its jump. Returns a digest of the new sides. */
static unsigned long turn(const Tables *t, const Bill *bill, const Kinked *qp, const real *weights, ActiveSet set,
                          int *above) {
  const int first = qp->shape.rows - qp->kinks;
  unsigned long digest = 1;
  for (int j = 0; j < qp->kinks; j++) OWN(PAID)[j] = above[j] ? OWN(JUMPS)[j] : 0;
  for (int k = 0; k < *set.count; k++) {
    const int j = row_of(set, k) - first;
    if (j < 0) continue;
    const real force = magnitude(set.force[k]) * weights[first + j], jump = OWN(JUMPS)[j];
    OWN(PAID)[j] = clipped(above[j] ? jump - force : force, 0, jump);
    if (force > jump * (1 + ACCEPTED)) above[j] = !above[j];
  }
  for (int j = 0; j < qp->kinks; j++) digest = 33 * digest + (above[j] != 0);
  return digest;
}

/* From GRADIENT, KINKS, JUMPS and the other rows' LOW and HIGH, find the best change, POINT, and the
 * part of each jump that is PAID on the last unit. Returns 0 if there is none. */
STAGE int kinked_change(const Tables *t, const Bill *bill, const Kinked *qp, Gains gains, int form, real *work) {
  const Shape shape = qp->shape;
  const real *matrices = gains.matrices + form * form_size(shape);
  const ActiveSet set = active_set(shape, gains, form);
  int *above = gains.active + shape.forms * (shape.capacity + 1);
  unsigned long tried[REMEMBERED_SIDES] = {1};
  if (!on_sides(t, bill, qp, matrices, set, above, work)) {
    /* Any point within the limits shows sides that leave some room. */
    if (!on_sides(t, bill, qp, matrices, set, 0, work)) return 0;
    for (int j = 0; j < qp->kinks; j++)
      above[j] = dot(shape.unknowns, qp->pulls + j * shape.unknowns, OWN(NEW_POINT)) > OWN(KINKS)[j];
    if (!on_sides(t, bill, qp, matrices, set, above, work)) return 0;
  }
  for (int j = 0; j < qp->kinks; j++) tried[0] = 33 * tried[0] + (above[j] != 0);
  for (int round = 1; round <= 20 + 2 * qp->kinks; round++) {
    copy(shape.unknowns, OWN(NEW_POINT), OWN(POINT));
    const unsigned long digest = turn(t, bill, qp, matrices, set, above);
    for (int k = 0; k < REMEMBERED_SIDES; k++)
      if (tried[k] == digest) return 1;
    tried[round % REMEMBERED_SIDES] = digest;
    if (!on_sides(t, bill, qp, matrices, set, above, work)) break; /* by rounding; the last point stands */
  }
  return 1;
}

/* The cost of the last answer in the first form, but for a constant. By its optimality that needs no Hessian. */
static real kinked_cost(const Tables *t, const Bill *bill, const Kinked *qp, Gains gains, real *work) {
  const ActiveSet set = active_set(qp->shape, gains, 0);
  const real *lows = ARRAY(LOW) + qp->shape.rows - qp->kinks;
  real cost = dot(qp->shape.unknowns, OWN(PULL), OWN(POINT));
  for (int k = 0; k < *set.count; k++)
    cost += set.force[k] * gains.matrices[row_of(set, k)] * bound_of(set, k, ARRAY(LOW), ARRAY(HIGH));
  for (int j = 0; j < qp->kinks; j++) cost -= isinf(lows[j]) ? 0 : 2 * OWN(JUMPS)[j] * lows[j];
  return cost;
}
