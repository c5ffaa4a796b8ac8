/* What both extensions begin with: NumPy's arrays as plain numbers. */

#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <stddef.h>

/* Where the loader can choose, a second copy of each stage uses wide vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define STAGE __attribute__((noinline, flatten, target_clones("arch=x86-64-v3", "default"))) static
#endif

#include "real.h"

#include "algebra.c"

#define METHOD(function) (PyCFunction)(void (*)(void))(function)

enum { MOST_SIGNALS = 100 };

static void *data_of(PyObject *array) { return PyArray_DATA((PyArrayObject *)array); }

/* Copy one sample in a plain form. Returns 0 for any other, which Python then checks. */
static int read_sample(PyObject *given, int count, real *values) {
  if (PyArray_CheckExact(given)) {
    PyArrayObject *array = (PyArrayObject *)given;
    if (PyArray_TYPE(array) != NPY_DOUBLE || PyArray_NDIM(array) != 1 || !count ||
        PyArray_DIM(array, 0) != count || !PyArray_ISBEHAVED_RO(array))
      return 0;
    for (int i = 0; i < count; i++) values[i] = *(real *)PyArray_GETPTR1(array, i);
    return 1;
  }
  if (given == Py_None) return !count;
  const int listed = PyList_CheckExact(given) || PyTuple_CheckExact(given);
  if (!count || count != (listed ? PySequence_Fast_GET_SIZE(given) : 1)) return 0;
  for (int i = 0; i < count; i++) {
    PyObject *item = listed ? PySequence_Fast_GET_ITEM(given, i) : given;
    if (!PyFloat_Check(item)) return 0;
    values[i] = PyFloat_AS_DOUBLE(item);
  }
  return 1;
}

static PyObject *new_array(npy_intp count, const real *values) {
  PyObject *array = PyArray_SimpleNew(1, &count, NPY_DOUBLE);
  if (array) copy((int)count, values, data_of(array));
  return array;
}
