/* The extension's step of a schedule, whose designs each have a Kernel. */

enum { MOST_DESIGNS = 16 };

STAGE void run_blend(int count, const Loop *loops, Blend blend, const real *measured,
                     const real *applied, real *u) {
  finish_blend(count, loops, blend, measured, applied, u);
}

/* Returns the number of kernels, or 0 with an error if they do not belong together. */
static int read_kernels(PyObject *const *given, Kernel **kernels, Loop *loops) {
  PyArrayObject *points = (PyArrayObject *)given[1];
  const Py_ssize_t count = PyTuple_CheckExact(given[0]) ? PyTuple_GET_SIZE(given[0]) : 0;
  int fit = count > 0 && count <= MOST_DESIGNS && PyArray_CheckExact(given[1]) &&
            PyArray_TYPE(points) == NPY_DOUBLE && PyArray_ISCARRAY_RO(points) &&
            PyArray_NDIM(points) == 1 && PyArray_DIM(points, 0) == count;
  for (int i = 0; fit && i < count; i++) {
    Kernel *k = kernels[i] = (Kernel *)PyTuple_GET_ITEM(given[0], i);
    if (!(fit = Py_IS_TYPE(k, &kernel_type))) break;
    if (!is_sound(k, TABLES)) return 0;
    const Tables *t = &k->tables, *first = &kernels[0]->tables;
    fit = t->m == first->m && t->p == first->p && t->q == first->q;
    loops[i] = (Loop){t, k->state, k->work};
  }
  const long reading = PyLong_AsLong(given[2]);
  if (fit && reading >= 0 && reading < loops[0].tables->p + loops[0].tables->q) return (int)count;
  PyErr_SetString(PyExc_ValueError, "The schedule's designs do not fit together. Design it again.");
  return 0;
}

/* Step the designs in use. If the last one declines, the first goes back to where it was. */
static int step_in_use(Kernel *first, Kernel *last, const real *applied) {
  if (first == last) return run_step(first, applied);
  copy(first->tables.size, first->state, first->kept);
  const int bits = run_step(first, applied);
  if (bits == NOT_TAKEN || bits & STEP_REFUSED) return bits;
  copy(first->tables.p + first->tables.q, first->measured, last->measured);
  const int more = run_step(last, applied);
  if (more != NOT_TAKEN && !(more & STEP_REFUSED)) return bits | more;
  copy(first->tables.size, first->kept, first->state);
  return more;
}

/* scheduled_step(kernels, points, reading, y, cost, disturbance, applied): as a Kernel's `step`. */
static PyObject *scheduled_step(PyObject *module, PyObject *const *given, Py_ssize_t arguments) {
  Kernel *kernels[MOST_DESIGNS];
  Loop loops[MOST_DESIGNS];
  real u[MOST_SIGNALS];
  (void)module;
  if (arguments != 7) return PyErr_Format(PyExc_TypeError, "`scheduled_step` takes 7 arguments.");
  const int count = read_kernels(given, kernels, loops);
  if (!count) return NULL;
  Kernel *reader = kernels[0];
  if (!read_arguments(reader, given + 3, 4)) return PyLong_FromLong(NOT_TAKEN);
  const real *measured = reader->measured, *applied = given[6] == Py_None ? NULL : reader->acted;
  const Blend blend = blend_at(loops[count / 2], count, data_of(given[1]), (int)PyLong_AsLong(given[2]), measured);
  Kernel *first = kernels[blend.first], *last = kernels[blend.last];
  if (!takes(first, given[4]) || (last != first && !takes(last, given[4]))) return PyLong_FromLong(NOT_TAKEN);
  if (!is_sound(first, ALL_PARTS) || !is_sound(last, ALL_PARTS)) return NULL;
  if (first != reader) copy(first->tables.p + first->tables.q, measured, first->measured);

  const int before = status_of(loops[worst_of(count, loops)]);
  int bits = step_in_use(first, last, applied);
  if (bits == NOT_TAKEN || bits & STEP_REFUSED) return PyLong_FromLong(NOT_TAKEN);
  run_blend(count, loops, blend, measured, applied, u);
  note_in_history(reader, reader->acted, measured);
  bits &= ~STEP_STATUS_CHANGED;
  if (status_of(loops[worst_of(count, loops)]) != before) bits |= STEP_STATUS_CHANGED;
  return bits ? PyLong_FromLong(bits) : new_array(reader->tables.m, u);
}
