"""Any plant and any controllers as linear systems with one period and one timing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.linalg import null_space

from .._base.checks import Array, quoted
from .._behavior.behavior import Behavior
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._data.systems import check_period
from .._design.defaults import LEAST_NOISE
from .._design.limits import Limits
from .._model.dynamics import Dynamics
from .foreign import (
    SystemController,
    Terminals,
    input_count,
    is_controller,
    period_of,
    proper,
    timed,
    wiring,
)
from .loop import has_own_step, linear_plant
from .probing import probed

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
    recorded_outputs: tuple[Array, Array] | None = None  # their centre and their spread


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
        ours = [one for one in controllers.values() if hasattr(one, "manifold")]
        return _recorded(plant, cost, getattr(ours[0], "limits", None) if ours else None)
    if not isinstance(plant, control.InputOutputSystem):
        raise ValueError(
            "The arguments are (plant, controllers): the plant must be a Behavior or a "
            f"python-control system, not a {type(plant).__name__}."
        )
    periods = [period_of(one) for one in (plant, *controllers.values())]
    stated = [dt for dt in periods if dt is not None]
    linear = all(isinstance(one, control.LTI) for one in (plant, *controllers.values()))
    continuous = linear and not stated
    dt = next((dt for dt in stated if dt is not True), True)
    if continuous:
        dt = _fine_period([plant, *controllers.values()])
        plant = control.ss(plant).sample(dt, method="tustin")
    plant = linear_plant(plant, dt)
    m = min(input_count(one) for one in controllers.values())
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
    outputs = model.centre[model.q :], model.scale[model.q :]
    bench = Bench(dynamics, record.dt, False, *labels, noise, model.scale[:m], record.time_unit)
    return bench._replace(recorded_outputs=outputs)


def _fine_period(systems: list[Any]) -> float:
    """Tustin's rule keeps a loop's margins as they are, so only the errors need a fine period."""
    plant, *controllers = (proper(one, "A system") for one in systems)
    p, m = plant.D.shape
    fitting = [one for one in controllers if one.noutputs == m and one.ninputs in (p, 2 * p)]
    signs = [np.eye(p) if one.ninputs == p else np.eye(2 * p, p, -p) * -1 for one in fitting]
    loops = [control.feedback(plant * one, sign) for one, sign in zip(fitting, signs, strict=True)]
    speeds = np.abs(np.concatenate([one.poles() for one in loops or [plant]]))
    speeds = speeds[speeds > 1e-9 * speeds.max(initial=0.0)]
    if not len(speeds):
        return 1.0
    return float(_FINENESS / min(speeds.max(), _MOST_STIFFNESS * speeds.min()))


def check_controllers(controllers: Any) -> None:
    if not isinstance(controllers, Mapping) or not controllers:
        raise ValueError('`controllers` must map names to controllers, as {"ours": controller}.')
    for name, one in controllers.items():
        if not (isinstance(one, control.InputOutputSystem) or is_controller(one)):
            raise ValueError(
                f"{name!r} is a {type(one).__name__}. Give an object with `input` and `step`, or a "
                "python-control system from the error r - y, or from (r, y), to u."
            )


def linear_rival(name: str, controller: Any, bench: Bench, cost: Cost | None) -> Dynamics:
    """Return a controller from (y, r) to u. One with no setpoint has y alone."""
    p = len(bench.outputs)
    called = f"Controller {name!r}"
    check_period(period_of(controller), bench.dt, called)
    terminals = Terminals(bench.inputs, bench.outputs, [])
    if isinstance(controller, control.LTI):
        fed = wiring(controller, terminals, called)
        system = proper(controller, called) * (fed if fed.shape[1] == 2 * p else fed[:, :p])
        if not bench.continuous:
            return timed(system, p, bench.dt)
        fine = system.sample(bench.dt, "tustin") if system.nstates else system
        return Dynamics(*control.ssdata(fine))
    if isinstance(controller, control.InputOutputSystem):
        controller = SystemController(controller, terminals, bench.dt)
    own = controller.behavior.records[0] if hasattr(controller, "behavior") else controller
    _check_signals(name, own, input_count(controller), bench)
    if has_own_step(controller) or not hasattr(controller, "to_statespace"):
        rest, scale = bench.recorded_outputs or (np.zeros(p), np.ones(p))
        rest = getattr(getattr(controller, "target", None), "outputs", rest)
        return probed(name, controller, cost, rest, scale)
    if cost is None and hasattr(controller, "manifold"):
        cost = QuadraticCost(output_target=controller.manifold.operating_point.outputs)
    A, B, C, D = control.ssdata(controller.to_statespace(cost))
    has_setpoint = cost is None or type(cost) is QuadraticCost
    kept = np.r_[:p, B.shape[1] - p * has_setpoint : B.shape[1]]
    return Dynamics(A, B[:, kept], C, D[:, kept])


def _check_signals(name: str, own: Any, m: int, bench: Bench) -> None:
    inputs = getattr(own, "input_labels", bench.inputs)
    outputs = getattr(own, "output_labels", bench.outputs)
    if (m, len(outputs)) != (len(bench.inputs), len(bench.outputs)):
        raise ValueError(
            f"Controller {name!r} sets {m} inputs from {len(outputs)} outputs, but the plant has "
            f"the inputs {quoted(bench.inputs)} and the outputs {quoted(bench.outputs)}. Give each "
            "controller those signals."
        )
    for theirs, ours in ((inputs, bench.inputs), (outputs, bench.outputs)):
        if theirs != ours and sorted(theirs) == sorted(ours):
            raise ValueError(
                f"Controller {name!r} has the signals {quoted(theirs)}, and the plant has them in "
                f"the order {quoted(ours)}. Give both the same order."
            )
