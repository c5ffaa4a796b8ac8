/* The extension's labels, and its quick way to new values of the same limits. */

/* know(labels, Tariff, unpriced): the number of each of z, each sum and then each disturbance, by label;
 * the class of tariffs; and the smooth cost of one that has none. */
static PyObject *know_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  if (count != 3 || !PyDict_CheckExact(given[0])) return PyErr_Format(PyExc_TypeError, "`know` takes three arguments.");
  Py_XSETREF(self->labels, Py_NewRef(given[0]));
  Py_XSETREF(self->tariff_type, Py_NewRef(given[1]));
  Py_XSETREF(self->unpriced, Py_NewRef(given[2]));
  Py_RETURN_NONE;
}

/* Return a label's place among so many signals from `first`, or -1. */
static int number_of(const Kernel *k, PyObject *label, int first, int signals) {
  PyObject *number = k->labels ? PyDict_GetItem(k->labels, label) : NULL;
  const long i = number && PyLong_CheckExact(number) ? PyLong_AsLong(number) - first : -1;
  return 0 <= i && i < signals ? (int)i : -1;
}

static int is_pair(PyObject *given) { return PyTuple_CheckExact(given) && PyTuple_GET_SIZE(given) == 2; }

/* Read a number for all the signals, or an array or a list. None is `absent`. */
static int read_side(PyObject *given, int signals, real absent, real *values) {
  const int listed = PyList_CheckExact(given);
  if (PyArray_CheckExact(given)) return read_sample(given, signals, values);
  if (listed && PyList_GET_SIZE(given) != signals) return 0;
  for (int i = 0; i < signals; i++) {
    PyObject *one = listed ? PyList_GET_ITEM(given, i) : given;
    if (PyFloat_Check(one)) values[i] = PyFloat_AS_DOUBLE(one);
    else if (one == Py_None && !listed) values[i] = absent;
    else if (!PyLong_CheckExact(one) || ((values[i] = PyLong_AsDouble(one)) == -1 && PyErr_Occurred())) return 0;
  }
  return 1;
}

/* Read None, (low, high), or a dict of such pairs. */
static int read_ranges(const Kernel *k, PyObject *given, int first, int signals, real *low, real *high) {
  PyObject *label, *pair;
  Py_ssize_t at = 0;
  const int paired = is_pair(given);
  if (!read_side(paired ? PyTuple_GET_ITEM(given, 0) : Py_None, signals, -UNBOUNDED, low + first) ||
      !read_side(paired ? PyTuple_GET_ITEM(given, 1) : Py_None, signals, UNBOUNDED, high + first))
    return 0;
  if (!PyDict_CheckExact(given)) return paired || given == Py_None;
  while (PyDict_Next(given, &at, &label, &pair)) {
    const int i = number_of(k, label, first, signals);
    if (i < 0 || !is_pair(pair) || !read_side(PyTuple_GET_ITEM(pair, 0), 1, -UNBOUNDED, low + first + i) ||
        !read_side(PyTuple_GET_ITEM(pair, 1), 1, UNBOUNDED, high + first + i))
      return 0;
  }
  return 1;
}

static int are_alike(real one, real other) { return isinf(one) ? one == other : isfinite(one) && isfinite(other); }

/* set_limits(inputs, rates, outputs): copy them into the state, and return True, if they are plain and valid
 * and the same ones are infinite as before. The tables hang on nothing else. */
static PyObject *set_limits_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  const Tables *t = &self->tables;
  real low[MOST_SIGNALS], high[MOST_SIGNALS], rates[MOST_SIGNALS], *s = self->state;
  if (!is_sound(self, TABLES)) return NULL;
  int fits = count == 3 && t->m + t->p <= MOST_SIGNALS && read_ranges(self, given[0], 0, t->m, low, high) &&
             read_side(given[1], t->m, UNBOUNDED, rates) && read_ranges(self, given[2], t->m, t->p, low, high);
  for (int i = 0; fits && i < t->m + t->p; i++)
    fits = low[i] <= high[i] && are_alike(low[i], s[t->at_low + i]) && are_alike(high[i], s[t->at_high + i]) &&
           (i >= t->m || (rates[i] > 0 && are_alike(rates[i], s[t->at_rates + i])));
  if (!fits) {
    PyErr_Clear(); /* of an integer that is too large */
    Py_RETURN_FALSE;
  }
  copy(t->m + t->p, low, s + t->at_low);
  copy(t->m + t->p, high, s + t->at_high);
  copy(t->m, rates, s + t->at_rates);
  Py_RETURN_TRUE;
}
