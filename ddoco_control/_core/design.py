"""The settings of a controller, with the defaults chosen from the record."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, number, real_array, warn
from .._data.record import Record
from .._identify.dynamics import Dynamics, Model
from .._identify.hankel import check_rows, samples_needed
from .._identify.learning import Evidence, lag_of
from .._identify.screening import ShortRecordError, pieces_of
from .._report import Row
from .limits import Bounds, bounds_of
from .loop import Loop, stabilizer_dynamics
from .terminal import HUGE_PEAK, Terminal, gentle_horizon
from .weights import Weights

_MOST_DOUBT = 0.01
_NOISY_FEEDBACK = 0.05  # averages some twenty readings, and so ignores the fit's fast errors


class Settings(NamedTuple):
    order: int
    horizon: int
    step_size: float | None
    weights: Weights | Array | None
    solver: str
    feedback: float
    bounds: Bounds | None
    replan: bool
    stabilizer: Dynamics | None


class Design:
    """A record's model under some settings: all that a controller's gains are made from."""

    def __init__(
        self,
        records: Sequence[Record],
        model: Model,
        evidence: Evidence,
        stabilizer: Dynamics | None,
    ) -> None:
        self.records, self.model, self.exact = records, model, evidence.exact
        self.loop = Loop(model, len(records[0].inputs), stabilizer)
        self.doubt = min(float(evidence.noise.max()) / 2, _MOST_DOUBT)
        self.stabilizer = stabilizer

    def adopt(self, settings: Settings) -> "Design":
        self.settings = settings
        self.terminal = Terminal(self.loop, settings.horizon, self.doubt)
        return self

    @cached_property
    def lag(self) -> int:
        return lag_of(self.model)

    def pieces(self) -> list[Array]:
        """Return the record as scaled deviations from the operating point."""
        centre, scale = self.model.centre[:, None], self.model.scale[:, None]
        return [(piece - centre) / scale for piece in pieces_of(self.records)]

    def rows(self) -> list[Row]:
        """Describe every setting in force."""
        settings, record = self.settings, self.records[0]
        weights, states = str(settings.weights), len(self.loop.stabilizer.A)
        if settings.replan:
            weights = "not used, since `replan` weighs by the cost"
        elif settings.weights is None:
            weights = "each input by its spread in the record"
        elif isinstance(settings.weights, np.ndarray):
            weights = "the given {} by {} matrix".format(*settings.weights.shape)
        step = f"{settings.step_size:g}" if settings.step_size else "scaled by the cost's curvature"
        peak = f"peak input {self.terminal.peak:.2g} times a move of the target"
        labels = record.input_labels + record.output_labels
        return [
            ("order", str(settings.order)),
            ("horizon", f"{settings.horizon} ({peak})"),
            ("step size", step),
            ("weights", weights),
            ("replan", "yes" if settings.replan else "no"),
            ("solver", settings.solver),
            ("feedback", f"{settings.feedback:.3g}"),
            ("limits", settings.bounds.describe(labels) if settings.bounds else "none"),
            ("stabilizer", f"{states} states" if states else "none"),
        ]


def choose(
    records: Sequence[Record],
    model: Model,
    evidence: Evidence,
    *,
    order: int | None,
    horizon: int | None,
    step_size: Any,
    weights: Any,
    solver: str | None,
    feedback: Any,
    limits: Any,
    replan: Any,
    stabilizer: Any,
) -> Design:
    """Check the options, and fill in those left at None."""
    record = records[0]
    bounds = bounds_of(limits, record.input_labels, record.output_labels)
    _check_combination(solver, bounds, replan, stabilizer)
    if stabilizer is not None:
        stabilizer = stabilizer_dynamics(
            stabilizer, len(record.inputs), len(record.outputs), record.dt
        )
    design = Design(records, model, evidence, stabilizer)
    design.loop.check_stable(sum(map(len, records)), evidence)
    found = len(model.dynamics.A)
    if order is not None and (order < found or (order > found and not design.exact)):
        raise ValueError(
            f"`order` = {order} does not fit the Behavior, whose order is {found}. Leave it out, "
            "or pass it to `Behavior`."
        )
    if feedback is None:
        feedback = 0.0 if design.exact else _NOISY_FEEDBACK
    if weights is not None and not isinstance(weights, Weights):
        weights = real_array(weights, "weights")
    settings = Settings(
        order=order or found,
        horizon=_horizon(design, order, horizon),
        step_size=None if step_size is None else number(step_size, "step_size"),
        weights=weights,
        solver=solver or ("pinv" if bounds is None else "casadi"),
        feedback=number(feedback, "feedback", most=1.0, zero_allowed=True),
        bounds=bounds,
        replan=bool(replan),
        stabilizer=stabilizer,
    )
    peak = design.adopt(settings).terminal.peak
    if peak > HUGE_PEAK:
        remedy = "Use a longer `horizon`" if horizon else "Record for longer"
        warn(
            f"A horizon of {settings.horizon} is short beside the plant's time constants, and "
            f"implies huge inputs: a move of the target asks for {peak:,.0f} times that move. "
            f"{remedy}, or sample more slowly."
        )
    return design


def _check_combination(solver: Any, bounds: Bounds | None, replan: Any, stabilizer: Any) -> None:
    if solver not in (None, "pinv", "casadi"):
        raise ValueError(f"`solver` must be 'pinv', 'casadi' or None, not {solver!r}.")
    if not isinstance(replan, bool | np.bool_):
        raise ValueError(f"`replan` must be True or False, not {replan!r}.")
    if bounds is not None and solver == "pinv":
        raise ValueError(
            "solver='pinv' is a closed form, which cannot keep `limits`. Use 'casadi'."
        )
    if bounds is not None and stabilizer is not None:
        raise ValueError(
            "`limits` cannot be combined with a `stabilizer`: it answers the readings at once, and "
            "cutting its input short could lose the plant. Leave one of them out."
        )


def _horizon(design: Design, order: int | None, horizon: int | None) -> int:
    loop, longest = design.loop, None
    index, q = max(loop.controllability_index, 1), loop.m + loop.loads
    if horizon is not None:
        check_rows((q + loop.p) * (2 * design.lag + horizon + 1))
        if horizon < index:
            raise ValueError(
                f"`horizon` = {horizon} is below the plant's controllability index, {index}, so no "
                f"plan can reach a new steady state. Use a horizon of at least {index}."
            )
    if design.exact and design.stabilizer is None:
        # Assumption 5: an exact record supports only the depth that its length excites.
        found, lengths = loop.n, np.array([len(record) for record in design.records])
        past = order or design.lag
        depths = np.arange(1, min(lengths.max(), 10_000) + 1)
        columns = np.maximum(lengths[:, None] - depths + 1, 0).sum(axis=0)
        # Each of several experiments may be short, so the state is counted once, not as depth.
        spare = found if len(lengths) > 1 else (q + 1) * (order or found)
        longest = int((columns >= q * depths + spare).sum()) - 2 * past - 1
        if longest < (horizon or index):
            raise too_short(int(lengths.sum()), q, order or found, horizon or index, len(lengths))
    return int(horizon) if horizon else gentle_horizon(loop, design.doubt, longest)


def too_short(
    samples: int, inputs: int, order: int, horizon: int, experiments: int = 1
) -> ShortRecordError:
    purpose = f"for order {order} and horizon {horizon}"
    purpose += " (in one experiment; several need more in all)" if experiments > 1 else ""
    return ShortRecordError(samples, samples_needed(inputs, 3 * order + horizon + 1), purpose)
