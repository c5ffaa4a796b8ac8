"""The numbers that the NumPy step and the kernel share. C gets each as a macro of its name.

Sizes are in standard deviations of the record. Times are in the plant's dominant time constant.
`setup.py` runs this file, so it imports nothing.
"""

# The step
OVERRULED = 0.05  # an applied input this far from the planned one ends the plan
BIAS_RATE = 0.2  # at which the lasting error of a forecast is learned
FARTHEST = 100.0  # that a price may pull an input, were there no limits
MODE_MARGIN = 0.075  # of an input's range: a plan keeps that in hand to bring a growing mode back
ABSURD = 1e6  # a reading this many times as far out as the last is an instrument's error code
CONFLICT_ROOM = 0.05  # beyond a limit that gives way, so that noise does not squeeze the plan
LONGEST_GAP = 1e6  # samples between two readings, as far as they are counted
MOST_SUMS = 100  # rows of constraints; the plan's tables grow with their square
MOST_HELD = 201  # room for all of those, and for the most inputs that a record may have

# The target
WIDEST = 10.0  # the range that a one-sided limit counts as having
AT_LIMIT = 2e-3  # a target this near a limit is held by it
FLAT = 1e-4  # where the cost has no curvature, this share of the least stands in
FLATTEST = 1e-9  # and at least this share of the greatest
NO_CURVATURE = 1e-6  # and this, if it has none anywhere
UNMOVED = 1e-12  # of a direction's largest scaled move: a signal that moves less is not moved
WELL_POSED = 1e-3  # the least pivot of its curvature over the greatest, for a plain factorisation
NEAR_SETPOINT = 1e-2  # over a shorter way a curve is its tangent
LONGEST_MOVE = 1e4  # of Newton's step
SHORTEST_TESTED = 1e-7  # a shorter step cannot overshoot
HALVINGS = 60
ROOM = 0.75  # for the cost to bend along a step; a quadratic bends by 0.5

# The planner's gains, as the cost's Hessian changes
FRESH = 2.0  # they are kept within this factor
MODEST = 3.0  # and within this one they are made for a Hessian
PART_WAY = 0.6  # that lies this share of the way to the new one

# Supervision
STILL = 1e-4  # an input that moves less is still, and one that is nearer is on its limit
SMOOTHING_TIME = 0.25  # of the innovations
AVERAGING_TIME = 2.0  # of their squares
FAR_OFF = 3.0  # an error that the record's moves do not come near
GROWTH = 3.0  # of a swing or an excursion since its onset, in a loop that is lost

# A faulty actuator
PENDING_TIME = 8.0  # for which a setpoint change is owed an answer
ANSWERED = 0.2  # the share of that change which shows an input to work
ARRIVED = 0.1  # as does a squared error of this share of its square
EXPLAINS = 0.2  # a fault's mean square error over the healthy plant's, for it to be believed
EXPLAINS_CLEARLY = 0.05  # the same with no setpoint change, since a load can look much alike
CONTRADICTED = 0.7  # and for it to be dropped again
EXPLAINS_BETTER = 0.5  # that of a fault in all inputs over that in one, for all to be blamed
PROOF_TIME = 3.0  # for which a fault must explain the readings
REVERSAL_HASTE = 1.5  # a reversed input does harm, so its evidence counts for more

# A frozen reading
FROZEN_TIME = 2.0  # for which it must repeat
INHERITED_DEVIATIONS = 2.0  # the observer may yet be this far behind a load

# An oscillation
ABOVE_ROUGHNESS = 12.0  # times the sensor's present variance, a squared innovation is no noise
LONGEST_SWING = 6.0  # half a period
UNEVEN = 0.35  # of a swing's length, against that a period earlier
RUN_OF_SWINGS = 5
ONSET_SWINGS = 2  # in which a cyclic load sets in
SWING_MEMORY = 0.8  # the share of the sums that outlasts a swing
TOLERATED = 0.2  # a gain that is 45 % off leaves this share of the inputs' mean square effect
ON_EACH_LIMIT = 0.2  # the share of its time that a cycle between the limits spends on each
FULL_ANSWER = 0.8  # of the mean square that the inputs should make
HUGE_SWING = 2.0  # a load that the inputs can cancel makes a smaller one
LEAST_GAIN = 2.0  # over the recorded one, of an output that swings in phase with the input
IN_PHASE = 0.95  # a squared correlation
TELLING_SIZE = 2.5  # times the least swing; a small cyclic load near a limit can look like that

# A runaway
LOST_ERROR = 1.0  # of the prediction, as a root mean square
LOST_TIME = 4.0  # for which the error must be far off
BEYOND_INPUTS = 2.0  # its square over that of the inputs' effect, which a cancelled load makes 1

# A deviation from the setpoint
SWEEPS = 12  # of Gauss-Seidel, for a cost whose weights couple the outputs

# Adaptation. Its times are in the inverse of its own rate.
GAIN_WINDOW = 2.0
CLEAR = 5.0  # the mean square that an input explains, over that which is left
INVITED = 0.8  # the squared correlation of an input's effect with that which the plan asked for
LEAST_PLANNED = 0.05  # and the least ratio of their mean squares
FALLING = 0.4  # of the rate, at which a ratio may fall
SETTLED_TIME = 8.0  # after a start, in which a plant that was not at rest would look changed
STUCK = 0.5  # of the least ratio: an input that does less is stuck, and not weak
RINGING_GAIN = 1.5  # the factor from the present ratio, in a loop that rings by itself
RINGING_SIZE = 0.05  # of its answer, under a higher gain
SWINGING_SIZE = 0.25  # and under a lower one, which a cyclic load can mimic
RINGING_TIME = 6.0  # for which both must last; a load can look like that for less
INSIDE_RANGE = 1.25  # the factor by which a ratio must leave its range's end, to be reported again


def macros(constants: dict[str, object]) -> list[tuple[str, str]]:
    """Return each name here and in `_base/constants.py`, and its value in C."""
    return [
        (name, f"((real){value!r})" if isinstance(value, float) else str(value))
        for name, value in (constants | globals()).items()
        if name.isupper()
    ]
