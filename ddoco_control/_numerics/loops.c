/* The inner loops of a fit, a tuning and a cost's checks. Each is called some ten thousand times
 * on small arrays, where the libraries' checks take longer than the sums. Each returns None for
 * what is too large or not plain, and its caller then does the same in NumPy. */

#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-function" /* the kernel uses the rest of the algebra */
#endif
#include "arrays.c"

enum { LARGEST_FILTER = 16, SMALL_MATRIX = 24, SIDE_BY_SIDE = 4 };

static PyArrayObject *as_reals(PyObject *given, int flags) {
  PyObject *array = PyArray_FROM_OTF(given, NPY_DOUBLE, NPY_ARRAY_IN_ARRAY | flags);
  if (!array) PyErr_Clear();
  return (PyArrayObject *)array;
}

static PyObject *or_none(PyArrayObject *result, int done) {
  if (done) return (PyObject *)result;
  Py_XDECREF(result);
  Py_RETURN_NONE;
}

/* Write a polynomial over its `size` entries. Returns 0 if it is longer. */
static int read_polynomial(PyObject *given, real *values, int *size) {
  PyArrayObject *array = as_reals(given, 0);
  const int fits = array && PyArray_SIZE(array) && PyArray_SIZE(array) < LARGEST_FILTER;
  const int own = fits ? (int)PyArray_SIZE(array) : 0;
  if (fits) copy(own, PyArray_DATA(array), values);
  if (own > *size) *size = own;
  Py_XDECREF(array);
  return fits;
}

/* Each sample waits for the last, so several rows go side by side. */
static inline void filter_rows(int rows, int order, const real *b, const real *a, npy_intp length, real *x) {
  real states[LARGEST_FILTER][SIDE_BY_SIDE] = {{0}};
  for (npy_intp t = 0; t < length; t++)
    for (int r = 0; r < rows; r++) {
      const real in = x[r * length + t], out = states[0][r] + b[0] * in;
      for (int k = 0; k < order; k++) states[k][r] = states[k + 1][r] + in * b[k + 1] - out * a[k + 1];
      x[r * length + t] = out;
    }
}

/* filtered(b, a, rows): as SciPy's `lfilter`, for a monic `a`. */
static PyObject *filtered(PyObject *module, PyObject *const *given, Py_ssize_t count) {
  real b[LARGEST_FILTER] = {0}, a[LARGEST_FILTER] = {0};
  int size = 1;
  (void)module;
  if (count != 3 || !read_polynomial(given[0], b, &size) || !read_polynomial(given[1], a, &size) || a[0] != 1)
    Py_RETURN_NONE;
  PyArrayObject *rows = as_reals(given[2], NPY_ARRAY_ENSURECOPY | NPY_ARRAY_WRITEABLE);
  if (!rows || !PyArray_NDIM(rows) || !PyArray_SIZE(rows)) return or_none(rows, 0);
  const npy_intp length = PyArray_DIM(rows, PyArray_NDIM(rows) - 1);
  real *x = PyArray_DATA(rows);
  for (npy_intp left = PyArray_SIZE(rows) / length; left > 0; left -= SIDE_BY_SIDE, x += SIDE_BY_SIDE * length) {
    const int together = left < SIDE_BY_SIDE ? (int)left : SIDE_BY_SIDE;
    if (together == 1 && size == 2) filter_rows(1, 1, b, a, length, x); /* constants keep it in registers */
    else if (together == 1 && size == 3) filter_rows(1, 2, b, a, length, x);
    else filter_rows(together, size - 1, b, a, length, x);
  }
  return (PyObject *)rows;
}

/* Gauss's elimination, with `right` stored by rows. Returns 0 if the matrix is singular or, with no
 * `pivoting`, not positive definite. Both arrays are overwritten. */
static int eliminate(int n, npy_intp width, real *matrix, real *right, int pivoting) {
  for (int k = 0; k < n; k++) {
    int best = k;
    for (int i = k + 1; i < n && pivoting; i++)
      if (magnitude(matrix[i * n + k]) > magnitude(matrix[best * n + k])) best = i;
    if (best != k) rotate(n, 1, 0, 1, matrix + k * n, matrix + best * n);
    if (best != k) rotate((int)width, 1, 0, 1, right + k * width, right + best * width);
    const real pivot = matrix[k * n + k];
    if (!((pivoting ? magnitude(pivot) : pivot) > 0)) return 0;
    for (int i = k + 1; i < n; i++) {
      const real factor = -matrix[i * n + k] / pivot;
      add(n - k - 1, factor, matrix + k * n + k + 1, matrix + i * n + k + 1);
      add((int)width, factor, right + k * width, right + i * width);
    }
  }
  for (int k = n - 1; k >= 0; k--) {
    for (npy_intp j = 0; j < width; j++) right[k * width + j] /= matrix[k * n + k];
    for (int i = 0; i < k; i++) add((int)width, -matrix[i * n + k], right + k * width, right + i * width);
  }
  return 1;
}

/* Copy a small square matrix, and return its size; or else 0. */
static int read_square(PyObject *given, real *values) {
  PyArrayObject *array = as_reals(given, 0);
  const int fits = array && PyArray_NDIM(array) == 2 && PyArray_DIM(array, 0) == PyArray_DIM(array, 1) &&
                   PyArray_DIM(array, 0) <= SMALL_MATRIX;
  const int n = fits ? (int)PyArray_DIM(array, 0) : 0;
  if (fits) copy(n * n, PyArray_DATA(array), values);
  Py_XDECREF(array);
  return n;
}

/* solved_definite(matrix, right, ridge): as `solve_definite`. */
static PyObject *solved_definite(PyObject *module, PyObject *const *given, Py_ssize_t count) {
  real matrix[SMALL_MATRIX * SMALL_MATRIX], ridge[SMALL_MATRIX], size[SMALL_MATRIX], most = 0;
  (void)module;
  const int n = count == 3 ? read_square(given[0], matrix) : 0;
  if (!n) Py_RETURN_NONE;
  if (PyFloat_Check(given[2]))
    for (int i = 0; i < n; i++) ridge[i] = PyFloat_AS_DOUBLE(given[2]);
  else if (!read_sample(given[2], n, ridge))
    Py_RETURN_NONE;
  PyArrayObject *solution = as_reals(given[1], NPY_ARRAY_ENSURECOPY | NPY_ARRAY_WRITEABLE);
  if (!solution || !PyArray_NDIM(solution) || PyArray_DIM(solution, 0) != n || PyArray_SIZE(solution) > INT_MAX)
    return or_none(solution, 0);
  const npy_intp width = PyArray_SIZE(solution) / n;
  real *right = PyArray_DATA(solution);
  for (int i = 0; i < n; i++) most = larger(most, magnitude(matrix[i * (n + 1)]));
  for (int i = 0; i < n; i++) size[i] = root(magnitude(matrix[i * (n + 1)]) + (1e-20 * most + 1e-200));
  for (int i = 0; i < n; i++) {
    for (int j = 0; j < n; j++) matrix[i * n + j] = matrix[i * n + j] / size[j] / size[i];
    for (npy_intp j = 0; j < width; j++) right[i * width + j] /= size[i];
    matrix[i * (n + 1)] += ridge[i];
  }
  const int solved = eliminate(n, width, matrix, right, 0);
  for (int i = 0; i < n; i++)
    for (npy_intp j = 0; j < width; j++) right[i * width + j] /= size[i];
  return or_none(solution, solved);
}

/* c += a b, with a's and b's entries (i, j) so many apart, and c stored by rows. */
static void add_square_product(int n, const real *a, int a_row, int a_column, const real *b, int b_row, real *c) {
  for (int i = 0; i < n; i++)
    for (int k = 0; k < n; k++) add(n, a[i * a_row + k * a_column], b + k * b_row, c + i * n);
}

STAGE int double_until_settled(int n, real *power, real *reach, real *cost) {
  enum { SQUARE = SMALL_MATRIX * SMALL_MATRIX };
  real matrix[SQUARE], both[2 * SQUARE], part[SQUARE], turned[SQUARE];
  for (int doubling = 0; doubling < 50; doubling++) {
    for (int i = 0; i < n * n; i++) matrix[i] = i % (n + 1) == 0, turned[i] = power[i % n * n + i / n];
    add_square_product(n, reach, n, 1, cost, n, matrix);
    for (int i = 0; i < n; i++) copy(n, power + i * n, both + 2 * n * i), copy(n, reach + i * n, both + 2 * n * i + n);
    if (!eliminate(n, 2 * n, matrix, both, 1)) return 0;
    clear(n * n, part);
    add_square_product(n, turned, n, 1, cost, n, part);
    add_square_product(n, part, n, 1, both, 2 * n, cost);
    clear(n * n, part);
    add_square_product(n, power, n, 1, both + n, 2 * n, part);
    add_square_product(n, part, n, 1, turned, n, reach);
    clear(n * n, power);
    add_square_product(n, turned, 1, n, both, 2 * n, power);
    if (all_below(n * n, power, 1e-7)) return 1;
  }
  return 0;
}

/* doubled(power, reach, cost): the loop of `lq_cost`. */
static PyObject *doubled(PyObject *module, PyObject *const *given, Py_ssize_t count) {
  real power[SMALL_MATRIX * SMALL_MATRIX], reach[SMALL_MATRIX * SMALL_MATRIX], cost[SMALL_MATRIX * SMALL_MATRIX];
  (void)module;
  const int n = count == 3 ? read_square(given[0], power) : 0;
  if (!n || read_square(given[1], reach) != n || read_square(given[2], cost) != n ||
      !double_until_settled(n, power, reach, cost))
    Py_RETURN_NONE;
  npy_intp shape[] = {n, n};
  PyObject *result = PyArray_SimpleNew(2, shape, NPY_DOUBLE);
  if (result) copy(n * n, cost, data_of(result));
  return result;
}

/* finite_copy(value): a read-only copy of a 1-D array of finite floats; None for anything else. */
static PyObject *finite_copy(PyObject *module, PyObject *value) {
  real values[MOST_SIGNALS];
  (void)module;
  if (!PyArray_CheckExact(value)) Py_RETURN_NONE;
  const npy_intp count = PyArray_SIZE((PyArrayObject *)value);
  if (count > MOST_SIGNALS || !read_sample(value, (int)count, values) ||
      !all_below((int)count, values, RUNAWAY))
    Py_RETURN_NONE;
  PyObject *array = new_array(count, values);
  if (array) PyArray_CLEARFLAGS((PyArrayObject *)array, NPY_ARRAY_WRITEABLE);
  return array;
}

/* finite_series(value, allowed): a read-only copy of floats in one or two dimensions, each finite or else
 * `allowed`; or None. */
static PyObject *finite_series(PyObject *module, PyObject *const *given, Py_ssize_t count) {
  if (count != 2) Py_RETURN_NONE;
  PyObject *value = given[0];
  const real allowed = PyFloat_Check(given[1]) ? PyFloat_AS_DOUBLE(given[1]) : 0;
  PyArrayObject *array = (PyArrayObject *)value;
  (void)module;
  if (!PyArray_CheckExact(value) || PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISBEHAVED_RO(array) ||
      !PyArray_SIZE(array) || !PyArray_NDIM(array) || PyArray_NDIM(array) > 2)
    Py_RETURN_NONE;
  const int last = PyArray_NDIM(array) - 1;
  const npy_intp samples = PyArray_DIM(array, last), signals = PyArray_SIZE(array) / samples;
  PyObject *copied = PyArray_SimpleNew(last + 1, PyArray_DIMS(array), NPY_DOUBLE);
  if (!copied) return NULL;
  real *to = data_of(copied);
  int finite = 1;
  for (npy_intp i = 0; i < signals; i++) {
    const char *from = PyArray_BYTES(array) + i * PyArray_STRIDE(array, 0);
    for (npy_intp k = 0; k < samples; k++, to++, from += PyArray_STRIDE(array, last)) {
      *to = *(const real *)from;
      finite &= magnitude(*to) < RUNAWAY || *to == allowed;
    }
  }
  PyArray_CLEARFLAGS((PyArrayObject *)copied, NPY_ARRAY_WRITEABLE);
  if (finite) return copied;
  Py_DECREF(copied);
  Py_RETURN_NONE;
}

/* finite_entries(value): a copy of a dict of finite floats; None for anything else. */
static PyObject *finite_entries(PyObject *module, PyObject *value) {
  PyObject *key, *entry, *copied = PyDict_CheckExact(value) ? PyDict_New() : Py_NewRef(Py_None);
  Py_ssize_t at = 0;
  (void)module;
  while (copied && copied != Py_None && PyDict_Next(value, &at, &key, &entry)) {
    if (!PyFloat_Check(entry) || !(magnitude(PyFloat_AS_DOUBLE(entry)) < RUNAWAY)) {
      Py_SETREF(copied, Py_NewRef(Py_None));
      break;
    }
    PyObject *plain = PyFloat_FromDouble(PyFloat_AS_DOUBLE(entry));
    if (!plain || PyDict_SetItem(copied, key, plain)) Py_CLEAR(copied);
    Py_XDECREF(plain);
  }
  return copied;
}

static PyMethodDef functions[] = {{"finite_entries", finite_entries, METH_O, NULL},
                                  {"finite_copy", finite_copy, METH_O, NULL},
                                  {"finite_series", METHOD(finite_series), METH_FASTCALL, NULL},
                                  {"filtered", METHOD(filtered), METH_FASTCALL, NULL},
                                  {"solved_definite", METHOD(solved_definite), METH_FASTCALL, NULL},
                                  {"doubled", METHOD(doubled), METH_FASTCALL, NULL},
                                  {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_size = -1,
                                        .m_methods = functions};

PyMODINIT_FUNC PyInit__loops(void) {
  import_array();
  return PyModule_Create(&definition);
}
