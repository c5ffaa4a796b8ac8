"""What a file holds is checked as a user's arguments are, before anything runs on it."""

import numpy as np

from ..._base.checks import MAX_HANKEL_ROWS, RUNAWAY, Array, number
from ..._base.constants import KNOTS
from ..._design.design import Design, FeedbackGains
from ..._design.options import Settings
from ..._model.identification import Identification
from ..._model.model import MOST_POINTS
from ..._runner.snapshot import Snapshot
from ..._runner.starting import blank
from ..._step.bounds import Side
from ..._step.state import Role, State, names_of
from ..._step.stepper import HISTORY_LENGTH
from ..._step.supervision.faults import Fault
from ..._step.supervision.supervisor import STATUSES


def check_shape(name: str, array: Array, shape: tuple[int, ...], *, finite: bool = True) -> None:
    if np.shape(array) != shape:
        raise ValueError(f"its {name} has shape {np.shape(array)}, and not {shape}")
    if np.asarray(array).dtype.kind not in "fib" or (
        finite and not (np.abs(array) < RUNAWAY).all()
    ):
        raise ValueError(f"its {name} is not finite")


def check_design(identified: Identification, settings: Settings, gains: FeedbackGains) -> None:
    _check_model(identified)
    needed = settings.horizon, settings.feedback, settings.replan, settings.chosen
    if any(value is None for value in needed):
        raise ValueError("a setting is missing")
    if max(settings.horizon, settings.longest_horizon or 1) > MAX_HANKEL_ROWS:
        raise ValueError("its horizon is absurdly long")
    model = identified.model
    states = len(model.dynamics.A)
    if gains.prestabilizing is not None:
        check_shape("prestabilizing gain", gains.prestabilizing, (model.m, states))
    if gains.tuning:
        check_shape("regulator", gains.tuning.regulator, (model.m, states))
        check_shape("observer", gains.tuning.observer, (model.order + model.p, model.p))
        if gains.tuning.offset_free is not None:
            check_shape("load model", gains.tuning.offset_free, (model.p,))
        if gains.tuning.reading_weights is not None:
            check_shape("weights of the readings", gains.tuning.reading_weights, (model.p,))
        number(gains.tuning.target_rate, "target_rate", most=1.0)
        number(gains.tuning.response_time, "response_time")
    for bandwidth in gains.bandwidths or ():
        check_shape("input floors", bandwidth.floors, (model.m, model.p))
        check_shape("setpoint times", bandwidth.times, (model.p,))
        number(bandwidth.share, "share")
        number(bandwidth.settling, "settling", zero_allowed=True)


def _check_model(identified: Identification) -> None:
    model = identified.model
    record = identified.records[0]
    signals = len(record.inputs) + len(record.disturbances) + len(record.outputs)
    check_shape("operating point", model.centre, (signals,))
    check_shape("scale", model.scale, (signals,))
    check_shape("sensor noise", identified.statistics.sensor_noise, (len(record.outputs),))
    check_shape("dead time", identified.statistics.delay, (len(record.outputs), model.q))
    lags = model.plant.lags
    if (model.scale <= 0).any() or lags.min(initial=0) < 0 or lags.max(initial=0) > MAX_HANKEL_ROWS:
        raise ValueError("its model's scales or dead times are out of range")


def sound_state(design: Design, parts: dict[str, Array]) -> State:
    """Return the state with the saved parts. One that is newer than the file starts afresh."""
    state = blank(design)
    for name, part in parts.items():
        own = getattr(state, name)
        is_limit = name in names_of(Role.LIMIT)
        check_shape(f"state's {name}", part, own.shape, finite=not is_limit)
        if is_limit and not np.allclose(own, part):
            raise ValueError("its state has other limits than its design")
    state = state._replace(**parts)
    sides = range(2 * Side.RATE)
    if (
        state.one[0] != 1
        or set(state.active) - set(sides)
        or state.status[0] not in range(len(STATUSES))
    ):
        raise ValueError("its state is out of range")
    if (ranges := design.settings.adapt) is not None:
        slopes = state.curves.reshape(-1, 3, KNOTS)[:, 2]
        if (state.gain_ratio != state.gain_ratio.clip(*ranges)).any() or (slopes <= 0).any():
            raise ValueError("its gains are out of range")
    for own in design.levels:
        if state.level[own.input] not in range(-1, len(own.low)):
            raise ValueError("its levels are out of range")
    if design.detector:
        kind, signal, _ = state.fault
        count = len(state.pending if kind in (Fault.DEAD, Fault.REVERSED) else state.noise)
        if kind not in list(Fault) or (kind and signal not in range(count)):
            raise ValueError("its fault detector's state is out of range")
    return state


def check_controller(snapshot: Snapshot) -> None:
    identified, (reading, points), designs, _, history = snapshot
    _check_model(identified)
    model = identified.model
    rows = min(len(history), HISTORY_LENGTH)
    check_shape("history", history, (rows, len(model.scale)), finite=False)
    check_shape("schedule", points, (len(designs),))
    readings = range(len(model.scale) - model.m)
    known = type(reading) is int and reading in readings or reading is None and len(designs) == 1
    if not (known and len(points) and (np.diff(points) > 0).all()):
        raise ValueError("its schedule is out of range")
    if len({(one.solver, str(one.bounds)) for one in designs}) > 1 or len(designs) > MOST_POINTS:
        raise ValueError("its designs do not belong together")
