/* The extension trusts no size: each array is held against what the step will read and write. */

enum { TABLES = 1, TARGET_GAINS = 2, PLAN_GAINS = 4, ALL_PARTS = 7 };

/* The parts that must be checked again when a field changes. */
static int part_of(const char *field) {
  if (!strncmp(field, "casadi.", 7)) return 0; /* those are checked when a cost is accepted */
  if (!strcmp(field, "outlook.moves_inputs") || !strcmp(field, "bill.peak_samples")) return 0;
  if (!strncmp(field, "planner.", 8) || !strcmp(field, "fresh")) return PLAN_GAINS;
  const int of_cost = !strncmp(field, "target.", 7) || !strncmp(field, "hessian.", 8) || !strcmp(field, "flat");
  return of_cost ? TARGET_GAINS : ALL_PARTS;
}

/* The length of a loaded array, or -1 if it is missing, of another type or not contiguous. */
static npy_intp length_of(const Kernel *k, const char *name, const char *member, int type) {
  char key[64];
  snprintf(key, sizeof key, "%s%s", name, member);
  PyArrayObject *array = k->arrays ? (PyArrayObject *)PyDict_GetItemString(k->arrays, key) : NULL;
  return array && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array) ? PyArray_SIZE(array) : -1;
}

static int has_reals(const Kernel *k, const char *name, npy_intp count) {
  return count >= 0 && length_of(k, name, "", NPY_DOUBLE) >= count;
}

static int has_indices(const Kernel *k, const char *name, const int *indices, int count, int end) {
  if (count < 0 || length_of(k, name, "", NPY_INT) < count) return 0;
  for (int i = 0; i < count; i++)
    if (indices[i] < 0 || indices[i] >= end) return 0;
  return 1;
}

static int has_matrix(const Kernel *k, const char *name, const Sparse *matrix, int rows, int columns) {
  const npy_intp values = length_of(k, name, ".values", NPY_DOUBLE);
  if (matrix->count < 0 || length_of(k, name, ".blocks", NPY_INT) < 5 * (npy_intp)matrix->count) return 0;
  for (int i = 0; i < matrix->count; i++) {
    const int *block = matrix->blocks + 5 * i;
    if ((block[0] | block[1] | block[2] | block[3] | block[4]) < 0 || block[2] > rows - block[0] ||
        block[3] > columns - block[1] || (npy_intp)block[2] * block[3] > values - block[4])
      return 0;
  }
  return 1;
}

/* Whether these parts, each a start and a length, lie in this order within `size`. */
static int lie_within(int count, const int parts[][2], int size) {
  int end = 0;
  for (int i = 0; i < count; i++) {
    if (parts[i][0] < end || parts[i][1] < 0 || parts[i][1] > size - parts[i][0]) return 0;
    end = parts[i][0] + parts[i][1];
  }
  return 1;
}

/* Each part is as long as the table in state.py says, in these dimensions. */
static int state_fits(const Tables *t) {
  const int m = t->m, p = t->p, q = t->q, sums = t->sums, depth = t->depth, nodes = t->nodes;
  const int supervised = t->supervised != 0, suspects = suspects_of(t);
  const int switches = t->switches != 0, adapts = t->adapts != 0, tolerates = t->tolerates != 0;
  const int slow = t->slow != 0, curved = t->curved;
  const int standstill = sizeof(Standstill) / sizeof(real), swing = sizeof(Swings) / sizeof(real);
#define PART(name, size) {t->at_##name, size},
  const int parts[][2] = {STATE_PARTS};
#undef PART
  return lie_within(sizeof parts / sizeof *parts, parts, t->size) && t->advanced >= 0 &&
         t->advanced <= t->at_input && t->at_input <= t->span;
}

/* `room` is that of their `Watch` in the state. */
static int observers_fit(const Kernel *k, const char *owner, const Observers *v, int room) {
  const Tables *t = &k->tables;
  const char *members[] = {"innovate", "advance", "centre", "scale", "smoothing"};
  char names[5][48];
  for (int i = 0; i < 5; i++) snprintf(names[i], sizeof *names, "%s.observers.%s", owner, members[i]);
  return v->states >= 0 && v->states < t->span && BASELINE(v) <= t->span && SMOOTHED(v) + SHARES <= room &&
         has_matrix(k, names[0], &v->innovate, SHARES, BASELINE(v)) &&
         has_matrix(k, names[1], &v->advance, v->states, BASELINE(v)) && has_reals(k, names[2], SIGNALS_WATCHED) &&
         has_reals(k, names[3], SIGNALS_WATCHED) && has_reals(k, names[4], 1);
}

static int detector_fits(const Kernel *k) {
  const Tables *t = &k->tables;
  return observers_fit(k, "detector", &t->detector.observers, t->at_mean_squares - t->at_observed) &&
         has_reals(k, "detector.sizes", 2 + 2 * t->p) && has_reals(k, "far_band", 1 + t->p);
}

static int adaptation_fits(const Kernel *k) {
  const Tables *t = &k->tables;
  return t->curved >= t->m && has_reals(k, "adaptation.curves", 3 * KNOTS * t->m) &&
         observers_fit(k, "adaptation", &t->adaptation.observers, (t->at_gain_products - t->at_gain_observers) / 2) &&
         has_reals(k, "adaptation.sizes", GAIN_RANGES + 2 * t->m) &&
         has_matrix(k, "adaptation.planned", &t->adaptation.planned, t->m, t->at_input);
}

static int levels_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  if (!has_indices(k, "first_levels", t->first_levels, t->m + 1, (int)length_of(k, "levels", "", NPY_DOUBLE) / LEVEL_SIZE + 1))
    return 0;
  for (int j = 0; j < t->m; j++)
    if (levels_of(t, j) < 0) return 0;
  return t->limited_inputs && t->nodes > 1 && t->plan_qp.forms == 1 && 2 * (t->plan_qp.rows + 1) <= t->span &&
         2 * t->at_input <= t->span;
}

static int equipment_fits(const Kernel *k) {
  const Tables *t = &k->tables;
  return (!t->adapts || adaptation_fits(k)) && (!t->switches || levels_fit(k)) &&
         (!t->tolerates || has_reals(k, "tolerance", 1 + t->p)) &&
         (!t->slow || (has_reals(k, "stands", t->p) && has_reals(k, "weights", t->p) && 2 * t->p + t->q <= t->span));
}

static int qps_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  const Shape target = t->target_qp, plan = t->plan_qp;
  const int signals = t->m + t->p + t->sums, limited = t->limited_inputs + t->rated_inputs + t->soft_signals;
  const int ahead = t->previewed + t->multipliers;
  const npy_intp scaled = length_of(k, "scale", "", NPY_DOUBLE); /* the signals, the sums and any guarded modes */
  return (t->limited_inputs | t->rated_inputs | t->soft_signals | target.forms | plan.forms) >= 0 &&
         scaled <= signals + t->modes && has_reals(k, "origin", scaled) &&
         has_indices(k, "target_signals", t->target_signals, target.rows, signals) &&
         has_indices(k, "plan_signals", t->plan_signals, limited, (int)scaled) &&
         has_indices(k, "plan_signals", t->plan_signals, limited - t->soft_signals, t->m) &&
         (!target.rows || has_reals(k, "soft_targets", (target.forms - 1) * form_size(target))) &&
         has_indices(k, "yielding", t->yielding, target.forms, target.rows + 1) &&
         has_reals(k, "target_rows", (npy_intp)target.rows * t->m) &&
         target.rows <= signals && has_reals(k, "margins", target.rows) && target.rows < t->span && 2 * t->m <= t->span &&
         plan.rows < t->span &&
         plan.rows == limited * t->nodes - t->rated_inputs && plan.residuals == t->residuals &&
         target.unknowns == t->m && plan.unknowns == t->m * t->nodes && !target.residuals &&
         !target.firsts && plan.firsts == t->limited_inputs && plan.firsts <= plan.rows && !target.direct && (!plan.direct || plan.rows >= plan.unknowns) &&
         target.capacity > 0 && target.capacity <= target.rows + 1 &&
         plan.capacity > 0 && plan.capacity <= plan.rows + 1 &&
         (t->multipliers == 0 || t->multipliers == t->m) && ahead <= t->residuals && t->residuals <= t->span &&
         has_matrix(k, "residual", &t->residual, t->residuals - ahead, t->at_input) &&
         has_matrix(k, "values", &t->values, plan.rows, t->at_input);
}

static int sums_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  const Shape shape = t->input_qp;
  const int signals = t->m + t->p, hard = shape.rows - t->m;
  if (t->sums < 0 || t->sums > MOST_SUMS || signals + t->sums >= t->span) return 0;
  if (!has_reals(k, "of_sums", t->sums * signals) || !has_reals(k, "scale", signals + t->sums)) return 0;
  if (!shape.rows) return 1;
  if (hard < 0 || hard > t->sums || !has_indices(k, "hard_sums", t->hard_sums, hard, signals + t->sums)) return 0;
  for (int j = 0; j < hard; j++)
    if (t->hard_sums[j] < signals) return 0;
  return shape.direct && !shape.residuals && !shape.firsts && shape.unknowns == t->m && shape.forms == 2 && shape.capacity > 0 &&
         shape.capacity <= MOST_HELD && t->m + shape.capacity * (shape.capacity + 3) / 2 <= t->span &&
         has_reals(k, "input_forms", shape.forms * form_size(shape));
}

static int maps_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  const int signals = t->m + t->p, linear = t->at_input;
  return has_matrix(k, "output", &t->output, t->p, linear) &&
         has_matrix(k, "expected_noise", &t->expected_noise, t->p, linear) &&
         has_matrix(k, "advance", &t->advance, t->advanced, linear) &&
         has_matrix(k, "z_hat", &t->z_hat, signals, linear) &&
         has_matrix(k, "offsets", &t->offsets, signals + t->sums, linear) &&
         has_matrix(k, "input", &t->input, t->m, linear) &&
         has_matrix(k, "growth", &t->growth, t->modes, linear) && t->modes <= t->span &&
         has_matrix(k, "first_at_rest", &t->first_at_rest, linear, t->p) &&
         has_matrix(k, "first_anywhere", &t->first_anywhere, linear, t->p) &&
         has_matrix(k, "first_disturbance", &t->first_disturbance, linear, t->q) &&
         has_reals(k, "origin", signals) && has_reals(k, "scale", signals) &&
         has_reals(k, "disturbance_origin", t->q) && has_reals(k, "disturbance_scale", t->q) &&
         has_reals(k, "basis", signals * t->m) && has_reals(k, "times", TIMEOUTS + t->p + t->q) &&
         has_reals(k, "projection", t->projects ? signals * t->m : 0) &&
         has_reals(k, "fallback", t->falls_back && t->falls_back != HOLD ? t->m : 0) &&
         has_reals(k, "reach", t->modes * t->m) &&
         has_reals(k, "tightening", t->tightens ? (t->p + t->sums) * t->depth : 0);
}

static int curves_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  const int signals = t->m + t->p;
  return t->curved >= 0 && t->curved <= signals && has_reals(k, "curves", t->curved * 3 * KNOTS) &&
         has_indices(k, "curve_of", t->curve_of, t->curved ? signals + t->sums : 0, t->curved + 1);
}

static int casadi_fits(const Kernel *k) {
  const Tables *t = &k->tables;
  return has_reals(k, "casadi.z", t->m + t->p) && has_reals(k, "casadi.parameters", k->casadi.count) &&
         has_reals(k, "casadi.expansion", EXPANSION_SIZE);
}

static npy_intp work_size(const Tables *t) {
  const npy_intp m = t->m, signals = m + t->p, rows = t->target_qp.rows;
  const npy_intp gains = m * (2 * m + signals) + rows * (1 + rows + m);
  return (npy_intp)NEXT * t->span + t->size + 4 * EXPANSION_SIZE + 4 * signals + m * t->sums + gains;
}

static int buffers_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  const int signals = t->m + t->p;
  return has_reals(k, "state", t->size) && has_reals(k, "kept", t->size) && has_reals(k, "work", work_size(t)) &&
         has_reals(k, "linear", signals) && has_reals(k, "outlook.linear", signals * t->depth) &&
         has_reals(k, "outlook.disturbances", t->q * t->depth) &&
         has_reals(k, "outlook.low", signals * t->depth) && has_reals(k, "outlook.high", signals * t->depth) &&
         has_reals(k, "ring", (npy_intp)k->length * (signals + t->q)) &&
         has_indices(k, "marks", k->marks, 2, k->length + 1) && k->marks[0] < k->length;
}

static int tables_fit(const Kernel *k) {
  const Tables *t = &k->tables;
  return t->m > 0 && t->p > 0 && t->q >= 0 && t->m + t->p + t->q <= MOST_SIGNALS && sums_fit(k) && t->depth > 0 &&
         t->depth < 1000000 && t->nodes > 0 && t->nodes <= t->depth &&
         has_indices(k, "node_samples", t->node_samples, t->nodes, t->depth) &&
         has_indices(k, "node_samples", t->node_samples, t->nodes + 1, t->depth + 1) &&
         (t->previewed == 0 || t->previewed == (t->m + t->p) * t->depth + t->m) && state_fits(t) &&
         qps_fit(k) && maps_fit(k) && curves_fit(k) && buffers_fit(k) && (!t->supervised || detector_fits(k)) &&
         equipment_fits(k);
}

/* `reals` is the length of the matrices. */
static int gains_fit(const Kernel *k, const char *name, Gains gains, Shape shape, npy_intp reals) {
  const npy_intp forms = shape.forms, capacity = shape.capacity;
  if (length_of(k, name, ".matrices", NPY_DOUBLE) < reals ||
      length_of(k, name, ".active", NPY_INT) < forms * (capacity + 1) ||
      length_of(k, name, ".factors", NPY_DOUBLE) < forms * capacity * (capacity + 3) / 2)
    return 0;
  forget(shape, gains.active);
  return 1;
}

/* `name` is that of its gains, and `rows` are those before its kinks. */
static int kinked_fits(const Kernel *k, const char *name, const char *pulls, const Kinked *qp, Gains gains, int rows) {
  const Shape shape = qp->shape;
  const int span = k->tables.span;
  return qp->kinks >= 0 && qp->kinks < span && shape.rows == rows + qp->kinks && shape.rows < span &&
         shape.unknowns <= span && shape.residuals == shape.unknowns && !shape.direct && shape.capacity > 0 &&
         shape.capacity <= shape.rows + 1 && has_reals(k, pulls, (npy_intp)qp->kinks * shape.unknowns) &&
         length_of(k, name, ".active", NPY_INT) >= shape.forms * (shape.capacity + 1) + qp->kinks &&
         gains_fit(k, name, gains, shape, shape.forms * form_size(shape));
}

static int tariff_fits(const Kernel *k) {
  const Tables *t = &k->tables;
  const Tariff *own = &k->tariff;
  const int limits = t->m + t->p + t->sums, size = t->m * t->nodes, series = limits * t->depth;
  if (!has_indices(k, "tariff.kinked", own->kinked, own->kinks, limits) || own->kinks > limits ||
      !has_indices(k, "tariff.peaked", own->peaked, own->peaks, limits) || own->peaks > limits)
    return 0;
  const Shape target = own->target.shape, plan = own->plan.shape;
  return t->previewed && !t->curved && t->target_qp.rows && series <= t->span && own->target.kinks == own->kinks &&
         own->plan.kinks == own->kinks * t->nodes + own->peaks && target.forms == 1 && !target.firsts &&
         target.unknowns == t->m && plan.forms == t->plan_qp.forms && plan.firsts == t->limited_inputs &&
         plan.unknowns == size + own->peaks &&
         kinked_fits(k, "bill.target", "tariff.target.pulls", &own->target, k->bill.target, t->target_qp.rows) &&
         kinked_fits(k, "bill.plan", "tariff.plan.pulls", &own->plan, k->bill.plan, t->plan_qp.rows + own->peaks * t->nodes) &&
         has_matrix(k, "tariff.along", &own->along, size, series) &&
         has_matrix(k, "tariff.values", &own->values, (own->kinks + own->peaks) * t->nodes, t->at_input) &&
         has_reals(k, "tariff.of_residual", (npy_intp)size * t->residuals) && has_reals(k, "tariff.sizes", TARIFF_SIZES) &&
         has_reals(k, "tariff.peak_margins", limits) && has_reals(k, "origin", limits) &&
         has_reals(k, "bill.buy", series) && has_reals(k, "bill.sell", series) && has_reals(k, "bill.threshold", series) &&
         has_reals(k, "bill.peak", limits) && has_reals(k, "bill.peak_paid", limits) &&
         has_reals(k, "bill.work", (npy_intp)BILL_ARRAYS * t->span);
}

/* Check whichever of these parts has changed. Raises, and returns 0, if one is not sound. */
static int is_sound(Kernel *k, int parts) {
  const Tables *t = &k->tables;
  const int due = parts & ~k->checked;
  if (!due) return 1;
  const int signals = t->m + t->p;
  const int sound =
      (!(due & TABLES) || (tables_fit(k) && (!k->priced || tariff_fits(k)))) &&
      (!(due & TARGET_GAINS) ||
       (has_matrix(k, "hessian", &k->hessian, signals, signals) &&
        gains_fit(k, "target", k->target, t->target_qp,
                  t->m * (signals + (t->target_qp.rows ? t->m : 0)) + form_size(t->target_qp)))) &&
      (!(due & PLAN_GAINS) ||
       (has_reals(k, "fresh", 2 * signals * signals) &&
        gains_fit(k, "planner", k->planner, t->plan_qp,
                  1 + (npy_intp)t->m * t->nodes * t->residuals + t->plan_qp.forms * form_size(t->plan_qp))));
  if (sound) k->checked |= due;
  else PyErr_SetString(PyExc_ValueError, "The kernel's tables do not fit together. Design the controller again.");
  return sound;
}
