/* The supervisor, as in `_control/supervision.py` and `trends.py`, which explain it. */

enum { STATUS_OK, STATUS_SENSOR_LOST, STATUS_MISMATCH };
enum { DEAD = 1, REVERSED, FROZEN, OSCILLATING };
enum {
  LAST, REPEATS, UNANSWERED, INHERITED, INNOVATION, CHANGE, ROUGHNESS, SAMPLES,
  SIGN, AGE, PEAK, LIMITED, FORMER, EARLIER, FORMER_AGE, EARLIER_AGE, SWINGS, FIRST, TELLING,
  MOST, LEAST, TREND
};

static int suspects_of(const Tables *t) { return t->m + (t->m > 1); }

/* `together` is the share of all the inputs. */
static const real *share_of(const Tables *t, const real *w, const real *together, int j) {
  return j < t->m ? w + t->supervisor.at_smooth + (j + 1) * t->p : together;
}

static int judge_actuator(const Tables *t, real *w, int j, const real *share, int moving) {
  const Supervisor *v = &t->supervisor;
  const int suspects = suspects_of(t);
  const real pace = t->times[PACE], significant = v->sizes[0], *errors = w + v->at_errors;
  const real healthy = errors[0], dead = errors[1 + j], turned = errors[1 + suspects + j];
  real *evidence = w + v->at_evidence + j, *asked = w + v->at_asked + j;
  const real *error = w + v->at_smooth, *request = w + v->at_request;
  if (*asked > 0) {
    const real square = dot(t->p, request, request), pushed = dot(t->p, share, share);
    const real along = dot(t->p, error, share) + pushed;
    if ((pushed > significant && along > root(square * pushed) / 5) ||
        (*asked < 5 * pace && healthy < square / 100) ||
        dot(t->p, error, request) + dot(t->p, share, request) > square / 5)
      *asked = 0;
  }
  const int reverses = turned < dead;
  int fits = healthy > significant && smaller(dead, turned) < healthy / 5;
  for (int one = 0; fits && j == t->m && one < j; one++)
    fits = smaller(dead, turned) < smaller(errors[1 + one], errors[1 + suspects + one]);
  const int suspect =
      fits && (*asked > 0 || (moving && dot(t->p, error, error) > healthy && turned < healthy / 20));
  *evidence = suspect ? smaller(*evidence + 1 + (real)reverses / 2, 3 * pace) : 0;
  return *evidence < 3 * pace ? 0 : reverses ? REVERSED : DEAD;
}

static int is_frozen(real *trend, real pace, real stuck, real reading, real innovation, real healthy) {
  const int same = reading == trend[LAST];
  trend[REPEATS] = same ? smaller(trend[REPEATS] + 1, 2 * pace) : 0;
  trend[UNANSWERED] = same ? trend[UNANSWERED] + innovation / pace : 0;
  trend[LAST] = reading;
  if (!same) trend[INHERITED] = healthy;
  return trend[REPEATS] >= 2 * pace && magnitude(trend[UNANSWERED]) > stuck + 2 * root(trend[INHERITED]);
}

static void end_swing(const Tables *t, real *trend, const real *errors, real level) {
  const int suspects = suspects_of(t);
  const real healthy = errors[0], answer = errors[suspects];
  const real age = trend[AGE], peak = trend[PEAK], before = trend[EARLIER_AGE];
  real share = 0, shares = 0;
  for (int j = 0; j < suspects; j++) {
    share = (errors[1 + suspects + j] - 2 * errors[1 + j] + healthy) / 2;
    if (j < t->m) shares += share;
  }
  const int regular = trend[SWINGS] < 2 || magnitude(age - before) <= (real)0.35 * smaller(age, before) + 1;
  if (age < 4 * t->times[PACE] && peak >= (real)0.9 * trend[EARLIER] && regular && healthy > shares / 5) {
    trend[SWINGS] = smaller(trend[SWINGS] + 1, 5);
  } else {
    trend[SWINGS] = trend[FIRST] = 0;
    trend[MOST] = trend[LEAST] = level;
  }
  if (trend[SWINGS] <= 2) trend[FIRST] = larger(trend[FIRST], larger(peak, trend[FORMER]));
  const real along = (answer - healthy + share) / 2;
  const int in_phase = along > 2 * share && along * along > (real)0.95 * answer * share && answer < 400 * share;
  const int to_and_fro = trend[MOST] - trend[LEAST] >= 2 && 2 * trend[LIMITED] > age;
  const int telling = trend[LIMITED] != 0 && (in_phase || (to_and_fro && answer > (real)0.8 * share));
  trend[TELLING] = telling && trend[SWINGS] != 0 ? smaller(trend[TELLING] + 1, 3) : 0;
  trend[EARLIER] = trend[FORMER], trend[FORMER] = peak;
  trend[EARLIER_AGE] = trend[FORMER_AGE], trend[FORMER_AGE] = age;
}

/* `level` is the inputs on their high limit less those on their low, and `limited` says if any is. */
static int oscillates(const Tables *t, real *trend, const real *errors, real swing, real innovation,
                      real level, int limited) {
  const real pace = t->times[PACE];
  trend[AGE] = smaller(trend[AGE] + 1, 4 * pace);
  const real change = innovation - trend[INNOVATION], bend = change - trend[CHANGE];
  trend[SAMPLES] = smaller(trend[SAMPLES] + 1, 10 * pace);
  trend[ROUGHNESS] += (bend * bend / 6 - trend[ROUGHNESS]) / trend[SAMPLES];
  trend[INNOVATION] = innovation, trend[CHANGE] = change;
  const int ends = innovation * innovation > larger(swing * swing, 12 * trend[ROUGHNESS]) &&
                   innovation * trend[SIGN] <= 0;
  trend[LIMITED] += (real)limited;
  trend[MOST] = larger(trend[MOST], level), trend[LEAST] = smaller(trend[LEAST], level);
  if (ends) {
    end_swing(t, trend, errors, level);
    trend[SIGN] = innovation > 0 ? 1 : -1;
    trend[AGE] = trend[PEAK] = trend[LIMITED] = 0;
  }
  if (trend[AGE] >= 4 * pace) {
    trend[SIGN] = 0;
    clear(TREND - PEAK, trend + PEAK);
  }
  trend[PEAK] = larger(trend[PEAK], magnitude(innovation));
  return trend[SWINGS] >= 5 && (trend[FORMER] > 3 * larger(trend[FIRST], swing) || trend[TELLING] >= 3);
}

static int has_cleared(const Tables *t, real *w) {
  const Supervisor *v = &t->supervisor;
  real *fault = w + v->at_fault;
  const int kind = (int)fault[0], i = (int)fault[1];
  if (kind == DEAD || kind == REVERSED) {
    const real *errors = w + v->at_errors, error = smaller(errors[1 + i], errors[1 + suspects_of(t) + i]);
    return error > v->sizes[0] && error > (real)0.7 * errors[0];
  }
  const real *trend = w + v->at_outputs + i * TREND;
  if (kind == FROZEN) return trend[REPEATS] == 0;
  const int was_quiet = fault[2] != 0, quiet = trend[AGE] >= 4 * t->times[PACE];
  fault[2] = (real)quiet;
  return t->falls_back ? was_quiet && !quiet : quiet;
}

/* Run the observers on this sample, and filter the errors of the healthy and the faulty plants.
 * Leaves the share of all the inputs in `spare`. */
static void observe(const Tables *t, real *w, const real *u, const real *measured, real *spare) {
  const Supervisor *v = &t->supervisor;
  const int m = t->m, p = t->p, q = t->q, suspects = suspects_of(t);
  const real quick = smaller(4 / t->times[PACE], 1), slow = 1 / (2 * t->times[PACE]);
  real *innovations = w + v->at_innovations, *smooth = w + v->at_smooth, *errors = w + v->at_errors;
  for (int i = 0; i < m + q + p; i++) {
    const real value = i < m ? u[i] : i < m + q ? measured[p + i - m] : measured[i - m - q];
    const real scaled = (value - v->centre[i]) / v->scale[i];
    if (isnan(value)) continue;
    if (w[v->at_based + i] == 0) w[v->at_baseline + i] = scaled, w[v->at_based + i] = 1;
    w[i] = scaled - w[v->at_baseline + i];
  }
  multiply((m + 1) * p, &v->innovate, w, spare);
  copy((m + 1) * p, spare, innovations);
  for (int i = 0; i < p; i++)
    for (int j = 0; j <= m && isnan(measured[i]); j++) innovations[j * p + i] = 0;
  multiply(v->at_innovations - v->at_observers, &v->observe, w, spare);
  copy(v->at_innovations - v->at_observers, spare, w + v->at_observers);
  for (int i = 0; i < (m + 1) * p; i++) smooth[i] += quick * (innovations[i] - smooth[i]);
  const real healthy = dot(p, smooth, smooth);
  errors[0] += slow * (healthy - errors[0]);
  for (int i = 0; i < p; i++) {
    spare[i] = 0;
    for (int j = 1; j <= m; j++) spare[i] += smooth[j * p + i];
  }
  for (int j = 0; j < suspects; j++) {
    const real *shares = share_of(t, w, spare, j);
    real dead = 0, turned = 0;
    for (int i = 0; i < p; i++) {
      const real share = shares[i], without = smooth[i] + share;
      dead += without * without;
      turned += (without + share) * (without + share);
    }
    errors[1 + j] += slow * (dead - errors[1 + j]);
    errors[1 + suspects + j] += slow * (turned - errors[1 + suspects + j]);
  }
}

/* Say whether the target and the wish have both moved, and keep that move. */
static int take_request(const Tables *t, real *s, real *work) {
  const Supervisor *v = &t->supervisor;
  const int m = t->m, p = t->p;
  real *w = s + t->at_watch, *request = ARRAY(TRIAL), *target = ARRAY(LOW), *wish = ARRAY(HIGH);
  for (int i = 0; i < p; i++) {
    const real unit = 1 / t->scale[m + i];
    target[i] = (ARRAY(ANCHOR)[m + i] - t->origin[m + i]) * unit - w[v->at_target + i];
    wish[i] = (s[t->at_wish + i] - t->origin[m + i]) * unit - w[v->at_wish + i];
    request[i] = clipped(target[i], smaller(wish[i], 0), larger(wish[i], 0));
  }
  const int fresh = w[v->at_based] == 0;
  const int requested = !fresh && dot(p, request, request) > v->sizes[1] * v->sizes[1];
  const real share = fresh || requested ? 1 : 1 / t->times[PACE];
  for (int i = 0; i < p; i++) {
    if (requested) w[v->at_request + i] = request[i];
    w[v->at_target + i] += share * target[i];
    w[v->at_wish + i] += share * wish[i];
  }
  return requested;
}

static void watch(const Tables *t, real *s, const real *measured, real *work) {
  const Supervisor *v = &t->supervisor;
  const int m = t->m, p = t->p;
  const real pace = t->times[PACE], *u = s + t->at_input;
  real *w = s + t->at_watch, *fault = w + v->at_fault, *before = ARRAY(SPARE);
  const int requested = take_request(t, s, work);
  int limited = 0, level = 0, kind = 0, signal = 0;
  real apart = 0;
  for (int i = 0; i < p; i++) {
    const real error = (measured[i] - s[t->at_wish + i]) / t->scale[m + i];
    apart += error * error;
  }
  const int arrived = apart < dot(p, w + v->at_request, w + v->at_request) / 10;
  copy(m, w, before);
  observe(t, w, u, measured, ARRAY(TRIAL));
  for (int j = 0; j < m; j++) {
    const real near = (real)1e-4 * t->scale[j];
    const int side = (u[j] >= s[t->at_high + j] - near) - (u[j] <= s[t->at_low + j] + near);
    limited |= side != 0, level += side;
  }
  for (int j = 0, any_moving = 0; j < suspects_of(t); j++) {
    const int moving = j < m ? magnitude(w[j] - before[j]) > (real)1e-4 : any_moving;
    any_moving |= moving;
    w[v->at_asked + j] = arrived ? 0 : requested && moving ? 8 * pace : larger(w[v->at_asked + j] - 1, 0);
    const int found = judge_actuator(t, w, j, share_of(t, w, ARRAY(TRIAL), j), moving);
    if (found > kind) kind = found, signal = j;
  }
  for (int i = 0; i < p; i++) {
    real *trend = w + v->at_outputs + i * TREND;
    const real innovation = w[v->at_innovations + i];
    const real stuck = v->sizes[2 + p + i], healthy = w[v->at_errors];
    int found = !isnan(measured[i]) && is_frozen(trend, pace, stuck, measured[i], innovation, healthy) ? FROZEN : 0;
    if (oscillates(t, trend, w + v->at_errors, v->sizes[2 + i], innovation, (real)level, limited))
      found = OSCILLATING;
    if (found > kind) kind = found, signal = i;
  }
  if (fault[0] == 0) {
    fault[0] = (real)kind, fault[1] = (real)signal, fault[2] = 0;
  } else if (has_cleared(t, w)) {
    clear(3, fault);
    for (int j = 0; j < suspects_of(t); j++) w[v->at_evidence + j] = 0, w[v->at_asked + j] = 8 * pace;
    for (int i = 0; i < p; i++) w[v->at_outputs + i * TREND + SWINGS] = 0;
  }
}

/* Count the samples on which some unstable mode grows under every input within the limits. */
static void watch_reach(const Tables *t, real *s, real *work) {
  real *growth = ARRAY(TRIAL), *escape = s + t->at_escape;
  int beyond = 0;
  multiply(t->modes, &t->growth, s, growth);
  for (int k = 0; k < t->modes; k++) {
    real least = growth[k], most = growth[k];
    for (int j = 0; j < t->m; j++) {
      const real reach = t->reach[j * t->modes + k];
      if (reach == 0) continue;
      const real one = reach * (s[t->at_low + j] - t->origin[j]);
      const real other = reach * (s[t->at_high + j] - t->origin[j]);
      least += smaller(one, other);
      most += larger(one, other);
    }
    beyond |= least > 0 || most < 0;
  }
  escape[0] = clipped(escape[0] + (beyond ? 1 : -1), 0, t->times[PACE]);
  if (escape[0] == 0 || escape[0] == t->times[PACE]) escape[1] = escape[0] != 0;
}

static void supervise(const Tables *t, real *s, const real *measured, real *work) {
  int lost = 0;
  for (int i = 0; i < t->p + t->q; i++) {
    real *missing = s + t->at_missing + i;
    *missing = isnan(measured[i]) ? smaller(*missing + 1, t->times[TIMEOUT]) : 0;
    lost |= *missing >= t->times[TIMEOUT];
  }
  if (t->supervised) watch(t, s, measured, work);
  if (t->modes) watch_reach(t, s, work);
  const int mismatch = t->supervised && s[t->at_watch + t->supervisor.at_fault] != 0;
  s[t->at_status] = lost ? STATUS_SENSOR_LOST : mismatch ? STATUS_MISMATCH : STATUS_OK;
}
