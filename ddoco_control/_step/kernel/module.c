/* The kernel as a Python extension. `stepper.py` and `nearest.py` are its callers. */

#include "../../_numerics/arrays.c"
#include "kernel.h"

#include "curves.c"
#include "levels.c"
#include "qp.c"
#include "kinked.c"
#include "tariff.c"
#include "trends.c"
#include "observers.c"
#include "supervision.c"
#include "adaptation.c"
#include "estimate.c"
#include "metric.c"
#include "target.c"
#include "newton.c"
#include "deviations.c"
#include "switching.c"
#include "plan.c"
#include "actuation.c"
#include "step.c"
#include "schedule.c"

enum { NOT_TAKEN = -1 };
enum { OUTPUT_WEIGHT, INPUT_WEIGHT, OUTPUT_TARGET, INPUT_TARGET, INPUT_PRICE, TERMS };

enum { FIXED_GAINS, NEW_WEIGHTS, CASADI }; /* the ways in which the accepted cost is taken */
enum { SETTLED = 200 }; /* steps with the same weights, which then repay tables of their own */

static PyObject *terms_name; /* of the tuple in which a QuadraticCost keeps those */
static PyObject *smooth_name; /* of the cost that a Tariff is added to */
static PyObject *compiled_name, *parameters_name; /* of a CasadiCost's parts */

typedef struct {
  PyObject_HEAD
  Tables tables;
  Gains target, planner;
  Sparse hessian;
  Outlook outlook;
  Tariff tariff;
  Bill bill;
  int priced; /* whether those two are loaded */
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
  PyObject *labels, *tariff_type, *unpriced; /* see `know` */
  int may_cut, longest; /* of the preview that is being read; the latter is its longest series so far */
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
      TABLE(name.capacity), TABLE(name.direct), TABLE(name.firsts)
#define KINKED(name) \
  FIELD(tariff.name.shape.forms), FIELD(tariff.name.shape.rows), FIELD(tariff.name.shape.unknowns), \
      FIELD(tariff.name.shape.residuals), FIELD(tariff.name.shape.capacity), FIELD(tariff.name.shape.direct), \
      FIELD(tariff.name.shape.firsts), FIELD(tariff.name.kinks), FIELD(tariff.name.pulls), \
      FIELD(bill.name.matrices), FIELD(bill.name.active), FIELD(bill.name.factors)
#define SPARSE(name) TABLE(name.count), TABLE(name.blocks), TABLE(name.values)
#define OBSERVERS(name) \
  TABLE(name.observers.states), SPARSE(name.observers.innovate), SPARSE(name.observers.advance), \
      TABLE(name.observers.centre), TABLE(name.observers.scale), TABLE(name.observers.smoothing), TABLE(name.sizes)
#define PART(name, size) TABLE(at_##name),

static const Field fields[] = {
    TABLE(m), TABLE(p), TABLE(q), TABLE(sums), TABLE(depth), TABLE(nodes), TABLE(size), TABLE(span),
    TABLE(advanced), TABLE(residuals), TABLE(holds_target), TABLE(projects), TABLE(previewed),
    TABLE(multipliers), TABLE(coasts), TABLE(supervised), TABLE(falls_back), TABLE(modes), TABLE(tightens),
    TABLE(curved), TABLE(limited_inputs), TABLE(rated_inputs), TABLE(soft_signals), TABLE(eases), TABLE(reprieve),
    STATE_PARTS
    TABLE(switches), TABLE(adapts), TABLE(tolerates), TABLE(slow), TABLE(far_band), TABLE(tolerance),
    TABLE(stands), TABLE(weights), TABLE(levels), TABLE(first_levels),
    OBSERVERS(detector), OBSERVERS(adaptation), SPARSE(adaptation.planned), TABLE(adaptation.curves),
    SHAPE(target_qp), SHAPE(plan_qp),
    SPARSE(output), SPARSE(expected_noise), SPARSE(advance), SPARSE(z_hat), SPARSE(offsets),
    SPARSE(input), SPARSE(residual), SPARSE(values), SPARSE(growth), SPARSE(first_at_rest),
    SPARSE(first_anywhere), SPARSE(first_disturbance),
    TABLE(origin), TABLE(scale), TABLE(disturbance_origin), TABLE(disturbance_scale), TABLE(basis),
    TABLE(projection), TABLE(margins), TABLE(times), TABLE(fallback), TABLE(reach),
    TABLE(tightening), TABLE(curves), TABLE(soft_targets), TABLE(node_samples), TABLE(curve_of),
    TABLE(yielding), TABLE(target_signals), TABLE(plan_signals), SHAPE(input_qp),
    TABLE(of_sums), TABLE(target_rows), TABLE(input_forms), TABLE(hard_sums),
    FIELD(target.matrices), FIELD(target.active), FIELD(target.factors), FIELD(planner.matrices),
    FIELD(planner.active), FIELD(planner.factors), FIELD(hessian.count), FIELD(hessian.blocks),
    FIELD(hessian.values), FIELD(outlook.linear), FIELD(outlook.disturbances), FIELD(outlook.low),
    FIELD(outlook.high), FIELD(outlook.moves_inputs), FIELD(state), FIELD(kept), FIELD(work), FIELD(linear), FIELD(ring),
    FIELD(marks), FIELD(length), FIELD(flat), FIELD(fresh), FIELD(casadi.quadratic),
    FIELD(casadi.count), FIELD(casadi.z), FIELD(casadi.parameters), FIELD(casadi.expansion),
    FIELD(priced), KINKED(target), KINKED(plan), FIELD(tariff.kinks), FIELD(tariff.peaks),
    FIELD(tariff.kinked), FIELD(tariff.peaked), FIELD(tariff.along.count), FIELD(tariff.along.blocks),
    FIELD(tariff.along.values), FIELD(tariff.values.count), FIELD(tariff.values.blocks),
    FIELD(tariff.values.values), FIELD(tariff.of_residual), FIELD(tariff.peak_margins), FIELD(tariff.sizes),
    FIELD(bill.buy), FIELD(bill.sell), FIELD(bill.threshold), FIELD(bill.peak), FIELD(bill.peak_paid),
    FIELD(bill.peak_samples), FIELD(bill.work),
    {NULL, 0, 0}};
#undef PART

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

static void note_in_history(Kernel *k, const real *acted, const real *measured) {
  const Tables *t = &k->tables;
  real *row = k->ring + k->marks[0] * (t->m + t->q + t->p);
  for (int i = 0; i < t->m + t->q + t->p; i++)
    row[i] = i < t->m ? acted[i] : measured[i < t->m + t->q ? t->p + i - t->m : i - t->m - t->q];
  if (++k->marks[0] == k->length) k->marks[0] = 0;
  if (k->marks[1] < k->length) k->marks[1]++;
}

/* End a quick step. Returns the next input if nothing happened, and else the step's bits. */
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
    k->bill.tariff = &k->tariff;
    k->outlook.bill = k->priced ? &k->bill : NULL;
    return quadratic_step(t, k->target, k->planner, &cost, k->measured, applied,
                          t->previewed ? &k->outlook : NULL, k->state, work);
  }
  const int symbolic = k->way == CASADI;
  const Cost cost = {symbolic ? expand_casadi : expand_diagonal, k, !symbolic || k->casadi.quadratic, 1};
  if (!estimate(t, k->state, k->measured, applied, NULL, work)) return STEP_REFUSED;
  if (t->tolerates) note_deviations(t, &cost, work);
  const int aimed = aim(t, &cost, k->target, NULL, work);
  if (aimed != AIM_SOLVED || !is_fresh(k, EXPANSION + 1 + t->m + t->p)) return NOT_TAKEN;
  return plan(t, k->planner, 1, NULL, k->state, work);
}

STAGE int run_plan(Kernel *k, int solved) {
  return plan(&k->tables, k->planner, solved, NULL, k->state, k->work);
}

/* The whole step on (y, cost, disturbance, applied), for the accepted cost. Returns its bits. */
static int take_step(Kernel *k, PyObject *const *given, Py_ssize_t count) {
  if (!is_sound(k, TABLES) || count != 4 || !takes(k, given[1]) || !read_arguments(k, given, count) ||
      !is_sound(k, TARGET_GAINS | PLAN_GAINS))
    return NOT_TAKEN;
  return run_step(k, given[3] == Py_None ? NULL : k->acted);
}

static PyObject *step_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  const int bits = take_step(self, given, count);
  return bits != NOT_TAKEN ? outcome(self, bits) : PyErr_Occurred() ? NULL : PyLong_FromLong(bits);
}

/* checked_step(...): the same, for a caller that keeps the history itself. */
static PyObject *checked_step_method(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  const int bits = take_step(self, given, count);
  return PyErr_Occurred() ? NULL : PyLong_FromLong(bits);
}

#include "new_limits.c"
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
  return PyLong_FromLong(run_plan(self, solved == Py_True));
}

static void release_kernel(Kernel *self) {
  Py_XDECREF(self->cost);
  Py_XDECREF(self->evaluate);
  Py_XDECREF(self->compiled);
  Py_XDECREF(self->labels);
  Py_XDECREF(self->tariff_type);
  Py_XDECREF(self->unpriced);
  Py_XDECREF(self->arrays);
  Py_TYPE(self)->tp_free(self);
}

static PyMethodDef methods[] = {
    {"load", METHOD(load), METH_O, NULL},
    {"accept", METHOD(accept_cost), METH_O, NULL},
    {"bind", METHOD(bind_casadi), METH_FASTCALL, NULL},
    {"accept_changing", METHOD(accept_changing), METH_O, NULL},
    {"step", METHOD(step_method), METH_FASTCALL, NULL},
    {"checked_step", METHOD(checked_step_method), METH_FASTCALL, NULL},
    {"step_ahead", METHOD(step_ahead_method), METH_FASTCALL, NULL},
    {"know", METHOD(know_method), METH_FASTCALL, NULL},
    {"set_limits", METHOD(set_limits_method), METH_FASTCALL, NULL},
    {"estimate", METHOD(estimate_method), METH_FASTCALL, NULL},
    {"plan", METHOD(plan_method), METH_O, NULL},
    {NULL, NULL, 0, NULL}};

static PyTypeObject kernel_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "ddoco_control._step.kernel._kernel.Kernel",
    .tp_basicsize = sizeof(Kernel),
    .tp_dealloc = (destructor)release_kernel,
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_methods = methods};

#include "scheduled_module.c"
#include "nearest_module.c"

static PyMethodDef functions[] = {{"scheduled_step", METHOD(scheduled_step), METH_FASTCALL, NULL},
                                  {"nearest", METHOD(nearest_function), METH_FASTCALL, NULL},
                                  {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1,
                                        .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
  import_array();
  if (!(terms_name = PyUnicode_InternFromString("_terms"))) return NULL;
  if (!(smooth_name = PyUnicode_InternFromString("_smooth"))) return NULL;
  if (!(compiled_name = PyUnicode_InternFromString("_compiled"))) return NULL;
  if (!(parameters_name = PyUnicode_InternFromString("_parameters"))) return NULL;
  for (int i = 0; i < SERIES; i++)
    if (!(series_names[i] = PyUnicode_InternFromString(series_spellings[i]))) return NULL;
  kernel_type.tp_new = PyType_GenericNew;
  PyObject *module = PyModule_Create(&definition);
  if (module && PyModule_AddType(module, &kernel_type)) Py_CLEAR(module);
  return module;
}
