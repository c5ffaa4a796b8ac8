"""Closed-loop runs on python-control plants."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import (
    Array,
    are_unnamed,
    in_order,
    per_signal,
    real_array,
    sample,
    warn,
    whole_number,
)
from .._base.progress import progress, working
from .._behavior.behavior import Behavior
from .._costs.bill import billed
from .._costs.general import Cost, check_is_cost, matched, value_at
from .._costs.preview import Preview
from .._data.record import Record
from .._data.systems import check_same_period, check_signals, equations, sampled, state_at_rest
from .._design.limits import Limits, LimitTable, limits_of, table_of, under_loads
from .._numerics.qp import SolverFailure
from .foreign import (
    SystemController,
    Terminals,
    copy_of,
    input_count,
    is_controller,
    period_of,
    takes,
)
from .loop import Designed
from .response import ClosedLoopResponse, Origin
from .true_optimum import TrueOptimum


@working("Simulating")
def closed_loop_response(
    plant: Any,
    controller: Any,
    cost: Cost | Iterable[Cost],
    steps: int | None = None,
    *,
    initial_state: ArrayLike = 0,
    measurement_noise: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    disturbances: ArrayLike | None = None,
    preview: bool | int = False,
) -> ClosedLoopResponse:
    """Run a copy of a controller on a plant.

    Parameters
    ----------
    plant : control.InputOutputSystem or Behavior
        Its inputs are the record's inputs, then any disturbances. A continuous one is sampled at
        the record's `dt`.
    controller : any controller, or control.InputOutputSystem
        Yours needs ``input`` and ``step(y, cost)``, which returns the next input. The run starts
        from a `copy.deepcopy` of its present state. A system has the signals and the timing that
        `compare` gives it, and its setpoints are the cost's ``output_target``.
    cost : cost or sequence of costs
        One cost, or one for each step.
    steps : int, optional
        By default the length of `cost`, or of a time series below.
    initial_state : array_like or "rest"
        The plant's. "rest" is its steady state under the controller's present input, which is
        what a controller expects after `reset`.
    measurement_noise : array_like, (outputs, time), optional
        Added to the readings; NaN loses one. One value for each signal is a constant, here and
        below.
    process_noise : array_like, (inputs, time), optional
        Added to the plant's inputs, unknown to the controller and to the optimal steady state.
    disturbances : array_like, (disturbances, time), optional
        The plant's further inputs. The controller measures them if its record has them.
    preview : bool or int
        Whether the controller is shown the costs and the measured disturbances to come: as far as
        its horizon can reach, or for so many samples.

    Returns
    -------
    ClosedLoopResponse

    See Also
    --------
    check_margins : The same loop in frequency.
    DataDrivenOCOController.to_iosys : The controller as a block, for other diagrams.

    Examples
    --------
    >>> plant = dd.plants.quadruple_tank()
    >>> controller = dd.DataDrivenOCOController(dd.collect(plant, 400, seed=0))
    >>> run = dd.closed_loop_response(plant, controller, dd.QuadraticCost(output_target=1), 300)
    >>> run.outputs[:, -1].round(3).tolist()
    [1.0, 1.0]
    """
    if isinstance(controller, control.InputOutputSystem):
        controller = SystemController(controller, *_terminals(plant, controller))
    if not is_controller(controller):
        raise ValueError(
            "The arguments are (plant, controller, cost): the second is not a controller. Give an "
            "object with `input` and `step`, or a python-control system."
        )
    setting = _setting(plant, controller)
    record = setting.like
    plant = sampled(plant.to_iosys() if isinstance(plant, Behavior) else plant, record.dt)
    m = len(record.inputs)
    p = len(record.outputs)
    measures = len(record.disturbances) > 0
    check_signals(plant, record, unmeasured=disturbances is not None and not measures)
    measurement_noise = _by_label(measurement_noise, record.output_labels, "measurement_noise", 0.0)
    process_noise = _by_label(process_noise, record.input_labels, "process_noise", 0.0)
    disturbances = _by_label(disturbances, record.disturbance_labels, "disturbances", None)
    costs = _costs(
        cost, steps, [measurement_noise, process_noise, disturbances], [p, m, plant.ninputs - m]
    )
    table = table_of(limits_of(_limits(controller), record), record)
    costs = [matched(one, record) for one in costs]
    distinct = {id(one): billed(one, record, table.sums) for one in costs}
    bills = [distinct[id(one)] for one in costs]
    steps = len(costs)
    dt = record.dt if record.dt is not True else plant.dt or True
    if measurement_noise is not None and np.ndim(measurement_noise) == 0 and measurement_noise:
        warn(
            "A single `measurement_noise` is a constant bias. For random noise give an (outputs, "
            "time) array."
        )
    errors = _series(measurement_noise, p, steps, "measurement_noise", lost=True)
    pushes = _series(process_noise, m, steps, "process_noise")
    resting = setting.disturbances if disturbances is None else disturbances
    loads = _series(resting, plant.ninputs - m, steps, "disturbances")

    seen = (
        0 if preview is False else whole_number(steps if preview is True else preview, "preview", 0)
    )
    if seen and not takes(controller, "preview"):
        raise ValueError("The `step` of this controller has no use for a `preview`. Leave it out.")
    if seen and isinstance(controller, Designed):
        seen = min(seen, _farthest(controller) + 1)
    if not hasattr(controller, "behavior"):
        measures = len(loads) > 0 and takes(controller, "disturbance")

    update, output, order = equations(plant, dt)
    x = _first_state(initial_state, plant, np.append(controller.input, loads[:, 0]), order)
    running = copy_of(controller)
    states = np.empty((order, steps))
    inputs = np.empty((m, steps))
    outputs = np.empty((p, steps))
    estimates = np.full((p, steps), np.nan)
    values = np.empty(steps)
    u = sample(running.input, record.input_labels, "controller.input")
    for t in progress(range(steps), "Simulating"):
        acting = np.append(u + pushes[:, t], loads[:, t])
        states[:, t] = x
        inputs[:, t] = u
        y = output(t, x, acting)
        if not np.isfinite(y).all():
            raise ValueError(
                f"The plant's outputs are not finite at step {t}. Check its equations and "
                "`initial_state`, or limit the inputs."
            )
        outputs[:, t] = y
        x = update(t, x, acting)
        known: dict[str, Any] = {"disturbance": loads[:, t]} if measures else {}
        if seen and t + 1 < steps:
            coming = slice(t + 1, t + 1 + seen)
            known["preview"] = Preview(
                costs=costs[coming], disturbances=loads[:, coming] if measures else None
            )
        wanted = running.step(y + errors[:, t], costs[t], **known)
        u = sample(wanted, record.input_labels, "controller.step(...)")
        estimates[:, t] = getattr(running, "noise_estimate", np.nan)
        values[t] = _value(bills[t], table, np.append(inputs[:, t], y), loads[:, t])

    time = np.arange(steps) * float(dt)
    response = ClosedLoopResponse(
        time, outputs, states if order else None, inputs, issiso=False, sysname=plant.name,
        input_labels=record.input_labels, output_labels=record.output_labels,
        state_labels=plant.state_labels if order else None,
    )  # fmt: skip
    response.measured_outputs = outputs + errors
    response.noise_estimates = estimates
    response.costs = values
    response.time_unit = record.time_unit
    response.solver_failures = getattr(running, "solver_failures", 0) - getattr(
        controller, "solver_failures", 0
    )
    response.origin = Origin(copy_of(controller), costs, dt, bool(preview))
    _add_optimum(
        response, TrueOptimum(plant, setting.point, setting.scale, m, table), bills, states, loads
    )
    response.note_sums(table, loads)
    return response


def _value(cost: Cost, table: LimitTable, z: Array, loads: Array) -> float:
    return value_at(under_loads(cost, table, loads)[0], z, len(table.bounds.rates))


def _first_state(given: Any, plant: Any, inputs: Array, order: int) -> Array:
    if not (isinstance(given, str) and given == "rest"):
        return per_signal(np.squeeze(given), [f"x[{i}]" for i in range(order)], "initial_state")
    if (rest := state_at_rest(plant, inputs)) is None:
        raise ValueError(
            "No steady state of the plant was found under the controller's input. `reset` the "
            "controller to another, or give the `initial_state` in numbers."
        )
    return rest


def _farthest(controller: Any) -> int:
    """Return the horizon to which a preview can take a controller."""
    longest = (one.settings.longest_horizon or 0 for one in controller.snapshot.designs)
    return max(controller.horizon, min(longest))


def _limits(controller: Any) -> Limits | None:
    limits = getattr(controller, "limits", None)
    return limits if isinstance(limits, Limits) else None


def _terminals(plant: Any, controller: Any) -> tuple[Terminals, float | bool]:
    """Return the plant's signals and the loop's period, for a controller that has no record."""
    if isinstance(plant, Behavior):
        like = plant.records[0]
        return Terminals(like.input_labels, like.output_labels, like.disturbance_labels), like.dt
    periods = (period_of(one) for one in (controller, plant))
    dt = next((one for one in periods if one is not None and one is not True), True)
    plant = sampled(plant, dt)
    m = input_count(controller)
    return Terminals(plant.input_labels[:m], plant.output_labels, plant.input_labels[m:]), dt


class Signals(NamedTuple):
    """The signals of a run, and a steady state from which to look for others."""

    like: Record
    point: Array  # (u, y)
    scale: Array
    disturbances: Array


def _setting(plant: Any, controller: Any) -> Signals:
    """A controller that has no record takes what it can from the plant."""
    behavior = getattr(controller, "behavior", plant)
    if isinstance(behavior, Behavior):
        model = behavior.identification.model
        like = behavior.records[0]
        check_same_period(controller, like, "The controller")
        return Signals(
            like, model.centre[model.z], model.scale[model.z], model.centre[model.m : model.q]
        )
    (inputs, outputs, _), dt = _terminals(plant, controller)
    own = [getattr(controller, f"{kind}_labels", None) for kind in ("input", "output")]
    m = input_count(controller)
    if own[0] and own[1] and not (are_unnamed(own[0]) and len(own[1]) == len(outputs)):
        inputs, outputs = own[0], own[1]
    if len(inputs) != m:
        raise ValueError(
            f"The controller sets {m} inputs, but the plant has {inputs}. Give both the same."
        )
    p = len(outputs)
    labels: dict[str, Any] = {"input_labels": inputs, "output_labels": outputs}
    like = Record(np.zeros((m, 1)), np.zeros((p, 1)), dt, **labels)
    return Signals(like, np.append(controller.input, np.zeros(p)), np.ones(m + p), np.zeros(0))


def _add_optimum(
    response: ClosedLoopResponse,
    optimum: TrueOptimum,
    costs: list[Cost],
    states: Array,
    loads: Array,
) -> None:
    m = len(response.u)
    steps = len(response.t)
    best = np.full((m + len(response.y), steps), np.nan)
    least = np.full(steps, np.nan)
    try:
        # Backwards, so that the search for each cost starts where the loop came nearest to it.
        for t in progress(range(steps - 1, -1, -1), "Finding the optimal steady states"):
            cost = costs[t]
            best[:, t] = optimum(cost, response.t[t], states[:, t], response.u[:, t], loads[:, t])
            least[t] = _value(cost, optimum.table, best[:, t], loads[:, t])
    except (ValueError, SolverFailure) as error:
        warn(
            f"The optimal steady state was not found at step {t}, so it and the regret are NaN: "
            f"{error}"
        )
    response.optimal_inputs = best[:m]
    response.optimal_outputs = best[m:]
    response.regret = np.cumsum(response.costs - least)


def _costs(cost: Any, steps: int | None, series: Sequence[Any], sizes: Sequence[int]) -> list[Cost]:
    steps = None if steps is None else whole_number(steps, "steps")
    if hasattr(cost, "gradient") or not isinstance(cost, Iterable):
        check_is_cost(cost)
        shapes = [(np.shape(values), size) for values, size in zip(series, sizes, strict=True)]
        lengths = [shape[-1] for shape, size in shapes if shape and shape != (size,)]
        if steps is None and not lengths:
            raise ValueError(
                "The run's length is not known. Give `steps`, or one cost for each step."
            )
        return [cost] * (steps or min(lengths))
    costs = list(itertools.islice(cost, steps))
    if not costs or (steps is not None and len(costs) < steps):
        raise ValueError(
            f"There are {len(costs)} costs for {steps or 'any'} steps. Give one for each step."
        )
    return costs


def _by_label(values: Any, labels: list[str], name: str, default: float | None) -> Any:
    """A dict has a number or a series for each signal."""
    rows = in_order(values, labels, name, default)
    return values if rows is values else np.array(np.broadcast_arrays(*rows))


def _series(values: Any, signals: int, steps: int, name: str, *, lost: bool = False) -> Array:
    series = real_array(0.0 if values is None else values, name)
    if series.ndim == 0 or series.shape in ((signals,), (signals, 1)):
        series = np.broadcast_to(series.reshape(-1, 1), (signals, steps))
    series = np.atleast_2d(series)
    if series.ndim != 2 or len(series) != signals or series.shape[1] < steps:
        raise ValueError(
            f"`{name}` has shape {np.shape(values)}, but needs (signal, time) = ({signals}, "
            f"{steps}). Transpose it if time runs down."
        )
    if (np.isinf(series) if lost else ~np.isfinite(series)).any():
        raise ValueError(f"`{name}` has values that are not finite. Replace them.")
    return series[:, :steps]
