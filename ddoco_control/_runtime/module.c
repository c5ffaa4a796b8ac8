/* The kernel as a Python extension. `_control/running/runners.py` is its only caller. */

#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <stddef.h>

/* Where the loader can choose, a second copy of each stage uses wide vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define STAGE __attribute__((noinline, flatten, target_clones("arch=x86-64-v3", "default"))) static
#endif

#include "kernel.h"

#include "algebra.c"
#include "curves.c"
#include "qp.c"
#include "trends.c"
#include "supervision.c"
#include "estimate.c"
#include "metric.c"
#include "target.c"
#include "newton.c"
#include "plan.c"
#include "step.c"
#include "schedule.c"

enum { NOT_TAKEN = -1, MOST_SIGNALS = 100 };
enum { OUTPUT_WEIGHT, INPUT_WEIGHT, OUTPUT_TARGET, INPUT_TARGET, INPUT_PRICE, TERMS };

enum { FIXED_GAINS, NEW_WEIGHTS, CASADI }; /* the ways in which the accepted cost is taken */
enum { SETTLED = 200 }; /* steps with the same weights, which then repay tables of their own */

static PyObject *terms_name; /* of the tuple in which a QuadraticCost keeps those */
static PyObject *compiled_name, *parameters_name; /* of a CasadiCost's parts */

typedef struct {
  PyObject_HEAD
  Tables tables;
  Gains target, planner;
  Sparse hessian;
  Outlook outlook;
  real *state, *work, *linear;
  real *kept; /* room for a copy of the state */
  real *ring; /* the history: `length` rows of (inputs that acted, disturbances, outputs) */
  int *marks, length;
  int checked; /* which parts have the sizes that the step takes them to have */
  int flat; /* whether a new price could leave the cost with no minimum */
  real measured[MOST_SIGNALS], acted[MOST_SIGNALS];
  int way, unchanged;
  real weights[MOST_SIGNALS]; /* the diagonal of the Hessian, with NEW_WEIGHTS */
  const real *fresh;          /* the middle and the reach of the Hessians that suit the planner */
  struct {
    int quadratic, count; /* of its parameters */
    real *z, *parameters;
    const real *expansion;
  } casadi;
  PyObject *evaluate, *compiled; /* that CasadiCost's function on those arrays, and its owner */
  PyObject *cost;   /* the one that `step` takes; its Hessian and linear term are loaded */
  PyObject *arrays; /* keeps alive all that the fields point into */
} Kernel;

typedef struct {
  const char *name;
  size_t offset;
  int is_array;
} Field;

#define IS_ARRAY(member) _Generic(((Kernel *)0)->member, int: 0, default: 1)
#define FIELD(name) {#name, offsetof(Kernel, name), IS_ARRAY(name)}
#define TABLE(name) {#name, offsetof(Kernel, tables.name), IS_ARRAY(tables.name)}
#define SHAPE(name) \
  TABLE(name.forms), TABLE(name.rows), TABLE(name.unknowns), TABLE(name.residuals), \
      TABLE(name.capacity), TABLE(name.direct)
#define SPARSE(name) TABLE(name.count), TABLE(name.blocks), TABLE(name.values)

static const Field fields[] = {
    TABLE(m), TABLE(p), TABLE(q), TABLE(depth), TABLE(nodes), TABLE(node_samples),
    TABLE(size), TABLE(span), TABLE(advanced),
    TABLE(residuals), TABLE(replans), TABLE(projects), TABLE(limited_inputs), TABLE(rated_inputs),
    TABLE(soft_signals), TABLE(at_disturbance), TABLE(at_target), TABLE(at_plan),
    TABLE(at_noise), TABLE(at_input), TABLE(at_readings), TABLE(at_unseen),
    TABLE(at_state_unknown), TABLE(at_drift), TABLE(at_failures), TABLE(at_low), TABLE(at_high),
    TABLE(at_rates), SHAPE(target_qp), SHAPE(plan_qp), SPARSE(output), SPARSE(expected_noise),
    SPARSE(advance), SPARSE(z_hat), SPARSE(unpriced), SPARSE(growth), SPARSE(input),
    SPARSE(residual), SPARSE(values),
    SPARSE(first_at_rest), SPARSE(first_anywhere), SPARSE(first_disturbance), TABLE(origin),
    TABLE(scale), TABLE(disturbance_origin), TABLE(disturbance_scale), TABLE(basis),
    TABLE(projection), TABLE(margins), TABLE(target_signals), TABLE(plan_signals),
    FIELD(target.matrices), FIELD(target.active), FIELD(target.factors), FIELD(planner.matrices),
    FIELD(planner.active), FIELD(planner.factors), FIELD(hessian.count), FIELD(hessian.blocks),
    FIELD(hessian.values), FIELD(state), FIELD(kept), FIELD(work), FIELD(linear), TABLE(previews),
    TABLE(multipliers), TABLE(supervised), TABLE(falls_back), TABLE(modes), TABLE(at_forecast), TABLE(at_bias),
    TABLE(at_predicted), TABLE(at_status), TABLE(at_missing), TABLE(at_divergence), TABLE(at_ramp),
    TABLE(soft_targets), TABLE(at_excess), TABLE(at_active),
    TABLE(at_watch), TABLE(at_free_target), TABLE(supervisor.at_change), TABLE(supervisor.at_free_target),
    TABLE(backs_off), TABLE(backoff), TABLE(times), TABLE(fallback), TABLE(reach), TABLE(supervisor.at_observers),
    TABLE(supervisor.at_innovations), TABLE(supervisor.at_baseline), TABLE(supervisor.at_based),
    TABLE(supervisor.at_smooth), TABLE(supervisor.at_errors), TABLE(supervisor.at_evidence),
    TABLE(supervisor.at_pending), TABLE(supervisor.at_target), TABLE(supervisor.at_standstills),
    TABLE(supervisor.at_swings), TABLE(supervisor.at_excursion),
    TABLE(supervisor.at_fault), SPARSE(supervisor.innovate), SPARSE(supervisor.observe),
    TABLE(supervisor.centre), TABLE(supervisor.scale), TABLE(supervisor.sizes),
    FIELD(outlook.linear), FIELD(outlook.disturbances), FIELD(outlook.low), FIELD(outlook.high),
    FIELD(ring), FIELD(marks), FIELD(length), FIELD(flat), FIELD(fresh), TABLE(curved),
    TABLE(curves), TABLE(curve_of), TABLE(yielding), FIELD(casadi.quadratic), FIELD(casadi.count),
    FIELD(casadi.z), FIELD(casadi.parameters), FIELD(casadi.expansion), {NULL, 0, 0}};

static void *data_of(PyObject *array) { return PyArray_DATA((PyArrayObject *)array); }

#include "sizes.c"

/* load(fields): set fields by name, from integers and contiguous arrays. No step is taken until
 * their sizes have been checked. */
static PyObject *load(Kernel *self, PyObject *given) {
  PyObject *key, *value;
  Py_ssize_t at = 0;
  if (!self->arrays && !(self->arrays = PyDict_New())) return NULL;
  if (!PyDict_Check(given)) return PyErr_Format(PyExc_TypeError, "The fields must be a dict.");
  while (PyDict_Next(given, &at, &key, &value)) {
    const Field *field = fields;
    while (field->name && PyUnicode_CompareWithASCIIString(key, field->name)) field++;
    if (!field->name) return PyErr_Format(PyExc_KeyError, "The kernel has no field %R.", key);
    if (PyArray_Check(value) != field->is_array)
      return PyErr_Format(PyExc_TypeError, "The kernel's field %R is of another kind.", key);
    self->checked &= ~part_of(field->name);
    if (field->is_array) {
      void *data = data_of(value);
      memcpy((char *)self + field->offset, &data, sizeof data);
    } else {
      *(int *)((char *)self + field->offset) = (int)PyLong_AsLong(value);
    }
    if (PyErr_Occurred() || PyDict_SetItem(self->arrays, key, value)) return NULL;
  }
  Py_RETURN_NONE;
}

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

static void note_in_history(Kernel *k, const real *acted, const real *measured) {
  const Tables *t = &k->tables;
  real *row = k->ring + k->marks[0] * (t->m + t->q + t->p);
  for (int i = 0; i < t->m + t->q + t->p; i++)
    row[i] = i < t->m ? acted[i] : measured[i < t->m + t->q ? t->p + i - t->m : i - t->m - t->q];
  if (++k->marks[0] == k->length) k->marks[0] = 0;
  if (k->marks[1] < k->length) k->marks[1]++;
}

/* Returns the next input if nothing happened, and else the step's bits. */
static PyObject *outcome(Kernel *k, int bits) {
  const Tables *t = &k->tables;
  if (!(bits & STEP_REFUSED)) note_in_history(k, k->acted, k->measured);
  return bits ? PyLong_FromLong(bits) : new_array(t->m, k->state + t->at_input);
}

/* Read (y, cost, disturbance, applied). */
static int read_arguments(Kernel *k, PyObject *const *given, Py_ssize_t count) {
  const Tables *t = &k->tables;
  for (int i = 0; i < t->m; i++) k->acted[i] = k->state[t->at_input + i];
  return count == 4 && read_sample(given[0], t->p, k->measured) &&
         read_sample(given[2], t->q, k->measured + t->p) &&
         (given[3] == Py_None || read_sample(given[3], t->m, k->acted));
}

#include "costs.c"

/* Whether the planner's gains still suit the cost's Hessian. */
static int is_fresh(const Kernel *k, const real *hessian) {
  const int count = (k->tables.m + k->tables.p) * (k->tables.m + k->tables.p);
  int stale = 0;
  for (int i = 0; i < count; i++) stale |= magnitude(hessian[i] - k->fresh[i]) > k->fresh[count + i];
  return !stale;
}

/* Returns the step's bits; or NOT_TAKEN, with the state as it was, for NumPy to see to. */
STAGE int run_step(Kernel *k, const real *applied) {
  const Tables *t = &k->tables;
  real *work = k->work;
  if (k->way == FIXED_GAINS) {
    const Quadratic cost = {&k->hessian, k->linear};
    return quadratic_step(t, k->target, k->planner, &cost, k->measured, applied,
                          t->previews ? &k->outlook : NULL, k->state, work);
  }
  const int symbolic = k->way == CASADI;
  const Cost cost = {symbolic ? expand_casadi : expand_diagonal, k, !symbolic || k->casadi.quadratic, 1};
  if (!estimate(t, k->state, k->measured, applied, NULL, work)) return STEP_REFUSED;
  const int aimed = aim(t, &cost, k->target, NULL, work);
  if (aimed != AIM_SOLVED || !is_fresh(k, EXPANSION + 1 + t->m + t->p)) return NOT_TAKEN;
  return plan(t, k->planner, 1, NULL, k->state, work);
}

STAGE int run_plan(Kernel *k, int solved) {
  return plan(&k->tables, k->planner, solved, NULL, k->state, k->work);
}

/* step(y, cost, disturbance, applied): the whole step, for the accepted cost. */
static PyObject *step_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  if (!is_sound(self, TABLES)) return NULL;
  if (count != 4 || !takes(self, given[1]) || !read_arguments(self, given, count))
    return PyLong_FromLong(NOT_TAKEN);
  if (!is_sound(self, TARGET_GAINS | PLAN_GAINS)) return NULL;
  const int bits = run_step(self, given[3] == Py_None ? NULL : self->acted);
  return bits == NOT_TAKEN ? PyLong_FromLong(bits) : outcome(self, bits);
}

#include "previews.c"

/* estimate(y, cost, disturbance, applied): the first part of a step under any cost. */
static PyObject *estimate_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  if (!is_sound(self, TABLES)) return NULL;
  if (!read_arguments(self, given, count) ||
      !estimate(&self->tables, self->state, self->measured, given[3] == Py_None ? NULL : self->acted,
                NULL, self->work))
    return PyErr_Format(PyExc_ValueError, "The kernel was given a sample that was not checked.");
  Py_RETURN_NONE;
}

/* plan(solved): the last part, once the move is in the work space. */
static PyObject *plan_method(Kernel *self, PyObject *solved) {
  if (!is_sound(self, solved == Py_True ? TABLES | PLAN_GAINS : TABLES)) return NULL;
  return outcome(self, run_plan(self, solved == Py_True));
}

static void release_kernel(Kernel *self) {
  Py_XDECREF(self->cost);
  Py_XDECREF(self->evaluate);
  Py_XDECREF(self->compiled);
  Py_XDECREF(self->arrays);
  Py_TYPE(self)->tp_free(self);
}

#define METHOD(function) (PyCFunction)(void (*)(void))(function)

static PyMethodDef methods[] = {
    {"load", METHOD(load), METH_O, NULL},
    {"accept", METHOD(accept_cost), METH_O, NULL},
    {"bind", METHOD(bind_casadi), METH_FASTCALL, NULL},
    {"accept_changing", METHOD(accept_changing), METH_O, NULL},
    {"step", METHOD(step_method), METH_FASTCALL, NULL},
    {"step_ahead", METHOD(step_ahead_method), METH_FASTCALL, NULL},
    {"estimate", METHOD(estimate_method), METH_FASTCALL, NULL},
    {"plan", METHOD(plan_method), METH_O, NULL},
    {NULL, NULL, 0, NULL}};

static PyTypeObject kernel_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "ddoco_control._runtime._kernel.Kernel",
    .tp_basicsize = sizeof(Kernel),
    .tp_dealloc = (destructor)release_kernel,
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_methods = methods};

#include "fitting.c"
#include "scheduled_module.c"

static PyMethodDef functions[] = {{"scheduled_step", METHOD(scheduled_step), METH_FASTCALL, NULL},
                                  {"finite_copy", finite_copy, METH_O, NULL},
                                  {"finite_series", finite_series, METH_O, NULL},
                                  {"filtered", METHOD(filtered), METH_FASTCALL, NULL},
                                  {"solved_definite", METHOD(solved_definite), METH_FASTCALL, NULL},
                                  {"doubled", METHOD(doubled), METH_FASTCALL, NULL},
                                  {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1,
                                        .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
  import_array();
  if (!(terms_name = PyUnicode_InternFromString("_terms"))) return NULL;
  if (!(compiled_name = PyUnicode_InternFromString("_compiled"))) return NULL;
  if (!(parameters_name = PyUnicode_InternFromString("_parameters"))) return NULL;
  for (int i = 0; i < SERIES; i++)
    if (!(series_names[i] = PyUnicode_InternFromString(series_spellings[i]))) return NULL;
  kernel_type.tp_new = PyType_GenericNew;
  PyObject *module = PyModule_Create(&definition);
  if (module && PyModule_AddType(module, &kernel_type)) Py_CLEAR(module);
  return module;
}
