"""Any plant and any controllers as linear systems with one period and one timing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag, null_space

from .._base.checks import Array, quoted
from .._behavior.behavior import Behavior
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._data.systems import check_finite, check_period, is_continuous
from .._design.defaults import LEAST_NOISE
from .._design.limits import Limits
from .._model.dynamics import Dynamics
from .loop import linear_plant

_FINENESS = 0.05  # radians of the fastest pole in a sample, where the whole loop is continuous
_UNMOVED = 0.02  # of the others' steady response: a rod's fitted angle does not rest quite at zero
_MOST_STIFFNESS = 1e3  # a pole so much faster than the slowest hardly shows in the errors


class Bench(NamedTuple):
    """The plant, in deviations in the user's units, and how the controllers meet it."""

    plant: Dynamics
    dt: float | bool
    continuous: bool  # whether it stands for a loop with no sampling
    inputs: list[str]
    outputs: list[str]
    noise: Array  # of each sensor
    input_spread: Array | None  # in the record, if the plant is a recorded one
    time_unit: str | None = None


def setpoint_steps(bench: Bench) -> tuple[list[int], Array]:
    """Return the outputs whose setpoints are stepped, and all the setpoints after each step.

    With more outputs than inputs they are the first that the inputs can hold, and the others go
    where they must then rest.
    """
    A, B, C, D = bench.plant
    m = len(bench.inputs)
    p = len(C)
    if p <= m:
        return list(range(p)), np.eye(p)
    signals = np.hstack([C, D[:, :m]])
    at_rest = signals @ null_space(np.hstack([A - np.eye(len(A)), B[:, :m]]), 1e-12)
    relative = at_rest / (np.linalg.norm(signals, axis=1, keepdims=True) + 1e-300)
    least = _UNMOVED * np.abs(relative).max()
    held: list[int] = []
    for i in range(p):
        if len(held) < min(np.linalg.matrix_rank(relative[[*held, i]], least), m):
            held.append(i)
    return held, at_rest @ np.linalg.pinv(at_rest[held])


def bench_for(plant: Any, controllers: Mapping[str, Any], cost: Cost | None) -> Bench:
    if isinstance(plant, Behavior):
        limits = [one.limits for one in controllers.values() if hasattr(one, "manifold")]
        return _recorded(plant, cost, limits[0] if limits else None)
    if not isinstance(plant, control.InputOutputSystem):
        raise ValueError(
            "The arguments are (plant, controllers): the plant must be a Behavior or a "
            f"python-control system, not a {type(plant).__name__}."
        )
    periods = [_period(one) for one in (plant, *controllers.values())]
    stated = [dt for dt in periods if dt is not None]
    continuous = not stated and isinstance(plant, control.LTI)
    dt = next((dt for dt in stated if dt is not True), True)
    if continuous:
        dt = _fine_period([plant, *controllers.values()])
        plant = control.ss(plant).sample(dt, method="tustin")
    plant = linear_plant(plant, dt)
    m = min(_input_count(one) for one in controllers.values())
    dynamics = Dynamics(*control.ssdata(plant))
    noise = np.ones(plant.noutputs)
    return Bench(dynamics, dt, continuous, plant.input_labels[:m], plant.output_labels, noise, None)


def _recorded(behavior: Behavior, cost: Cost | None, limits: Limits | None) -> Bench:
    """With curves, the plant is that at the cost's best steady state."""
    records, model, statistics, _ = behavior.identification
    m = model.m
    dynamics = model.unscaled_dynamics()
    if cost is not None and model.curves:
        slopes = model.curves.of(model.z).slopes(
            np.concatenate(behavior.manifold.optimum(cost, limits=limits))
        )
        of_inputs = np.pad(slopes[:m], (0, model.q - m), constant_values=1.0)
        dynamics = dynamics.in_units(1 / of_inputs, 1 / slopes[m:])
    noise = np.maximum(statistics.sensor_noise, LEAST_NOISE) * model.scale[model.q :]
    record = records[0]
    labels = (record.input_labels, record.output_labels)
    return Bench(dynamics, record.dt, False, *labels, noise, model.scale[:m], record.time_unit)


def _period(system: Any) -> float | bool | None:
    if isinstance(system, control.InputOutputSystem):
        return None if is_continuous(system) or system.dt is None else system.dt
    return system.behavior.records[0].dt if hasattr(system, "behavior") else system.dt


def _input_count(controller: Any) -> int:
    return controller.noutputs if isinstance(controller, control.LTI) else len(controller.input)


def _fine_period(systems: list[Any]) -> float:
    """Tustin's rule keeps a loop's margins as they are, so only the errors need a fine period."""
    plant, *controllers = (_proper(one, "A system") for one in systems)
    p, m = plant.D.shape
    fitting = [one for one in controllers if one.noutputs == m and one.ninputs in (p, 2 * p)]
    signs = [np.eye(p) if one.ninputs == p else np.eye(2 * p, p, -p) * -1 for one in fitting]
    loops = [control.feedback(plant * one, sign) for one, sign in zip(fitting, signs, strict=True)]
    speeds = np.abs(np.concatenate([one.poles() for one in loops or [plant]]))
    speeds = speeds[speeds > 1e-9 * speeds.max(initial=0.0)]
    if not len(speeds):
        return 1.0
    return float(_FINENESS / min(speeds.max(), _MOST_STIFFNESS * speeds.min()))


def _proper(system: Any, name: str) -> control.StateSpace:
    check_finite(system, name)
    try:
        return control.ss(system)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} has no state-space form ({error}). Give a derivative a filter, and linearise "
            "what is not linear."
        ) from None


def check_controllers(controllers: Any) -> None:
    if not isinstance(controllers, Mapping) or not controllers:
        raise ValueError('`controllers` must map names to controllers, as {"ours": controller}.')
    for name, one in controllers.items():
        if not (
            isinstance(one, control.LTI) or hasattr(one, "to_statespace") and hasattr(one, "step")
        ):
            raise ValueError(
                f"{name!r} is a {type(one).__name__}. Give a controller of this package, or a "
                "linear python-control system from the error r - y, or from (r, y), to u."
            )


def linear_rival(name: str, controller: Any, bench: Bench, cost: Cost | None) -> Dynamics:
    """Return a controller from (y, r) to u. One with no setpoint has y alone."""
    p = len(bench.outputs)
    if (dt := _period(controller)) is not None:
        check_period(dt, bench.dt, f"Controller {name!r}")
    if isinstance(controller, control.LTI):
        system = _proper(controller, f"Controller {name!r}")
        outputs = system.ninputs // 2 if system.ninputs == 2 * p else system.ninputs
        sizes = system.noutputs, outputs
        y, r = np.split(np.eye(2 * outputs), 2)
        fed = np.vstack([r, y]) if system.ninputs > outputs else r - y
        linear = _timed(system * fed, bench)
    else:
        if cost is None and hasattr(controller, "manifold"):
            cost = QuadraticCost(output_target=controller.manifold.operating_point.outputs)
        A, B, C, D = control.ssdata(controller.to_statespace(cost))
        own = controller.behavior.records[0] if hasattr(controller, "behavior") else controller
        sizes = len(own.input_labels), len(own.output_labels)
        _check_order(name, own, bench)
        has_setpoint = cost is None or type(cost) is QuadraticCost
        kept = np.r_[: sizes[1], B.shape[1] - sizes[1] * has_setpoint : B.shape[1]]
        linear = Dynamics(A, B[:, kept], C, D[:, kept])
    if sizes != (len(bench.inputs), p):
        raise ValueError(
            f"Controller {name!r} sets {sizes[0]} inputs from {sizes[1]} outputs, but the plant "
            f"has the inputs {quoted(bench.inputs)} and the outputs {quoted(bench.outputs)}. Give "
            "each controller those signals."
        )
    return linear


def _check_order(name: str, own: Any, bench: Bench) -> None:
    for theirs, ours in ((own.input_labels, bench.inputs), (own.output_labels, bench.outputs)):
        if theirs != ours and sorted(theirs) == sorted(ours):
            raise ValueError(
                f"Controller {name!r} has the signals {quoted(theirs)}, and the plant has them in "
                f"the order {quoted(ours)}. Give both the same order."
            )


def _timed(system: control.StateSpace, bench: Bench) -> Dynamics:
    """Return a design from (y, r) on the bench's period. Any feedthrough acts a sample late."""
    p = system.ninputs // 2
    if system.nstates and is_continuous(system):
        if bench.dt is True:
            raise ValueError(
                "A controller is continuous, and the plant's sampling period is not known. Give "
                "the plant or the record a `dt`."
            )
        held = not bench.continuous and not system.D[:, :p].any()
        system = system.sample(float(bench.dt), method="zoh" if held else "tustin")
    A, B, C, D = control.ssdata(system)
    if bench.continuous or not D.any():
        return Dynamics(A, B, C, D)
    m = len(C)
    if not D[:, :p].any():  # only the setpoints need wait
        late = np.block([[A, B[:, p:]], [np.zeros((p, len(A) + p))]])
        return Dynamics(late, block_diag(B[:, :p], np.eye(p)), np.hstack([C, D[:, p:]]), 0 * D)
    late = np.block([[A, np.zeros((len(A), m))], [C, np.zeros((m, m))]])
    return Dynamics(late, np.vstack([B, D]), np.eye(m, len(late), len(A)), 0 * D)
