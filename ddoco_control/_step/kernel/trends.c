/* One output's recent course, as in `_step/supervision/trends.py`, which explains it. */

typedef struct {
  real last_reading, repeats, missed_move, inherited;
} Standstill;

typedef struct {
  real innovation, slope, roughness, age, sign, peak, former_peak, former_age, earlier_age;
  real count, first_peak, samples, samples_high, samples_low, answered, along, expected;
} Swings;

/* Whether some input is on its high limit, and some on its low. */
typedef struct {
  int high, low;
} Sides;

static void take_reading(Standstill *still, real reading, real innovation, real mean_square, real time) {
  if (reading == still->last_reading) {
    still->repeats = smaller(still->repeats + 1, FROZEN_TIME * time);
    still->missed_move += innovation / time;
  } else {
    still->last_reading = reading;
    still->repeats = still->missed_move = 0;
    still->inherited = mean_square;
  }
}

static int is_frozen(const Standstill *still, real least_move, real time) {
  return still->repeats >= FROZEN_TIME * time &&
         magnitude(still->missed_move) > least_move + INHERITED_DEVIATIONS * root(still->inherited);
}

static void add_to_sums(Swings *run, real error, real share, Sides sides) {
  const real answer = error + share;
  run->samples += 1;
  run->samples_high += (real)sides.high;
  run->samples_low += (real)sides.low;
  run->answered += answer * answer;
  run->along += answer * share;
  run->expected += share * share;
}

static void fade_sums(Swings *run, real kept) {
  run->samples *= kept;
  run->samples_high *= kept;
  run->samples_low *= kept;
  run->answered *= kept;
  run->along *= kept;
  run->expected *= kept;
}

static int is_building(const Swings *run) { return ONSET_SWINGS < run->count && run->count < RUN_OF_SWINGS; }

static int is_quiet(const Swings *run, real time) { return run->age >= LONGEST_SWING * time; }

static void end_run(Swings *run) {
  run->count = run->first_peak = 0;
  fade_sums(run, 0);
}

static void note_roughness(Swings *run, real innovation, real time) {
  const real slope = innovation - run->innovation, bend = slope - run->slope;
  run->roughness += (bend * bend / 6 - run->roughness) / (AVERAGING_TIME * time);
  run->innovation = innovation;
  run->slope = slope;
}

static void count_swing(Swings *run, real time) {
  const int even = magnitude(run->age - run->earlier_age) <= UNEVEN * smaller(run->age, run->earlier_age) + 1;
  const int regular = !is_quiet(run, time) && (even || run->count < ONSET_SWINGS);
  const real unexplained = run->answered - 2 * run->along + run->expected;
  if (regular && unexplained > TOLERATED * run->expected) {
    run->count = smaller(run->count + 1, RUN_OF_SWINGS);
  } else {
    end_run(run);
  }
  if (run->count <= ONSET_SWINGS) run->first_peak = larger(run->first_peak, larger(run->peak, run->former_peak));
}

static int is_unstable(const Swings *run, real least_swing) {
  if (run->peak > GROWTH * larger(run->first_peak, least_swing)) return 1;
  const int to_and_fro = smaller(run->samples_high, run->samples_low) > ON_EACH_LIMIT * run->samples;
  if (to_and_fro && (run->answered > FULL_ANSWER * run->expected || run->peak > HUGE_SWING)) return 1;
  const int limited = run->samples_high + run->samples_low > 0;
  const int in_phase = run->along * run->along > IN_PHASE * run->answered * run->expected;
  const int too_strong = in_phase && run->along > LEAST_GAIN * run->expected;
  return limited && too_strong && run->peak > TELLING_SIZE * least_swing;
}

static void begin_swing(Swings *run, real sign) {
  run->former_peak = run->peak;
  run->earlier_age = run->former_age;
  run->former_age = run->age;
  run->age = run->peak = 0;
  run->sign = sign;
  fade_sums(run, SWING_MEMORY);
}

/* Follow the swing, and say whether its end shows an unstable loop. */
static int take_innovation(Swings *run, real innovation, real least_swing, real time) {
  int oscillates = 0;
  note_roughness(run, innovation, time);
  run->age = smaller(run->age + 1, LONGEST_SWING * time);
  const real least_square = larger(least_swing * least_swing, ABOVE_ROUGHNESS * run->roughness);
  if (innovation * innovation > least_square && innovation * run->sign <= 0) {
    count_swing(run, time);
    oscillates = run->count >= RUN_OF_SWINGS && is_unstable(run, least_swing);
    begin_swing(run, innovation > 0 ? 1 : -1);
  }
  if (is_quiet(run, time)) {
    end_run(run);
    run->sign = run->peak = run->former_peak = run->former_age = run->earlier_age = 0;
  }
  run->peak = larger(run->peak, magnitude(innovation));
  return oscillates;
}
