/* The extension's costs: which ones the kernel takes with no help from Python, and how. */

/* Write a QuadraticCost's terms, one value for each signal. Returns 0 for a matrix or a wrong size. */
static int read_terms(const Kernel *k, PyObject *cost, real values[TERMS][MOST_SIGNALS]) {
  PyObject *terms = PyObject_GetAttr(cost, terms_name);
  int plain = terms && PyTuple_CheckExact(terms) && PyTuple_GET_SIZE(terms) == TERMS;
  for (int j = 0; plain && j < TERMS; j++) {
    PyObject *term = PyTuple_GET_ITEM(terms, j);
    const int count = j == OUTPUT_WEIGHT || j == OUTPUT_TARGET ? k->tables.p : k->tables.m;
    if (PyFloat_CheckExact(term))
      for (int i = 0; i < count; i++) values[j][i] = PyFloat_AS_DOUBLE(term);
    else
      plain = PyArray_Check(term) && PyArray_NDIM((PyArrayObject *)term) == 1 &&
              read_sample(term, count, values[j]);
  }
  if (terms) Py_DECREF(terms);
  else PyErr_Clear();
  return plain;
}

static void load_terms(Kernel *k, real terms[TERMS][MOST_SIGNALS]) {
  const int m = k->tables.m, p = k->tables.p;
  for (int i = 0; i < m; i++) {
    volatile real pull = terms[INPUT_WEIGHT][i] * terms[INPUT_TARGET][i]; /* rounded, as NumPy's is */
    k->linear[i] = terms[INPUT_PRICE][i] - pull;
  }
  for (int i = 0; i < p; i++) k->linear[m + i] = -terms[OUTPUT_WEIGHT][i] * terms[OUTPUT_TARGET][i];
  copy(m, terms[INPUT_WEIGHT], k->weights);
  copy(p, terms[OUTPUT_WEIGHT], k->weights + m);
}

/* The paper's fixed step is checked against each new Hessian, and a preview has more to remake. */
static int may_change_weights(const Kernel *k) { return !k->tables.projects && !k->tables.previewed; }

/* Take a QuadraticCost in the place of the last one. */
static int takes_quadratic(Kernel *k, PyObject *cost) {
  const size_t inputs = k->tables.m * sizeof(real), outputs = k->tables.p * sizeof(real);
  real now[TERMS][MOST_SIGNALS], before[TERMS][MOST_SIGNALS];
  if (!read_terms(k, cost, now) || !read_terms(k, k->cost, before)) return 0;
  if (memcmp(now[OUTPUT_WEIGHT], before[OUTPUT_WEIGHT], outputs) ||
      memcmp(now[INPUT_WEIGHT], before[INPUT_WEIGHT], inputs)) {
    if (!may_change_weights(k)) return 0;
    k->way = NEW_WEIGHTS;
    k->unchanged = 0;
  } else if (k->way == FIXED_GAINS && k->flat && memcmp(now[INPUT_PRICE], before[INPUT_PRICE], inputs)) {
    return 0;
  }
  load_terms(k, now);
  return 1;
}

/* Copy a CasadiCost's parameters. Its arrays are shared, so this is done at every step. */
static int takes_casadi(Kernel *k, PyObject *cost) {
  PyObject *compiled = PyObject_GetAttr(cost, compiled_name);
  PyObject *parameters = compiled ? PyObject_GetAttr(cost, parameters_name) : NULL;
  const int taken = parameters && compiled == k->compiled &&
                    read_sample(parameters, k->casadi.count, k->casadi.parameters);
  if (!parameters) PyErr_Clear();
  Py_XDECREF(compiled);
  Py_XDECREF(parameters);
  return taken;
}

static int takes(Kernel *k, PyObject *cost) {
  if (!k->cost || Py_TYPE(cost) != Py_TYPE(k->cost)) return 0;
  if (k->way == CASADI) return takes_casadi(k, cost);
  if (cost != k->cost) {
    if (!takes_quadratic(k, cost)) return 0;
    Py_SETREF(k->cost, Py_NewRef(cost));
  }
  return k->way == FIXED_GAINS || ++k->unchanged < SETTLED;
}

static int expand_diagonal(const void *context, int signals, const real *z, int whole, real *expansion) {
  const Kernel *k = context;
  clear(1 + signals * (1 + signals), expansion);
  for (int i = 0; i < signals; i++) {
    expansion[1 + i] = k->weights[i] * z[i] + k->linear[i];
    expansion[1 + signals + i * (signals + 1)] = k->weights[i];
  }
  return whole;
}

static int expand_casadi(const void *context, int signals, const real *z, int whole, real *expansion) {
  const Kernel *k = context;
  copy(signals, z, k->casadi.z);
  PyObject *result = PyObject_CallNoArgs(k->evaluate);
  if (!result) {
    PyErr_Clear(); /* NumPy's step then meets the same fault, and reports it */
    return 0;
  }
  Py_DECREF(result);
  copy(whole ? 1 + signals * (1 + signals) : 1, k->casadi.expansion, expansion);
  return 1;
}

/* accept(cost): from now on `step` takes this QuadraticCost, whose gains are loaded, and others. */
static PyObject *accept_cost(Kernel *self, PyObject *cost) {
  Py_XSETREF(self->cost, cost == Py_None ? NULL : Py_NewRef(cost));
  self->way = FIXED_GAINS;
  Py_RETURN_NONE;
}

/* accept_changing(cost): the same for a cost whose target's gains the kernel is to make. */
static PyObject *accept_changing(Kernel *self, PyObject *cost) {
  real terms[TERMS][MOST_SIGNALS];
  if (!is_sound(self, TABLES)) return NULL;
  const int quadratic = read_terms(self, cost, terms);
  if (quadratic) load_terms(self, terms);
  const int taken = may_change_weights(self) && (quadratic || (self->evaluate && casadi_fits(self)));
  Py_XSETREF(self->cost, taken ? Py_NewRef(cost) : NULL);
  self->way = quadratic ? NEW_WEIGHTS : CASADI;
  self->unchanged = 0;
  Py_RETURN_NONE;
}

/* bind(compiled, evaluate): name the function that works on the arrays `casadi.*`. */
static PyObject *bind_casadi(Kernel *self, PyObject *const *given, Py_ssize_t count) {
  if (count != 2) return PyErr_Format(PyExc_TypeError, "`bind` takes two arguments.");
  Py_CLEAR(self->cost);
  Py_XSETREF(self->compiled, Py_NewRef(given[0]));
  Py_XSETREF(self->evaluate, Py_NewRef(given[1]));
  Py_RETURN_NONE;
}
