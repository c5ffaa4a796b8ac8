/* The extension's step along a Preview or under a Tariff, whose arrays and dicts it reads in place: see
 * `Reader` in _costs/outlook.py. Whatever is not in a plain form is left to that. */

enum { TARGETS, INPUT_TARGETS, PRICES, FORECAST, OUTPUT_LIMITS, INPUT_LIMITS, BUY, SELL, PARAMETERS, COSTS, SERIES };
enum { NOT_PLAIN = -1, UNCHANGED, CHANGED }; /* what a series says, beside the present values */

static const char *const series_spellings[SERIES] = {
    "output_target", "input_target", "input_price", "disturbances", "output_limits", "input_limits",
    "buy", "sell", "parameters", "costs"};
static PyObject *series_names[SERIES];

/* Some rows of the outlook, whose signals are numbered from `first` among the kernel's labels. */
typedef struct {
  int first, signals;
  int partial; /* whether a dict may leave some out */
  const real *present;
  real *laid;
} Rows;

static int is_plain_array(PyObject *given) {
  PyArrayObject *array = (PyArrayObject *)given;
  return PyArray_CheckExact(given) && PyArray_TYPE(array) == NPY_DOUBLE && PyArray_ISCARRAY_RO(array) &&
         PyArray_SIZE(array) && PyArray_NDIM(array) <= 2;
}

/* Lay one signal's samples over the plan's, with the last held. It may change after the plan only if it `may_cut`. */
static int lay_row(Kernel *k, const real *row, npy_intp samples, real present, real *laid) {
  const int depth = k->tables.depth, known = samples < depth ? (int)samples : depth;
  int changed = 0;
  for (int j = 0; j < known; j++) changed |= (laid[j] = row[j]) != present;
  for (int j = known; j < depth; j++) laid[j] = row[known - 1];
  for (npy_intp j = depth; j < samples && !k->may_cut; j++)
    if (row[j] != row[depth - 1]) return NOT_PLAIN;
  if (known > k->longest) k->longest = known;
  return changed;
}

/* Write over the rows that a dict of series names. */
static int lay_labelled(Kernel *k, PyObject *given, Rows rows) {
  PyObject *label, *row;
  Py_ssize_t at = 0;
  int found = PyDict_CheckExact(given) && (rows.partial || PyDict_GET_SIZE(given) == rows.signals) ? UNCHANGED : NOT_PLAIN;
  while (found != NOT_PLAIN && PyDict_Next(given, &at, &label, &row)) {
    const int i = number_of(k, label, rows.first, rows.signals);
    if (i < 0 || !is_plain_array(row)) return NOT_PLAIN;
    found |= lay_row(k, data_of(row), PyArray_SIZE((PyArrayObject *)row), rows.present[i], rows.laid + i * k->tables.depth);
  }
  return found;
}

/* Lay a number, an array of (signal, time) or a dict. With no series the present values are. */
static int lay(Kernel *k, PyObject *given, Rows rows) {
  PyArrayObject *array = (PyArrayObject *)given;
  const int depth = k->tables.depth;
  int found = UNCHANGED;
  if (!is_plain_array(given)) {
    for (int i = 0; i < rows.signals; i++) lay_row(k, rows.present + i, 1, 0, rows.laid + i * depth);
    return given == Py_None ? UNCHANGED : lay_labelled(k, given, rows);
  }
  const int dimensions = PyArray_NDIM(array);
  if (!rows.signals || (dimensions && rows.signals != (dimensions == 2 ? PyArray_DIM(array, 0) : 1))) return NOT_PLAIN;
  const npy_intp samples = dimensions ? PyArray_SIZE(array) / rows.signals : 1;
  for (int i = 0; i < rows.signals; i++)
    found |= lay_row(k, (real *)data_of(given) + (dimensions ? i * samples : 0), samples, rows.present[i], rows.laid + i * depth);
  return found;
}

static int lay_limits(Kernel *k, PyObject *pair, int first, int signals) {
  const Tables *t = &k->tables;
  if (pair != Py_None && !is_pair(pair)) return NOT_PLAIN;
  const Rows low = {first, signals, 1, k->state + t->at_low + first, (real *)k->outlook.low + first * t->depth};
  const Rows high = {first, signals, 1, k->state + t->at_high + first, (real *)k->outlook.high + first * t->depth};
  return lay(k, pair == Py_None ? pair : PyTuple_GET_ITEM(pair, 0), low) |
         lay(k, pair == Py_None ? pair : PyTuple_GET_ITEM(pair, 1), high);
}

/* Whether these signals' limits are ranges, and the tables have rows for those that are finite. */
static int limits_fit(const Tables *t, const Outlook *outlook, int first, int end) {
  for (int i = first; i < end; i++) {
    int has_rows = 0;
    for (int row = 0; row < t->target_qp.rows; row++) has_rows |= t->target_signals[row] == i;
    for (int k = i * t->depth; k < (i + 1) * t->depth; k++) {
      const real low = outlook->low[k], high = outlook->high[k];
      if (!(low <= high) || !(has_rows || (isinf(low) && isinf(high)))) return 0;
    }
  }
  return 1;
}

/* The inputs' own limits hold too, and later ones are drawn in: see `_with_time_in_hand`. */
static void narrow_inputs(Kernel *k) {
  const Tables *t = &k->tables;
  real *low = (real *)k->outlook.low, *high = (real *)k->outlook.high;
  for (int i = 0; i < t->m; i++) {
    const real least = k->state[t->at_low + i], most = k->state[t->at_high + i], rate = k->state[t->at_rates + i];
    for (int j = 0; j < t->depth; j++, low++, high++) {
      *low = least == most ? least : larger(*low, least);
      *high = least == most ? most : smaller(*high, most);
      const real inset = isinf(rate) || *low > *high ? 0 : smaller(rate * (IN_HAND * j), (*high - *low) / 2);
      if (*low != least) *low += inset;
      if (*high != most) *high -= inset;
    }
  }
}

/* Fill the kernel's outlook from a preview's series, beside the accepted cost. */
STAGE int read_outlook(Kernel *k, PyObject *const *series) {
  const Tables *t = &k->tables;
  const int m = t->m, p = t->p, q = t->q, depth = t->depth;
  real terms[TERMS][MOST_SIGNALS], present[MOST_SIGNALS], *linear = (real *)k->outlook.linear;
  real *forecast = (real *)k->outlook.disturbances, *input_targets = k->work + VALUES * t->span;
  for (int j = k->priced ? PARAMETERS : BUY; j < SERIES; j++)
    if (series[j] != Py_None) return NOT_PLAIN;
  if (m * depth > t->span || !read_terms(k, k->cost, terms)) return NOT_PLAIN;
  for (int i = 0; i < q; i++) present[i] = (isnan(k->measured[p + i]) ? k->state + t->at_readings : k->measured)[p + i];
  k->longest = 0;
  const int of_forecast = lay(k, series[FORECAST], (Rows){m + p + t->sums, q, 0, present, forecast});
  k->bill.peak_samples = k->longest > 1 ? k->longest : depth;
  const int of_inputs = lay_limits(k, series[INPUT_LIMITS], 0, m), of_outputs = lay_limits(k, series[OUTPUT_LIMITS], m, p);
  const int found = of_forecast | of_inputs | of_outputs |
                    lay(k, series[PRICES], (Rows){0, m, 0, terms[INPUT_PRICE], linear}) |
                    lay(k, series[INPUT_TARGETS], (Rows){0, m, 0, terms[INPUT_TARGET], input_targets}) |
                    lay(k, series[TARGETS], (Rows){m, p, 0, terms[OUTPUT_TARGET], linear + m * depth});
  if (found == NOT_PLAIN || (found == UNCHANGED && !k->priced)) return found;
  if ((k->outlook.moves_inputs = of_inputs)) {
    if (!limits_fit(t, &k->outlook, 0, m)) return NOT_PLAIN;
    narrow_inputs(k);
  }
  if ((of_inputs || of_outputs) && !limits_fit(t, &k->outlook, 0, m + p)) return NOT_PLAIN;
  if (q && !of_forecast) forecast[0] = NAN;
  for (int i = 0; i < m; i++) add(depth, -terms[INPUT_WEIGHT][i], input_targets + i * depth, linear + i * depth);
  for (int i = 0; i < p; i++)
    for (int at = (m + i) * depth; at < (m + i + 1) * depth; at++) linear[at] *= -terms[OUTPUT_WEIGHT][i];
  for (int i = 0; i < m + p; i++) k->linear[i] = linear[(i + 1) * depth - 1];
  return all_below((m + p) * depth, linear, RUNAWAY) ? CHANGED : NOT_PLAIN;
}

/* Write one of a Tariff's dicts, with 0 for each signal and sum that it leaves out. */
static int read_prices(const Kernel *k, PyObject *terms, const char *name, real *values) {
  const int limits = k->tables.m + k->tables.p + k->tables.sums;
  PyObject *given = PyDict_GetItemString(terms, name), *label, *value;
  Py_ssize_t at = 0;
  clear(limits, values);
  if (!given || !PyDict_CheckExact(given)) return 0;
  while (PyDict_Next(given, &at, &label, &value)) {
    const int i = number_of(k, label, 0, limits);
    if (i < 0 || !PyFloat_Check(value)) return 0;
    values[i] = PyFloat_AS_DOUBLE(value);
  }
  return 1;
}

static int is_among(int i, int count, const int *marked) {
  while (count--)
    if (marked[count] == i) return 1;
  return 0;
}

/* Fill the kernel's bill. Returns 0 unless the tables have a row for each kink and each peak. */
static int read_bill(Kernel *k, PyObject *terms, PyObject *const *series) {
  const Tables *t = &k->tables;
  const int limits = t->m + t->p + t->sums, depth = t->depth;
  real buy[2 * MOST_SIGNALS], sell[2 * MOST_SIGNALS], threshold[2 * MOST_SIGNALS];
  real *buys = (real *)k->bill.buy, *sells = (real *)k->bill.sell;
  if (limits > 2 * MOST_SIGNALS || !PyDict_CheckExact(terms) || !read_prices(k, terms, "buy", buy) ||
      !read_prices(k, terms, "sell", sell) || !read_prices(k, terms, "threshold", threshold) ||
      !read_prices(k, terms, "peak", (real *)k->bill.peak) || !read_prices(k, terms, "peak_paid", (real *)k->bill.peak_paid) ||
      lay(k, series[BUY], (Rows){0, limits, 1, buy, buys}) == NOT_PLAIN)
    return 0;
  lay(k, Py_None, (Rows){0, limits, 1, threshold, (real *)k->bill.threshold});
  for (int i = 0; i < limits; i++)
    for (int j = i * depth; j < (i + 1) * depth; j++) sells[j] = sell[i] == buy[i] ? buys[j] : sell[i];
  if (series[SELL] != Py_None && lay_labelled(k, series[SELL], (Rows){0, limits, 1, sell, sells}) == NOT_PLAIN) return 0;
  for (int i = 0; i < limits; i++) {
    const int has_kink = is_among(i, k->tariff.kinks, k->tariff.kinked);
    if (k->bill.peak[i] != 0 && !is_among(i, k->tariff.peaks, k->tariff.peaked)) return 0;
    for (int j = i * depth; j < (i + 1) * depth; j++)
      if (has_kink ? sells[j] > buys[j] : sells[j] != buys[j]) return 0;
  }
  return 1;
}

/* Read a Tariff, and the smooth cost beside it. */
static int takes_tariff(Kernel *k, PyObject *tariff, PyObject *const *series) {
  if (!k->unpriced || (PyObject *)Py_TYPE(tariff) != k->tariff_type) return 0;
  PyObject *terms = PyObject_GetAttr(tariff, terms_name), *smooth = terms ? PyObject_GetAttr(tariff, smooth_name) : NULL;
  const int taken = smooth && takes(k, smooth == Py_None ? k->unpriced : smooth) && read_bill(k, terms, series);
  if (!smooth) PyErr_Clear();
  Py_XDECREF(terms);
  Py_XDECREF(smooth);
  return taken;
}

/* step_ahead(may_cut, y, cost, disturbance, applied, preview): as `step`, or None if the preview
 * changes nothing. Under a tariff the preview may be None. */
static PyObject *step_ahead_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  PyObject *series[SERIES];
  int read = 0, found = NOT_PLAIN;
  if (!is_sound(self, TABLES)) return NULL;
  if (count == 6 && self->tables.previewed && (self->priced || given[5] != Py_None) && read_arguments(self, given + 1, 4)) {
    self->may_cut = given[0] == Py_True;
    for (; read < SERIES; read++)
      if (!(series[read] = given[5] == Py_None ? Py_NewRef(Py_None) : PyObject_GetAttr(given[5], series_names[read]))) break;
    if (read < SERIES) PyErr_Clear();
    else if (self->priced ? takes_tariff(self, given[2], series) : takes(self, given[2])) found = read_outlook(self, series);
    while (read--) Py_DECREF(series[read]);
  }
  if (found == UNCHANGED) Py_RETURN_NONE;
  if (found == NOT_PLAIN) return PyLong_FromLong(NOT_TAKEN);
  if (!is_sound(self, TARGET_GAINS | PLAN_GAINS)) return NULL;
  return outcome(self, run_step(self, given[4] == Py_None ? NULL : self->acted));
}
