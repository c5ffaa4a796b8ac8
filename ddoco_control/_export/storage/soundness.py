"""What a file holds is checked as a user's arguments are, before anything runs on it."""

import numpy as np

from ..._checks import MAX_HANKEL_ROWS, RUNAWAY, Array, number, whole_number
from ..._control.design.design import Design, FeedbackGains, Settings
from ..._control.limits import Bounds, Limits, Side, bounds_of, confidence_of, ranks_of
from ..._control.running.alarms import STATUSES
from ..._control.running.history import LENGTH
from ..._control.running.schedule import GainSchedule, Schedule
from ..._control.state import State
from ..._control.supervision.supervisor import Fault
from ..._identify.identification import Identification
from ..._identify.variation.search import MOST_POINTS


def check_shape(name: str, array: Array, shape: tuple[int, ...], *, finite: bool = True) -> None:
    if np.shape(array) != shape:
        raise ValueError(f"its {name} has shape {np.shape(array)}, and not {shape}")
    if np.asarray(array).dtype.kind not in "fib" or (
        finite and not (np.abs(array) < RUNAWAY).all()
    ):
        raise ValueError(f"its {name} is not finite")


def check_design(identified: Identification, settings: Settings, gains: FeedbackGains) -> None:
    _check_model(identified)
    _check_settings(identified, settings)
    model = identified.model
    states = len(model.dynamics.A)
    if gains.prestabilizing is not None:
        check_shape("prestabilizing gain", gains.prestabilizing, (model.m, states))
    if gains.tuning:
        check_shape("regulator", gains.tuning.regulator, (model.m, states))
        check_shape("observer", gains.tuning.observer, (model.order + model.p, model.p))
        if gains.tuning.offset_free is not None:
            check_shape("load model", gains.tuning.offset_free, (model.p,))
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


def _check_settings(identified: Identification, settings: Settings) -> None:
    m = identified.model.m
    whole_number(settings.order, "order", 0)
    horizons = settings.horizon, settings.longest_horizon or 1
    if max(whole_number(one, "horizon") for one in horizons) > MAX_HANKEL_ROWS:
        raise ValueError("its horizon is absurdly long")
    whole_number(settings.blocked_after or 0, "blocked_after", 0)
    number(settings.feedback, "feedback", most=1.0, zero_allowed=True)
    confidence_of(Limits(confidence=settings.confidence))
    ranks_of(Limits(ranks=settings.ranks), identified.records[0].output_labels)
    if settings.manual is not None:
        check_shape("manual inputs", np.where(np.isnan(settings.manual), 0, settings.manual), (m,))
    if settings.step_size is not None:
        number(settings.step_size, "step_size")
    if settings.sensor_timeout is not None:
        whole_number(settings.sensor_timeout, "sensor_timeout")
    if isinstance(settings.fallback, np.ndarray):
        check_shape("fallback", settings.fallback, (m,))
    if settings.move_weight is not None:
        check_shape("move weight", settings.move_weight, (m, m))
    for matrix in settings.stabilizer or ():
        check_shape("stabilizer", matrix, matrix.shape)
    if not set(settings.controlled or ()) <= set(identified.records[0].output_labels):
        raise ValueError("its controlled outputs are not among its record's")
    if settings.bounds:
        _check_bounds(identified, settings.bounds)


def _check_bounds(identified: Identification, bounds: Bounds) -> None:
    model = identified.model
    record = identified.records[0]
    sizes = (model.m + model.p, model.m + model.p, model.m)
    for limits, size in zip(bounds, sizes, strict=True):
        check_shape("limits", limits, (size,), finite=False)
    bounds_of(bounds.as_limits(), record.input_labels, record.output_labels)


def check_state(design: Design, state: State, history: Array) -> None:
    layout = design.equations.layout
    prediction = design.prediction
    signals = len(prediction.scale)
    s = layout.split(state.vector)
    check_shape("state", state.vector[: layout.spans.low.start], (layout.spans.low.start,))
    check_shape("Hessian", state.hessian, (signals, signals))
    row = len(design.identified.model.scale)
    check_shape("history", history, (min(len(history), LENGTH), row), finite=False)
    stated = design.bounds or Bounds.none(prediction.m, prediction.p)
    if not all(map(np.allclose, stated, (s.low, s.high, s.rates))):
        raise ValueError("its state has other limits than its design")
    if (
        s.one[0] != 1
        or not set(s.active) <= set(range(2 * Side.RATE))
        or s.status[0] not in range(len(STATUSES))
    ):
        raise ValueError("its state is out of range")
    if design.supervisor:
        kind, signal, _ = s.watch[design.supervisor.spans.fault]
        of_input = kind in (Fault.DEAD, Fault.REVERSED)
        count = design.supervisor.suspects if of_input else prediction.p
        if kind not in list(Fault) or (kind and signal not in range(count)):
            raise ValueError("its supervisor's state is out of range")


def check_schedule(bank: GainSchedule, schedule: Schedule) -> None:
    _check_model(bank.identified)
    check_shape("schedule", schedule.points, (len(bank.snapshots),))
    record = bank.identified.records[0]
    readings = range(len(record.outputs) + len(record.disturbances))
    rises = len(schedule.points) and (np.diff(schedule.points) > 0).all()
    if not rises or type(schedule.reading) is not int or schedule.reading not in readings:
        raise ValueError("its schedule is out of range")
    kinds = {(one.design.solver, str(one.design.bounds)) for one in bank.snapshots}
    if len(kinds) > 1 or len(bank.snapshots) > MOST_POINTS:
        raise ValueError("its designs do not belong together")
