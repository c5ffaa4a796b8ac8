"""The user's options: checked, and with those left at None chosen from the record."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import (
    Array,
    in_order,
    number,
    per_signal,
    quoted,
    real_array,
    sample,
    warn,
    whole_number,
)
from ..._identify.exact.hankel import check_rows, samples_needed
from ..._identify.identification import Identification
from ..._identify.screening.records import ShortRecordError
from ..._identify.verdict import OPEN_SIGN
from ..._runtime import extension
from ..feedback.loads import held_outputs
from ..feedback.tuning import KEPT_PEAK, PEAK_SENSITIVITY, Tuning, tune
from ..limits import Bounds, Limits, bounds_of, check_reach, confidence_of, holds_inputs, ranks_of
from ..planning.bandwidth import SetpointResponses
from ..planning.horizon import braking_horizon, default_horizon, longest_horizon, open_horizon
from ..planning.terminal import HUGE_PEAK
from ..planning.weights import Weights
from ..prediction import (
    PredictionModel,
    check_stable,
    instability,
    prestabilizing_gain,
    stabilizer_dynamics,
)
from .design import Design, FeedbackGains, GradientStep, Settings, is_surge_tank

JITTER = 0.1
SOLVERS = ("compiled", "numpy", "pinv", "casadi")
_NOISY_FEEDBACK = 0.05  # beside a stabilizer: it averages some twenty readings


class Options(NamedTuple):
    """The controller's arguments, as they were given."""

    order: int | None
    horizon: int | None
    step_size: float | None
    weights: Weights | ArrayLike | None
    solver: str | None
    feedback: float | None
    limits: Limits | None
    replan: bool | None
    stabilizer: control.LTI | None
    peak_sensitivity: float | None
    jitter: float | None
    move_weight: ArrayLike | None
    fallback: ArrayLike | str | None
    sensor_timeout: int | None
    controlled: Sequence[str] | str | None
    gradient_step: GradientStep | None

    def checked(self) -> "Options":
        """Check those that the learning needs. `design_for` checks the others."""
        return self._replace(
            order=None if self.order is None else whole_number(self.order, "order"),
            horizon=None if self.horizon is None else whole_number(self.horizon, "horizon"),
        )


def options_of(design: Design) -> Options:
    """Return the options that would give this design again."""
    settings = design.settings
    own = design.settings.stabilizer
    given = {name: getattr(settings, name, None) for name in Options._fields}
    given |= {
        "limits": design.limits,
        "stabilizer": own and control.ss(*own, design.record.dt),
    }
    return Options(**given | dict.fromkeys(settings.chosen))


def design_for(
    identified: Identification, options: Options, region: list[float] | None = None
) -> Design:
    """A plant that is one point of a schedule has a `region`: see `Settings`."""
    model = identified.model
    record = identified.records[0]
    settings = _settings(identified, options)._replace(region=region)
    tuned = settings.peak_sensitivity is not None
    prestabilizing = prestabilizing_gain(model) if tuned and instability(identified) else None
    prediction = PredictionModel(model, settings.stabilizer, prestabilizing)
    longest = _check_horizon(identified, prediction, options, tuned)

    tuning = None
    names = settings.controlled
    controlled = None if names is None else np.isin(record.output_labels, names)
    if settings.peak_sensitivity and settings.jitter:
        planned = prediction.planned.in_units(np.ones(model.m), 1 / prediction.scale)
        stated = None if options.peak_sensitivity is None else settings.peak_sensitivity
        tuning, peak, times = tune(identified, stated, settings.jitter, controlled, planned)
        _warn_of_tuning(identified, tuning, peak, settings.jitter)
        settings = settings._replace(feedback=1 / tuning.response_time, peak_sensitivity=peak)
    bandwidths = None
    if tuning and _has_terminal_cost(identified, settings):
        held = held_outputs(model, controlled)
        responses = SetpointResponses(identified, prediction, held, times, bool(region))
        bandwidths = responses.bandwidths()
        plan_time = bandwidths[holds_inputs(settings.bounds)].settling
        horizon = open_horizon(model, responses, plan_time, settings.bounds)
        if is_surge_tank(identified, settings):
            horizon = longest_horizon(model)
            free, limited = (one._replace(settling=float(horizon)) for one in bandwidths)
            bandwidths = free, limited
        settings = settings._replace(horizon=horizon)
    elif options.horizon is None:
        horizon = default_horizon(
            identified,
            prediction,
            longest,
            brisk=tuned and settings.replan,
            smoothed=settings.move_weight is not None and bool(settings.move_weight.any()),
            least=braking_horizon(model, settings.bounds),
        )
        settings = settings._replace(horizon=horizon)
    if options.horizon is None and settings.replan and not identified.statistics.exact:
        settings = settings._replace(longest_horizon=max(longest_horizon(model), settings.horizon))
    design = Design(identified, settings, FeedbackGains(tuning, prestabilizing, bandwidths))
    if design.terminal.peak > HUGE_PEAK:
        remedy = "Use a longer `horizon`" if options.horizon else "Record for longer"
        warn(
            f"A horizon of {settings.horizon} is short beside the plant's time constants, and "
            f"implies huge inputs: a move of the target asks for {design.terminal.peak:,.0f} times "
            f"that move. {remedy}, or sample more slowly."
        )
    return design


def check_limits_can_hold(design: Design) -> None:
    """Limits that conflict from the start are a mistake, unless their ranks say what gives way."""
    prediction = design.prediction
    labels = design.record.input_labels + design.record.output_labels
    steady = prediction.rest[1][:, : prediction.m]
    if design.settings.ranks is None:
        bounds = design.settings.bounds
        check_reach(bounds, prediction.curves, prediction.origin, steady, prediction.scale, labels)


def _settings(identified: Identification, options: Options) -> Settings:
    """Check the options. A default horizon and a tuned feedback's rate are yet to be found."""
    model = identified.model
    record = identified.records[0]
    exact = identified.statistics.exact
    bounds = bounds_of(options.limits, record.input_labels, record.output_labels)
    _check_combination(options)
    check_may_be_limited(bounds, options.solver, options.stabilizer)
    stabilizer = None
    if options.stabilizer is not None:
        stabilizer = stabilizer_dynamics(options.stabilizer, model.m, model.p, record.dt)
    order = options.order or model.order
    if order < model.order or (order > model.order and not exact):
        raise ValueError(
            f"`order` = {order} does not fit the Behavior, whose order is {model.order}. Leave it "
            "out, or pass it to `Behavior`."
        )
    weights = options.weights
    if weights is not None and not isinstance(weights, Weights):
        weights = real_array(weights, "weights")
    peak = jitter = None
    if _is_tuned(identified, options):
        peak, jitter = tuning_bounds(options.peak_sensitivity, options.jitter)
        _check_feedback_is_wanted(identified, options)
    else:
        check_stable(identified, stabilizer)
    feedback = options.feedback
    if feedback is None:
        feedback = 0.0 if exact else _NOISY_FEEDBACK
    replan = options.replan
    if replan is None:
        replan = weights is None and (peak is not None or options.move_weight is not None)
    if replan and weights is not None:
        warn(
            "`weights` has no effect beside `replan=True`, which weighs the plan by the cost. "
            "Leave one of them out."
        )
    timeout = options.sensor_timeout
    left_open = [name for name, value in options._asdict().items() if value is None]
    return Settings(
        order=order,
        horizon=options.horizon or 0,
        step_size=None if options.step_size is None else number(options.step_size, "step_size"),
        weights=weights,
        solver=options.solver,
        feedback=number(feedback, "feedback", most=1.0, zero_allowed=True),
        bounds=bounds,
        replan=bool(replan),
        stabilizer=stabilizer,
        peak_sensitivity=peak,
        jitter=jitter,
        move_weight=_move_weight(options.move_weight, record.input_labels, bool(replan)),
        fallback=_fallback(options.fallback, record.input_labels),
        sensor_timeout=None if timeout is None else whole_number(timeout, "sensor_timeout"),
        chosen=tuple(name for name in left_open if name != "limits"),
        confidence=confidence_of(options.limits),
        ranks=ranks_of(options.limits, record.output_labels),
        controlled=_controlled(options.controlled, record.output_labels),
        gradient_step=options.gradient_step,
    )


def _has_terminal_cost(identified: Identification, settings: Settings) -> bool:
    """A stated horizon is the paper's, in which the plan comes to rest; so is an exact record's."""
    plain = "horizon" in settings.chosen and settings.replan and settings.move_weight is None
    return plain and not identified.statistics.exact


def _is_tuned(identified: Identification, options: Options) -> bool:
    """Only an exact record of a stable plant gets no feedback unless the user asks for one."""
    if options.feedback is not None or options.stabilizer is not None:
        return False
    asked = options.peak_sensitivity is not None or options.jitter is not None
    return asked or not identified.statistics.exact or bool(instability(identified))


def _check_feedback_is_wanted(identified: Identification, options: Options) -> None:
    """The paper's own options ask for Algorithm 1, which has no feedback."""
    papers = [name for name in ("step_size", "weights") if getattr(options, name) is not None]
    asked = options.peak_sensitivity is not None or options.jitter is not None
    if asked or not papers or not (reason := instability(identified)):
        return
    remedy = (
        "For Algorithm 1 on the prestabilized plant, as the paper remarks, add "
        "`stabilizer=design_stabilizer(record)`. For our own feedback, state `peak_sensitivity`."
    )
    if identified.statistics.exact and len(papers) == 2:
        raise ValueError(f"{reason} Algorithm 1 assumes a stable plant. {remedy}")
    warn(f"{reason} So feedback was added, and this is not the paper's Algorithm 1. {remedy}")


def tuning_bounds(peak: float | None, jitter: float | None) -> tuple[float, float]:
    peak = PEAK_SENSITIVITY if peak is None else number(peak, "peak_sensitivity")
    if peak <= 1:
        raise ValueError(
            f"`peak_sensitivity` must be above 1, not {peak:g}. From 1.3 to 2 is usual."
        )
    return peak, JITTER if jitter is None else number(jitter, "jitter")


def _warn_of_tuning(identified: Identification, tuning: Tuning, peak: float, jitter: float) -> None:
    if tuning.worst_peak > KEPT_PEAK * peak or tuning.jitter.max() > 1.05 * jitter:
        warn(
            f"The loop does not keep within `peak_sensitivity` = {peak:.3g} and `jitter` = "
            f"{jitter:g}. It has a peak of {tuning.worst_peak:.3g} and a jitter of "
            f"{tuning.jitter.max():.2g}. Sample faster, record for longer, or state those bounds."
        )
    if tuning.sign_open and not any(OPEN_SIGN in note for note in identified.notes):
        warn(
            "The record leaves the sign of the gain open in some direction, and no loop holds "
            "plants of both signs. The feedback is cautious, but may drive the wrong way: record "
            "for longer."
        )


def _controlled(given: Any, labels: list[str]) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names:
        if not isinstance(name, str) or name not in labels:
            raise ValueError(
                f"`controlled` names {name!r}, which is not an output's label. Choose from "
                f"{quoted(labels)}."
            )
    return [label for label in labels if label in names]


def _move_weight(weight: Any, labels: list[str], replan: bool) -> Array | None:
    if weight is None:
        return None
    if not replan:
        raise ValueError("`move_weight` is part of the plan's cost, so it needs `replan=True`.")
    matrix = real_array(in_order(weight, labels, "move_weight", 0.0), "move_weight")
    matrix = matrix if matrix.ndim == 2 else np.diag(per_signal(matrix, labels, "move_weight"))
    square = matrix.shape == (len(labels),) * 2 and np.isfinite(matrix).all()
    if not square or np.linalg.eigvalsh(matrix + matrix.T)[0] < -1e-12 * np.abs(matrix).max():
        raise ValueError(
            "`move_weight` must be finite and not negative: a number, one for each input, or a "
            "positive semidefinite matrix."
        )
    return (matrix + matrix.T) / 2


def _fallback(fallback: Any, labels: list[str]) -> Array | str | None:
    if isinstance(fallback, str) and fallback != "hold":
        raise ValueError(f"`fallback` must be an input, 'hold' or None, not {fallback!r}.")
    if fallback is None or isinstance(fallback, str):
        return fallback
    return sample(per_signal(fallback, labels, "fallback"), labels, "fallback")


def _check_combination(options: Options) -> None:
    solver = options.solver
    if solver not in (None, *SOLVERS):
        raise ValueError(f"`solver` must be one of {quoted(SOLVERS)}, or None, not {solver!r}.")
    if options.gradient_step is not None and not callable(options.gradient_step):
        raise ValueError("`gradient_step` must be a function of (z, cost) that returns a new z.")
    if options.gradient_step and (options.step_size is not None or solver == "compiled"):
        raise ValueError(
            "`gradient_step` takes the place of ours, and runs in Python. Leave out `step_size` "
            "and solver='compiled'."
        )
    if solver == "compiled" and not extension.Kernel:
        raise ValueError(
            "solver='compiled' needs the C kernel, which was not built. Install a C compiler and "
            "then this package again, or leave `solver` out."
        )
    if not isinstance(options.replan, bool | np.bool_ | None):
        raise ValueError(f"`replan` must be True or False, not {options.replan!r}.")
    tuned = [name for name in ("peak_sensitivity", "jitter") if getattr(options, name) is not None]
    own = [name for name in ("feedback", "stabilizer") if getattr(options, name) is not None]
    if tuned and own:
        raise ValueError(
            f"`{own[0]}` sets the feedback itself, so it excludes `{tuned[0]}`. Leave one out."
        )


def check_may_be_limited(bounds: Bounds | None, solver: str | None, stabilizer: Any) -> None:
    if bounds is not None and solver == "pinv":
        raise ValueError(
            "solver='pinv' is a closed form, which cannot keep `limits`. Leave `solver` out."
        )
    if bounds is not None and stabilizer is not None:
        raise ValueError(
            "`limits` cannot be combined with a `stabilizer`: it answers the readings at once, and "
            "cutting its input short could lose the plant. Leave the stabilizer out: the default "
            "feedback holds such a plant, within limits."
        )


def _check_horizon(
    identified: Identification, prediction: PredictionModel, options: Options, tuned: bool
) -> int | None:
    """Return the longest horizon that the record supports, if there is one."""
    model = identified.model
    order = options.order
    horizon = options.horizon
    longest = None
    index = max(prediction.controllability_index, 1)
    q = model.q
    if horizon is not None:
        check_rows((q + model.p) * (2 * model.lag + horizon + 1))
        # A fit's weakest states are not worth reaching, so only its dead time counts.
        if horizon < index and identified.statistics.exact:
            raise ValueError(
                f"`horizon` = {horizon} is below the plant's controllability index, {index}, so no "
                f"plan can reach a new steady state. Use a horizon of at least {index}."
            )
        if horizon <= (dead := identified.statistics.delay[:, : model.m].min(axis=0).max()):
            warn(
                f"`horizon` = {horizon} ends within the dead time of {dead} samples, so the plan "
                "cannot see what it does. Use a longer one."
            )
    if identified.statistics.exact and options.stabilizer is None and not tuned:
        # Assumption 5: an exact record supports only the depth that its length excites.
        states = prediction.n
        lengths = np.array([len(record) for record in identified.records])
        depths = np.arange(1, min(lengths.max(), 10_000) + 1)
        columns = np.maximum(lengths[:, None] - depths + 1, 0).sum(axis=0)
        # Each of several experiments may be short, so the state is counted once, not as depth.
        spare = states if len(lengths) > 1 else (q + 1) * (order or states)
        longest = int((columns >= q * depths + spare).sum()) - 2 * (order or model.lag) - 1
        if longest < (horizon or index):
            raise too_short(int(lengths.sum()), q, order or states, horizon or index, len(lengths))
    return longest


def too_short(
    samples: int, inputs: int, order: int, horizon: int, experiments: int = 1
) -> ShortRecordError:
    purpose = f"for order {order} and horizon {horizon}"
    purpose += " (in one experiment; several need more in all)" if experiments > 1 else ""
    return ShortRecordError(samples, samples_needed(inputs, 3 * order + horizon + 1), purpose)
