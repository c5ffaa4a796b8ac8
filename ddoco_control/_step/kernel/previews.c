/* The extension's step along a Preview, whose arrays it reads in place: see `Reader` in
 * _costs/preview.py. Whatever is not in a plain form is left to that. */

enum { TARGETS, INPUT_TARGETS, PRICES, FORECAST, OUTPUT_LIMITS, PARAMETERS, COSTS, BUY, SELL, INPUT_LIMITS, SERIES };
enum { NOT_PLAIN = -1, UNCHANGED, CHANGED }; /* what a series says, beside the present values */

static const char *const series_spellings[SERIES] = {
    "output_target", "input_target", "input_price", "disturbances", "output_limits", "parameters", "costs",
    "buy", "sell", "input_limits"};
static PyObject *series_names[SERIES];

/* Lay a series of (signal, time) over the plan's samples, with its last column held. With no
 * series the `present` values are. It may change after the plan only if it `may_cut`. */
static int lay(PyObject *given, int signals, int depth, int may_cut, const real *present, real *laid) {
  PyArrayObject *array = (PyArrayObject *)given;
  const int absent = given == Py_None;
  if (!absent && !(PyArray_CheckExact(given) && PyArray_TYPE(array) == NPY_DOUBLE && PyArray_ISCARRAY_RO(array) &&
                   PyArray_SIZE(array) && PyArray_NDIM(array) && PyArray_NDIM(array) <= 2 &&
                   signals == (PyArray_NDIM(array) == 2 ? PyArray_DIM(array, 0) : 1)))
    return NOT_PLAIN;
  const npy_intp samples = absent ? 1 : PyArray_SIZE(array) / signals;
  const int known = samples < depth ? (int)samples : depth;
  const real *row = absent ? present : data_of(given);
  int changed = 0;
  for (int i = 0; i < signals; i++, row += samples, laid += depth) {
    for (int k = 0; k < known; k++) changed |= (laid[k] = row[k]) != present[i];
    for (int k = known; k < depth; k++) laid[k] = row[known - 1];
    for (npy_intp k = depth; k < samples && !may_cut; k++)
      if (row[k] != row[depth - 1]) return NOT_PLAIN;
  }
  return changed;
}

/* Whether the limits are ranges, and the tables have rows for those that are finite. */
static int limits_fit(const Tables *t, const Outlook *outlook) {
  for (int i = 0; i < t->p; i++) {
    int has_rows = 0;
    for (int row = 0; row < t->target_qp.rows; row++) has_rows |= t->target_signals[row] == t->m + i;
    for (int k = (t->m + i) * t->depth; k < (t->m + i + 1) * t->depth; k++) {
      const real low = outlook->low[k], high = outlook->high[k];
      if (!(low <= high) || !(has_rows || (isinf(low) && isinf(high)))) return 0;
    }
  }
  return 1;
}

static int is_pair(PyObject *given) { return PyTuple_CheckExact(given) && PyTuple_GET_SIZE(given) == 2; }

/* Fill the kernel's outlook from a preview's series, beside the accepted cost. */
STAGE int read_outlook(Kernel *k, PyObject *const *series, int may_cut) {
  const Tables *t = &k->tables;
  const int m = t->m, p = t->p, q = t->q, depth = t->depth;
  PyObject *limits = series[OUTPUT_LIMITS];
  real terms[TERMS][MOST_SIGNALS], present[MOST_SIGNALS], *linear = (real *)k->outlook.linear;
  real *forecast = (real *)k->outlook.disturbances, *input_targets = k->work + VALUES * t->span;
  for (int j = PARAMETERS; j < INPUT_LIMITS; j++)
    if (series[j] != Py_None) return NOT_PLAIN;
  PyObject *of_inputs = series[INPUT_LIMITS];
  if (!is_pair(limits) || !is_pair(of_inputs) || PyTuple_GET_ITEM(of_inputs, 0) != Py_None ||
      PyTuple_GET_ITEM(of_inputs, 1) != Py_None || m * depth > t->span || !read_terms(k, k->cost, terms))
    return NOT_PLAIN;
  k->outlook.moves_inputs = 0;
  for (int i = 0; i < q; i++) present[i] = (isnan(k->measured[p + i]) ? k->state + t->at_readings : k->measured)[p + i];
  const int of_forecast = lay(series[FORECAST], q, depth, may_cut, present, forecast);
  const int of_limits =
      lay(PyTuple_GET_ITEM(limits, 0), p, depth, may_cut, k->state + t->at_low + m, (real *)k->outlook.low + m * depth) |
      lay(PyTuple_GET_ITEM(limits, 1), p, depth, may_cut, k->state + t->at_high + m, (real *)k->outlook.high + m * depth);
  const int found = of_forecast | of_limits | lay(series[PRICES], m, depth, may_cut, terms[INPUT_PRICE], linear) |
                    lay(series[INPUT_TARGETS], m, depth, may_cut, terms[INPUT_TARGET], input_targets) |
                    lay(series[TARGETS], p, depth, may_cut, terms[OUTPUT_TARGET], linear + m * depth);
  if (found != CHANGED) return found;
  if (of_limits && !limits_fit(t, &k->outlook)) return NOT_PLAIN;
  if (q && !of_forecast) forecast[0] = NAN;
  for (int i = 0; i < m; i++) add(depth, -terms[INPUT_WEIGHT][i], input_targets + i * depth, linear + i * depth);
  for (int i = 0; i < p; i++)
    for (int at = (m + i) * depth; at < (m + i + 1) * depth; at++) linear[at] *= -terms[OUTPUT_WEIGHT][i];
  for (int i = 0; i < m + p; i++) k->linear[i] = linear[(i + 1) * depth - 1];
  return all_below((m + p) * depth, linear, RUNAWAY) ? CHANGED : NOT_PLAIN;
}

/* step_ahead(may_cut, y, cost, disturbance, applied, preview): as `step`, or None if the preview
 * changes nothing. */
static PyObject *step_ahead_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  PyObject *series[SERIES];
  int read = 0, found = NOT_PLAIN;
  if (!is_sound(self, TABLES)) return NULL;
  if (count == 6 && self->tables.previewed && takes(self, given[2]) && read_arguments(self, given + 1, 4)) {
    while (read < SERIES && (series[read] = PyObject_GetAttr(given[5], series_names[read]))) read++;
    if (read == SERIES) found = read_outlook(self, series, given[0] == Py_True);
    else PyErr_Clear();
    while (read--) Py_DECREF(series[read]);
  }
  if (found == UNCHANGED) Py_RETURN_NONE;
  if (found == NOT_PLAIN) return PyLong_FromLong(NOT_TAKEN);
  if (!is_sound(self, TARGET_GAINS | PLAN_GAINS)) return NULL;
  return outcome(self, run_step(self, given[4] == Py_None ? NULL : self->acted));
}
