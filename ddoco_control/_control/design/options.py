"""The user's options, checked against each other and the record."""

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
from ..._identify.identification import Identification
from ..._runtime import extension
from ..feedback.tuning import PEAK_SENSITIVITY
from ..limits import Bounds, Limits, bounds_of, confidence_of, ranks_of
from ..planning.weights import Weights
from ..prediction import (
    check_stable,
    instability,
    stabilizer_dynamics,
)
from .design import Design, GradientStep, Settings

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


def settings_of(identified: Identification, options: Options) -> Settings:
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
