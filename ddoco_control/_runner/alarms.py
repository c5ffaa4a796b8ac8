"""What a step has to tell the user, in words."""

from .._base.checks import quoted
from .._data.record import duration
from .._design.design import Design
from .._step.state import State
from .._step.stepper import CANNOT_HOLD, SOLVER_FAILED, STATUS_CHANGED
from .._step.supervision.faults import Fault
from .._step.supervision.supervisor import MISMATCH, SENSOR_LOST


def alarms(design: Design, s: State, bits: int) -> list[str]:
    messages = []
    if bits & SOLVER_FAILED:
        messages.append(
            "The QP solver failed, so the controller follows its last feasible plan. "
            "`controller.solver_failures` counts these steps."
        )
    if bits & CANNOT_HOLD:
        messages.append(
            f"The limits of {quoted(design.record.input_labels)} cannot hold the plant: from its "
            "present state and load, it runs away under any input within them. Widen the limits, "
            "or bring it back by other means. The status is 'mismatch' once it is far off."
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
        silent = zip(
            outputs + record.disturbance_labels, s.missing >= design.sensor_timeout, strict=True
        )
        return (
            f"The status is 'sensor lost': {quoted([name for name, lost in silent if lost])} gave "
            f"no reading for {duration(design.sensor_timeout, record)}. Check the sensor. {action}"
        )
    if s.status[0] != MISMATCH or design.detector is None:
        return f"The status is 'ok' again: the readings of {quoted(outputs)} are as expected."
    kind, i, _ = s.fault.astype(int).tolist()
    if kind in (Fault.DEAD, Fault.REVERSED):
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
        cause += "Unless a cyclic load drives it, the plant has changed: `relearn` it"
    return f"The status is 'mismatch': {cause}. {action}"
