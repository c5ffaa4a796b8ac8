"""The user's options: checked, and with those left at None chosen from the record."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import number, real_array, warn
from .._identify.hankel import check_rows, samples_needed
from .._identify.identification import Identification
from .._identify.screening import ShortRecordError
from .._runtime import extension
from .design import Design, Settings
from .limits import Bounds, bounds_of, check_reach
from .prediction import PredictionModel, check_stable, stabilizer_dynamics
from .terminal import HUGE_PEAK, gentle_horizon, rank_tolerance
from .weights import Weights

_NOISY_FEEDBACK = 0.05  # averages some twenty readings, and so ignores the fit's fast errors


class Options(NamedTuple):
    """The controller's arguments, as they were given."""

    order: int | None
    horizon: int | None
    step_size: Any
    weights: Any
    solver: str | None
    feedback: Any
    limits: Any
    replan: Any
    stabilizer: Any


def design_for(found: Identification, options: Options) -> Design:
    record, model, exact = found.records[0], found.model, found.statistics.exact
    bounds = bounds_of(options.limits, record.input_labels, record.output_labels)
    _check_combination(options, bounds)
    stabilizer, weights, feedback = options.stabilizer, options.weights, options.feedback
    if stabilizer is not None:
        stabilizer = stabilizer_dynamics(stabilizer, model.m, model.p, record.dt)
    check_stable(found, stabilizer)
    order, states = options.order, model.order
    if order is not None and (order < states or (order > states and not exact)):
        raise ValueError(
            f"`order` = {order} does not fit the Behavior, whose order is {states}. Leave it out, "
            "or pass it to `Behavior`."
        )
    if feedback is None:
        feedback = 0.0 if exact else _NOISY_FEEDBACK
    if weights is not None and not isinstance(weights, Weights):
        weights = real_array(weights, "weights")
    settings = Settings(
        order=order or states,
        horizon=_horizon(found, PredictionModel(model, stabilizer), options),
        step_size=None if options.step_size is None else number(options.step_size, "step_size"),
        weights=weights,
        solver=options.solver,
        feedback=number(feedback, "feedback", most=1.0, zero_allowed=True),
        bounds=bounds,
        replan=bool(options.replan),
        stabilizer=stabilizer,
    )
    design = Design(found, settings)
    prediction = design.prediction
    basis = prediction.rest[1][:, : model.m]
    check_reach(bounds, prediction.origin, basis, prediction.scale, record.output_labels)
    if (peak := design.terminal.peak) > HUGE_PEAK:
        remedy = "Use a longer `horizon`" if options.horizon else "Record for longer"
        warn(
            f"A horizon of {settings.horizon} is short beside the plant's time constants, and "
            f"implies huge inputs: a move of the target asks for {peak:,.0f} times that move. "
            f"{remedy}, or sample more slowly."
        )
    return design


def _check_combination(options: Options, bounds: Bounds | None) -> None:
    solver = options.solver
    if solver not in (None, "pinv", "casadi", "compiled"):
        raise ValueError(f"`solver` must be 'pinv', 'casadi', 'compiled' or None, not {solver!r}.")
    if solver == "compiled" and not extension.Kernel:
        raise ValueError(
            "solver='compiled' needs the C kernel, which was not built. Install a C compiler and "
            "then this package again, or leave `solver` out."
        )
    if not isinstance(options.replan, bool | np.bool_):
        raise ValueError(f"`replan` must be True or False, not {options.replan!r}.")
    if bounds is not None and solver == "pinv":
        raise ValueError(
            "solver='pinv' is a closed form, which cannot keep `limits`. Leave `solver` out."
        )
    if bounds is not None and options.stabilizer is not None:
        raise ValueError(
            "`limits` cannot be combined with a `stabilizer`: it answers the readings at once, and "
            "cutting its input short could lose the plant. Leave one of them out."
        )


def _horizon(found: Identification, prediction: PredictionModel, options: Options) -> int:
    model, order, horizon, longest = found.model, options.order, options.horizon, None
    index, q = max(prediction.controllability_index, 1), model.q
    if horizon is not None:
        check_rows((q + model.p) * (2 * model.lag + horizon + 1))
        if horizon < index:
            raise ValueError(
                f"`horizon` = {horizon} is below the plant's controllability index, {index}, so no "
                f"plan can reach a new steady state. Use a horizon of at least {index}."
            )
    if found.statistics.exact and options.stabilizer is None:
        # Assumption 5: an exact record supports only the depth that its length excites.
        states, lengths = prediction.n, np.array([len(record) for record in found.records])
        depths = np.arange(1, min(lengths.max(), 10_000) + 1)
        columns = np.maximum(lengths[:, None] - depths + 1, 0).sum(axis=0)
        # Each of several experiments may be short, so the state is counted once, not as depth.
        spare = states if len(lengths) > 1 else (q + 1) * (order or states)
        longest = int((columns >= q * depths + spare).sum()) - 2 * (order or model.lag) - 1
        if longest < (horizon or index):
            raise too_short(int(lengths.sum()), q, order or states, horizon or index, len(lengths))
    return horizon or gentle_horizon(prediction, rank_tolerance(found), longest)


def too_short(
    samples: int, inputs: int, order: int, horizon: int, experiments: int = 1
) -> ShortRecordError:
    purpose = f"for order {order} and horizon {horizon}"
    purpose += " (in one experiment; several need more in all)" if experiments > 1 else ""
    return ShortRecordError(samples, samples_needed(inputs, 3 * order + horizon + 1), purpose)
