"""What a step has to tell the user, in words."""

import numpy as np

from .._base.checks import quoted
from .._base.text import named
from .._data.record import duration
from .._design.design import Design
from .._step.state import State
from .._step.stepper import AT_RANGE_END, CANNOT_HOLD, SOLVER_FAILED, STATUS_CHANGED
from .._step.supervision.faults import Fault, MeanSquares
from .._step.supervision.supervisor import MISMATCH, OFF_TARGET, SENSOR_LOST
from .._step.supervision.trends import Swings

_REMEDY = "`relearn` it, or design with `adapt=True`"
_SOLVER_FAILED = (
    "The QP solver failed, so the controller follows its last feasible plan. "
    "`controller.solver_failures` counts these steps."
)
ONCE = {_SOLVER_FAILED}  # it may come at every step, where each other alarm marks a change
_IN_PHASE = 0.3  # a squared correlation
_FAINTEST = 0.03  # of the recorded answer


def alarms(design: Design, s: State, bits: int) -> list[str]:
    messages = []
    if bits & SOLVER_FAILED:
        messages.append(_SOLVER_FAILED)
    if bits & CANNOT_HOLD:
        messages.append(
            f"The limits of {quoted(design.record.input_labels)} cannot hold the plant: from its "
            "present state and load, it runs away under any input within them. Widen the limits, "
            "or bring it back by other means. The status is 'mismatch' once it is far off."
        )
    if bits & AT_RANGE_END:
        ends = np.flatnonzero(s.at_range_end)
        ratios = named([design.record.input_labels[j] for j in ends], s.gain_ratio[ends])
        messages.append(
            f"The gain has reached the end of `adapt`'s range, as a ratio to the record's: "
            f"{ratios}. It is followed no further. Widen the range, or `relearn` the plant."
        )
    told = s.divergence[1] and s.status[0] == MISMATCH and Fault.RUNAWAY in s.fault[:1]
    if bits & STATUS_CHANGED and not told:
        messages.append(status_in_words(design, s))
    return messages


def status_in_words(design: Design, s: State) -> str:
    record = design.record
    fallback = design.settings.fallback
    inputs = record.input_labels
    outputs = record.output_labels
    action = "The input goes to its fallback."
    if fallback is None or isinstance(fallback, str):
        action = (
            "The input is held." if fallback else "The loop runs on, since there is no `fallback`."
        )
    if s.status[0] == SENSOR_LOST:
        silent = zip(outputs + record.disturbance_labels, s.missing >= design.timeouts, strict=True)
        timeout = design.timeouts[np.argmax(s.missing >= design.timeouts)]
        return (
            f"The status is 'sensor lost': {quoted([name for name, lost in silent if lost])} gave "
            f"no reading for {duration(timeout, record)}. Check the sensor. {action}"
        )
    if s.status[0] == OFF_TARGET:
        return f"The status is 'off target': {_off_target(design, s)}. The loop runs on."
    if s.status[0] != MISMATCH or design.detector is None:
        return f"The status is 'ok' again: the readings of {quoted(outputs)} are as expected."
    kind, i, _ = s.fault.astype(int).tolist()
    of_input = kind in (Fault.DEAD, Fault.REVERSED)
    if of_input and (change := _change_of_plant(design, s, i)):
        cause = f"{quoted(outputs)} {change}. The plant has changed: {_REMEDY}"
    elif of_input:
        does, moves = ("does", "moves") if len(outputs) == 1 else ("do", "move")
        way = f"{does} not answer" if kind == Fault.DEAD else f"{moves} the wrong way under"
        cause = f"{quoted(outputs)} {way} " + (
            f"input {inputs[i]!r}. Check its actuator, and the wiring"
            if i < len(inputs)
            else f"inputs {quoted(inputs)}. Check the actuators' supply, and the wiring"
        )
    elif kind == Fault.RUNAWAY:
        cause = (
            f"{quoted(outputs)} runs away from its target. Look for a large upset or a failed "
            "sensor; if there is none, `relearn` the plant"
        )
    elif kind == Fault.FROZEN:
        cause = (
            f"the reading of {outputs[i]!r} stays the same, though it should move. Check for a "
            f"frozen sensor, and the actuator of {quoted(inputs)}"
        )
    else:
        cause = f"{outputs[i]!r} oscillates, and it does not die down. "
        cause += "Unless a cyclic load drives it, the plant has changed: " + _REMEDY
    return f"The status is 'mismatch': {cause}. {action}"


def _off_target(design: Design, s: State) -> str:
    record = design.record
    labels = np.array(record.output_labels)
    if (tolerance := design.settings.tolerance) and s.deviating.max() > tolerance[1] / record.dt:
        off = s.deviating == s.deviating.max()
        return (
            f"the deviation from the setpoint ({named(list(labels[off]), s.deviations[off])}) has "
            f"been beyond `tolerance` for {duration(tolerance[1] / record.dt, record)}"
        )
    times = np.abs(s.stranded)
    return (
        f"{quoted(labels[times == times.max()])} has stayed far from its target for "
        f"{duration(times.max(), record)}, though the inputs have room. Look for a growing load or "
        f"a failed sensor or actuator; if there is none, the plant has changed: {_REMEDY}"
    )


def _change_of_plant(design: Design, s: State, suspect: int) -> str:
    """Say how the outputs do answer an input that looks dead or reversed, if they do."""
    errors = MeanSquares.of(s.mean_squares)
    answer = errors.dead[suspect]
    expected = (errors.turned[suspect] - 2 * answer + errors.healthy) / 2
    along = (errors.turned[suspect] - errors.healthy) / 4
    if along > np.sqrt(_IN_PHASE * answer * max(expected, 0.0)) and along > _FAINTEST * expected:
        return f"answers only about {along / expected:.1g} times as much as in the record"
    swings = [Swings(*row) for row in s.swings.reshape(design.prediction.p, -1)]
    return "swings against its input" * any(one.count > 1 for one in swings)
