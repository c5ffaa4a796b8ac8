/* The QP solver alone, for a plan whose rows NumPy makes: see nearest.py. */

static int holds(PyObject *given, int type, npy_intp count) {
  PyArrayObject *array = (PyArrayObject *)given;
  return PyArray_Check(given) && PyArray_TYPE(array) == type && PyArray_ISCARRAY(array) && PyArray_SIZE(array) == count;
}

/* nearest(gram, bounds, active, factors, work): whether there is an answer. It is left in the
 * active set, from which the next call starts. */
static PyObject *nearest_function(PyObject *module, PyObject *const *given, Py_ssize_t count) {
  (void)module;
  const int arrays = count == 5 && PyArray_Check(given[1]) && PyArray_Check(given[2]);
  const npy_intp rows = arrays ? PyArray_SIZE((PyArrayObject *)given[1]) / 2 : 0;
  const npy_intp capacity = arrays ? PyArray_SIZE((PyArrayObject *)given[2]) - 1 : 0, span = rows + 8;
  int sound = capacity > 0 && capacity <= rows + 1 && rows < 30000 && holds(given[0], NPY_DOUBLE, rows * rows) &&
              holds(given[1], NPY_DOUBLE, 2 * rows) && holds(given[2], NPY_INT, capacity + 1) &&
              holds(given[3], NPY_DOUBLE, capacity * (capacity + 3) / 2) && holds(given[4], NPY_DOUBLE, 3 * span);
  int *active = sound ? (int *)PyArray_DATA((PyArrayObject *)given[2]) : NULL;
  sound = sound && active[0] >= 0 && active[0] < capacity;
  for (int j = 1; sound && j <= active[0]; j++) sound = active[j] && active[j] >= -rows && active[j] <= rows;
  if (!sound) return PyErr_Format(PyExc_ValueError, "The QP's arrays do not fit together.");
  real *bounds = data_of(given[1]), *factors = data_of(given[3]), *work = data_of(given[4]);
  const ActiveSet set = {(int)capacity, active, active + 1, factors, factors + capacity};
  clear(3 * (int)span, work);
  return PyBool_FromLong(
      nearest((int)rows, data_of(given[0]), bounds, bounds + rows, RUNAWAY / 2, set, work, work + span, work + 2 * span));
}
