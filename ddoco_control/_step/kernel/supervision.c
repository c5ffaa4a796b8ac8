/* The supervisor, as in `_step/supervision`, which explains it. */

enum { STATUS_OK, STATUS_SENSOR_LOST, STATUS_MISMATCH, STATUS_OFF_TARGET };
enum { NO_FAULT, DEAD, REVERSED, FROZEN, OSCILLATING, RUNS_AWAY };
enum { SIGNIFICANT, LEAST_CHANGE, LEAST_SWINGS };

static int calls_for_fallback(real status) { return status == STATUS_SENSOR_LOST || status == STATUS_MISMATCH; }

static int suspects_of(const Tables *t) { return t->m + (t->m > 1); }

static Standstill *standstill_of(const Tables *t, real *s, int output) {
  return (Standstill *)(s + t->at_standstills) + output;
}

static Swings *swings_of(const Tables *t, real *s, int output) {
  return (Swings *)(s + t->at_swings) + output;
}

/* `together` is the share of all the inputs. */
static const real *share_of(const Tables *t, const real *s, const real *together, int j) {
  return j < t->m ? s + t->at_smoothed + (j + 1) * t->p : together;
}

/* The mean square error of the plant with suspect j dead or reversed, whichever is less. */
static real faulty_error(const Tables *t, const real *s, int j) {
  const real *errors = s + t->at_mean_squares;
  return smaller(errors[1 + j], errors[1 + suspects_of(t) + j]);
}

static int has_answered(const Tables *t, const real *s, const real *share, real wanted) {
  const real *error = s + t->at_smoothed, *change = s + t->at_setpoint_change;
  return dot(t->p, error, change) + dot(t->p, share, change) > ANSWERED * wanted;
}

static int likeliest_suspect(const Tables *t, const real *s) {
  const int all = suspects_of(t) - 1;
  int j = 0;
  for (int other = 1; other < t->m; other++)
    if (faulty_error(t, s, other) < faulty_error(t, s, j)) j = other;
  return faulty_error(t, s, all) < EXPLAINS_BETTER * faulty_error(t, s, j) ? all : j;
}

static int judge_actuator(const Tables *t, real *s, int j, int moving, int far_off) {
  const FaultDetector *v = &t->detector;
  const real *errors = s + t->at_mean_squares, *error = s + t->at_smoothed;
  const real healthy = errors[0], proof = PROOF_TIME * t->times[DOMINANT_TIME];
  real *evidence = s + t->at_evidence;
  const real turned = errors[1 + suspects_of(t) + j];
  const int reverses = turned < errors[1 + j];
  const int explains = healthy > larger(v->sizes[SIGNIFICANT], faulty_error(t, s, j) / EXPLAINS);
  const int leaves = far_off || (moving && dot(t->p, error, error) > healthy);
  const int drives_off = leaves && turned < EXPLAINS_CLEARLY * healthy;
  if (!(explains && (s[t->at_pending + j] > 0 || drives_off))) {
    *evidence = 0;
    return NO_FAULT;
  }
  *evidence = smaller(*evidence + (reverses ? REVERSAL_HASTE : 1), proof);
  return *evidence < proof ? NO_FAULT : reverses ? REVERSED : DEAD;
}

static int judge_output(const Tables *t, real *s, int i, real reading, real share, Sides sides) {
  const FaultDetector *v = &t->detector;
  const real *least = v->sizes + LEAST_SWINGS, time = t->times[DOMINANT_TIME];
  const real innovation = s[t->at_innovations + i];
  Standstill *still = standstill_of(t, s, i);
  if (!isnan(reading)) take_reading(still, reading, innovation, s[t->at_mean_squares], time);
  add_to_sums(swings_of(t, s, i), s[t->at_smoothed + i], share, sides);
  if (take_innovation(swings_of(t, s, i), innovation, least[i], time)) return OSCILLATING;
  return !isnan(reading) && is_frozen(still, least[t->p + i], time) ? FROZEN : NO_FAULT;
}

static int runs_away(const Tables *t, real *s, real distance, real wanted, Sides sides) {
  const real *errors = s + t->at_mean_squares, longest = LOST_TIME * t->times[DOMINANT_TIME];
  real *time_far_off = s + t->at_excursion, *time_beyond = time_far_off + 1, *onset = time_far_off + 2;
  if (errors[0] <= LOST_ERROR * LOST_ERROR) {
    *time_far_off = *time_beyond = *onset = 0;
    return 0;
  }
  const int suspects = suspects_of(t), far_off = distance > FAR_OFF * FAR_OFF;
  const real expected = (errors[2 * suspects] - 2 * errors[suspects] + errors[0]) / 2;
  const int unexplained = errors[0] > BEYOND_INPUTS * expected;
  *time_far_off = smaller(*time_far_off + (real)far_off, longest);
  *time_beyond = unexplained ? smaller(*time_beyond + (real)(far_off && (sides.high || sides.low)), longest) : 0;
  *onset = larger(*time_far_off < longest ? distance : wanted, *onset);
  for (int i = 0; i < t->p; i++)
    if (is_building(swings_of(t, s, i))) return 0;
  return *time_beyond >= longest || distance > GROWTH * GROWTH * *onset;
}

static int has_cleared(const Tables *t, real *s, int far_off) {
  const FaultDetector *v = &t->detector;
  real *fault = s + t->at_fault;
  if (fault[0] == (real)RUNS_AWAY) return !far_off && s[t->at_mean_squares] < LOST_ERROR * LOST_ERROR / 4;
  const int of_input = fault[0] == (real)DEAD || fault[0] == (real)REVERSED;
  /* The state may come from a file, so its index is not trusted. */
  const int signal = (int)clipped(fault[1], 0, (real)((of_input ? suspects_of(t) : t->p) - 1));
  if (of_input) {
    const real faulty = faulty_error(t, s, signal);
    return faulty > v->sizes[SIGNIFICANT] && faulty > CONTRADICTED * s[t->at_mean_squares];
  }
  if (fault[0] == (real)FROZEN) return standstill_of(t, s, signal)->repeats == 0;
  const int was_quiet = fault[2] != 0, quiet = is_quiet(swings_of(t, s, signal), t->times[DOMINANT_TIME]);
  fault[2] = (real)quiet;
  return t->falls_back ? was_quiet && !quiet : quiet;
}

static void start_afresh(const Tables *t, real *s) {
  clear(3, s + t->at_fault);
  clear(3, s + t->at_excursion);
  s[t->at_evidence] = 0;
  for (int j = 0; j < suspects_of(t); j++) s[t->at_pending + j] = PENDING_TIME * t->times[DOMINANT_TIME];
  for (int i = 0; i < t->p; i++) end_run(swings_of(t, s, i));
}

/* Run the observers on this sample, and filter the errors of the healthy and the faulty plants.
 * Leaves the share of all the inputs in `spare`. */
static void observe(const Tables *t, real *s, const real *measured, real *u, real *spare) {
  const int m = t->m, p = t->p, suspects = suspects_of(t);
  const real slow = 1 / (AVERAGING_TIME * t->times[DOMINANT_TIME]);
  real *smooth = s + t->at_smoothed, *errors = s + t->at_mean_squares;
  for (int j = 0; j < m; j++) u[j] = linearised(t, j, s[t->at_input + j]);
  run_observers(t, &t->detector.observers, s, u, measured, s + t->at_observed, spare);
  const real healthy = dot(p, smooth, smooth);
  errors[0] += slow * (healthy - errors[0]);
  for (int i = 0; i < p; i++) {
    spare[i] = 0;
    for (int j = 1; j <= m; j++) spare[i] += smooth[j * p + i];
  }
  for (int j = 0; j < suspects; j++) {
    const real *shares = share_of(t, s, spare, j);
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

/* An output's target, were there no limits on the inputs. */
static real unlimited_target(const Tables *t, const real *s, int output) {
  const int i = t->m + output;
  return clipped(s[t->at_unlimited_target + output], linearised(t, i, s[t->at_low + i]), linearised(t, i, s[t->at_high + i]));
}

/* Say whether the target and the unlimited one have both moved, and keep that change. */
static int note_setpoint_change(const Tables *t, real *s, real *work) {
  const FaultDetector *v = &t->detector;
  const int m = t->m, p = t->p;
  real *change = ARRAY(TRIAL), *move = ARRAY(LOW), *unlimited_move = ARRAY(HIGH);
  for (int i = 0; i < p; i++) {
    const real unit = 1 / t->scale[m + i], origin = t->origin[m + i];
    move[i] = (ARRAY(Z_HAT)[m + i] - origin) * unit - s[t->at_filtered_target + i];
    unlimited_move[i] = (unlimited_target(t, s, i) - origin) * unit - s[t->at_filtered_unlimited + i];
    change[i] = clipped(move[i], smaller(unlimited_move[i], 0), larger(unlimited_move[i], 0));
  }
  const int first = s[t->at_has_baseline] == 0;
  const int changed = !first && dot(p, change, change) > v->sizes[LEAST_CHANGE] * v->sizes[LEAST_CHANGE];
  const real rate = first || changed ? 1 : 1 / t->times[DOMINANT_TIME];
  for (int i = 0; i < p; i++) {
    if (changed) s[t->at_setpoint_change + i] = change[i];
    s[t->at_filtered_target + i] += rate * move[i];
    s[t->at_filtered_unlimited + i] += rate * unlimited_move[i];
  }
  return changed;
}

static real squared_error(const Tables *t, const real *s, const real *measured) {
  real distance = 0;
  for (int i = 0; i < t->p; i++) {
    const real error = (measured[i] - unlimited_target(t, s, i)) / t->scale[t->m + i];
    distance += error * error;
  }
  return distance;
}

static Sides sides_of(const Tables *t, const real *s) {
  Sides sides = {0, 0};
  for (int j = 0; j < t->m; j++) {
    const real u = s[t->at_input + j], near = STILL * t->scale[j];
    const int side = (u >= s[t->at_high + j] - near) - (u <= s[t->at_low + j] + near);
    if (levels_of(t, j)) continue;
    sides.high |= side > 0;
    sides.low |= side < 0;
  }
  return sides;
}

static void watch(const Tables *t, real *s, const real *measured, real *work) {
  real *fault = s + t->at_fault, *before = ARRAY(SPARE), *together = ARRAY(TRIAL);
  const int changed = note_setpoint_change(t, s, work);
  const real distance = squared_error(t, s, measured), wanted = dot(t->p, s + t->at_setpoint_change, s + t->at_setpoint_change);
  const int arrived = distance < ARRIVED * wanted, far_off = distance > FAR_OFF * FAR_OFF;
  copy(t->m, s + t->at_observed, before);
  observe(t, s, measured, ARRAY(LOW), together);

  int kind = NO_FAULT, signal = likeliest_suspect(t, s);
  for (int j = 0, any_moving = 0; j < suspects_of(t); j++) {
    const int moving = j < t->m ? magnitude(s[t->at_observed + j] - before[j]) > STILL : any_moving;
    real *pending = s + t->at_pending + j;
    any_moving |= moving;
    *pending = changed && moving ? PENDING_TIME * t->times[DOMINANT_TIME] : larger(*pending - 1, 0);
    if (*pending > 0 && (arrived || has_answered(t, s, share_of(t, s, together, j), wanted))) *pending = 0;
    if (j == signal) kind = judge_actuator(t, s, j, moving, far_off);
  }
  const Sides sides = sides_of(t, s);
  for (int i = 0; i < t->p; i++) {
    const int found = judge_output(t, s, i, measured[i], together[i], sides);
    if (found > kind) kind = found, signal = i;
  }
  const int diverges = s[t->at_divergence + 1] != 0;
  if (runs_away(t, s, distance, wanted, sides) || (far_off && diverges)) kind = RUNS_AWAY, signal = 0;

  if (fault[0] != 0) {
    if (has_cleared(t, s, far_off)) start_afresh(t, s);
  } else if (kind) {
    fault[0] = (real)kind, fault[1] = (real)signal, fault[2] = 0;
  }
}

/* What the inputs can add to an unstable mode, if they keep `margin` of their range in hand. */
static Range pushes(const Tables *t, const real *s, const Outlook *outlook, int mode, real margin) {
  Range sum = {0, 0};
  for (int j = 0; j < t->m; j++) {
    const real reach = t->reach[j * t->modes + mode];
    if (reach == 0) continue;
    const Range stated = stated_limits(t, s, outlook, j, 0);
    const real low = linearised(t, j, stated.low), high = linearised(t, j, stated.high);
    const real inset = margin * smaller(high - low, WIDEST * t->scale[j]);
    const real one = reach * (low + inset - t->origin[j]), other = reach * (high - inset - t->origin[j]);
    sum.low += smaller(one, other);
    sum.high += larger(one, other);
  }
  return sum;
}

/* Count the samples on which some unstable mode grows under every input within the limits. */
static void watch_divergence(const Tables *t, real *s, real *work) {
  real *growth = ARRAY(TRIAL), *divergence = s + t->at_divergence;
  int beyond = 0, in_manual = 1;
  multiply(t->modes, &t->growth, s, growth);
  for (int k = 0; k < t->modes; k++) {
    const Range push = pushes(t, s, 0, k, 0);
    beyond |= growth[k] + push.low > 0 || growth[k] + push.high < 0;
    in_manual &= push.low == push.high;
  }
  divergence[0] = clipped(divergence[0] + (beyond && !in_manual ? 1 : -1), 0, t->times[DOMINANT_TIME]);
  if (divergence[0] == 0 || divergence[0] == t->times[DOMINANT_TIME]) divergence[1] = divergence[0] != 0;
}

/* After the readings, `take_readings` marks those that are only an analyser's last again. */
static int is_repeat(const Tables *t, int i, const real *measured) {
  return WITH_SLOW_SENSORS && t->slow && i < t->p && measured[t->p + t->q + i] != 0;
}

static int has_lost_a_sensor(const Tables *t, real *s, const real *measured) {
  int lost = 0;
  for (int i = 0; i < t->p + t->q; i++) {
    real *missing = s + t->at_missing + i;
    *missing = isnan(measured[i]) && !is_repeat(t, i, measured) ? smaller(*missing + 1, t->times[TIMEOUTS + i]) : 0;
    lost |= *missing >= t->times[TIMEOUTS + i];
  }
  return lost;
}

STAGE void supervise(const Tables *t, real *s, const real *measured, real *work) {
  const int lost = has_lost_a_sensor(t, s, measured);
  if (t->supervised) watch(t, s, measured, work);
  if (t->modes) watch_divergence(t, s, work);
  const int mismatch = t->supervised && s[t->at_fault] != 0;
  s[t->at_status] = lost ? STATUS_SENSOR_LOST : mismatch ? STATUS_MISMATCH : STATUS_OK;
}
