/* One output's recent course, as in `_control/supervision/trends.py`, which explains it. */

typedef struct {
  real last_reading, repeats, missed_move, inherited, innovation, slope, roughness, samples;
  real sign, age, peak, limited, former_peak, earlier_peak, former_age, earlier_age;
  real swings, first_peak, telling, highest, lowest;
} Trend;

/* The mean squares of the innovation, of the plant's answer, and of the inputs' shares. */
typedef struct {
  real healthy, answer, share_of_all, sum_of_shares;
} MeanSquares;

/* The inputs on their high limit less those on their low, and whether any is on one. */
typedef struct {
  int level, any;
} Sides;

static void take_reading(Trend *trend, real reading, real innovation, real healthy, real time) {
  if (reading == trend->last_reading) {
    trend->repeats = smaller(trend->repeats + 1, FROZEN_TIME * time);
    trend->missed_move += innovation / time;
  } else {
    trend->last_reading = reading;
    trend->repeats = trend->missed_move = 0;
    trend->inherited = healthy;
  }
}

static int is_frozen(const Trend *trend, real least_move, real time) {
  return trend->repeats >= FROZEN_TIME * time &&
         magnitude(trend->missed_move) > least_move + INHERITED_DEVIATIONS * root(trend->inherited);
}

static void note_roughness(Trend *trend, real innovation, real time) {
  const real slope = innovation - trend->innovation, bend = slope - trend->slope;
  trend->samples = smaller(trend->samples + 1, ROUGHNESS_TIME * time);
  trend->roughness += (bend * bend / 6 - trend->roughness) / trend->samples;
  trend->innovation = innovation;
  trend->slope = slope;
}

static void forget_swings(Trend *trend) {
  trend->sign = trend->peak = trend->limited = 0;
  trend->former_peak = trend->earlier_peak = trend->former_age = trend->earlier_age = 0;
  trend->swings = trend->first_peak = trend->telling = trend->highest = trend->lowest = 0;
}

static int is_regular(const Trend *trend, real time) {
  const real age = trend->age, before = trend->earlier_age;
  const int even = magnitude(age - before) <= UNEVEN * smaller(age, before) + 1;
  const int sustained = age < LONGEST_SWING * time && trend->peak >= SUSTAINED * trend->earlier_peak;
  return sustained && (even || trend->swings < ONSET_SWINGS);
}

static int looks_like_a_limit_cycle(const Trend *trend, const MeanSquares *errors,
                                    real least_swing, real time) {
  const real share = errors->share_of_all, answer = errors->answer;
  const real along = (answer - errors->healthy + share) / 2;
  const int high_gain = along > LEAST_GAIN * share && answer < MOST_GAIN * MOST_GAIN * share;
  const int in_phase = along * along > IN_PHASE * answer * share;
  const int large = trend->peak > TELLING_SIZE * least_swing;
  const int to_and_fro = trend->highest - trend->lowest >= 2 && trend->limited > ON_LIMITS * trend->age;
  const int late = along < OUT_OF_PHASE * root(answer * share);
  const int slow = trend->age > SLOW_SWING * time;
  const int answers = slow ? answer > SLOW_ANSWER * share : late && answer > FULL_ANSWER * share;
  const int too_strong = high_gain && (to_and_fro || (in_phase && large));
  return trend->limited != 0 && (too_strong || (to_and_fro && answers));
}

static void end_swing(Trend *trend, const MeanSquares *errors, Sides sides, real least_swing,
                      real time) {
  if (is_regular(trend, time) && errors->healthy > TOLERATED * errors->sum_of_shares) {
    trend->swings = smaller(trend->swings + 1, RUN_OF_SWINGS);
  } else {
    trend->swings = trend->first_peak = 0;
    trend->highest = trend->lowest = (real)sides.level;
  }
  if (trend->swings <= ONSET_SWINGS)
    trend->first_peak = larger(trend->first_peak, larger(trend->peak, trend->former_peak));
  const int telling = trend->swings != 0 && looks_like_a_limit_cycle(trend, errors, least_swing, time);
  trend->telling = telling ? smaller(trend->telling + 1, TELLING_SWINGS) : 0;
  trend->earlier_peak = trend->former_peak;
  trend->former_peak = trend->peak;
  trend->earlier_age = trend->former_age;
  trend->former_age = trend->age;
}

static void take_innovation(Trend *trend, real innovation, Sides sides, const MeanSquares *errors,
                            real least_swing, real time) {
  note_roughness(trend, innovation, time);
  trend->age = smaller(trend->age + 1, LONGEST_SWING * time);
  trend->limited += (real)sides.any;
  trend->highest = larger(trend->highest, (real)sides.level);
  trend->lowest = smaller(trend->lowest, (real)sides.level);
  const real least_square = larger(least_swing * least_swing, ABOVE_ROUGHNESS * trend->roughness);
  if (innovation * innovation > least_square && innovation * trend->sign <= 0) {
    end_swing(trend, errors, sides, least_swing, time);
    trend->sign = innovation > 0 ? 1 : -1;
    trend->age = trend->peak = trend->limited = 0;
  }
  if (trend->age >= LONGEST_SWING * time) forget_swings(trend);
  trend->peak = larger(trend->peak, magnitude(innovation));
}

static int oscillates(const Trend *trend, real least_swing) {
  const int grown = trend->former_peak > GROWTH * larger(trend->first_peak, least_swing);
  return trend->swings >= RUN_OF_SWINGS && (grown || trend->telling >= TELLING_SWINGS);
}
