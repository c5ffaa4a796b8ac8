"""A design's settings, in words."""

from itertools import compress

import casadi
import numpy as np
from scipy.optimize import LinearConstraint

from .._base.checks import Array
from .._base.text import Row, named, shown
from .._data.record import duration
from .._step.kernel.stepper import kernel_is_built
from .design import Design
from .options import TABLE, USERS_RULES
from .tuning.gains import ABOVE_LEAST_PEAK, Tuning, jitter_aimed_at

_NO_FEEDBACK = (
    "none at all: no reading changes an input, as in the paper, so a load or a wrong gain leaves "
    "an offset. `peak_sensitivity=1.6` closes the loop"
)


def method_in_words(design: Design) -> str:
    """Say whether the design is the paper's, and if not, what it is."""
    settings = design.settings
    plan = "a constrained plan" if design.bounds else "a plan"
    if not design.identified.statistics.exact:
        return f"a fitted model with an estimator and {plan}"
    extensions = {
        "feedback": design.feedback.reads,
        "measured disturbances": design.record.disturbance_labels,
        "limits": design.bounds,
        "`replan`": settings.replan,
        "a fallback": settings.fallback is not None,
        "Newton's step": not (settings.step_size or settings.gradient_step),
        **{f"your `{name}`": getattr(settings, name) for name in USERS_RULES},
    }
    if used := [name for name, is_used in extensions.items() if is_used]:
        return f"Algorithm 1, extended by {', '.join(used)}"
    return "Algorithm 1, as in the paper"


def settings_rows(design: Design) -> list[Row]:
    """Describe the settings that are in use."""
    settings = design.settings
    controlled = settings.controlled
    order = settings.order
    rows = [
        ("order", "" if order == design.identified.model.order else str(order)),
        ("horizon", _horizon_in_words(design)),
        ("controlled", "" if controlled is None else _controlled_in_words(controlled)),
        ("step size", f"{settings.step_size:g}" if settings.step_size else ""),
        ("weights", _weights_in_words(design)),
        ("solver", _solver_in_words(design)),
        *_feedback_rows(design),
        ("limits", settings.bounds.describe(design.table.labels) if settings.bounds else ""),
        *_service_rows(design),
        ("supervision", _supervision_in_words(design)),
    ]
    for name, entry in TABLE.items():
        if entry["shown"] and (value := getattr(settings, name)) is not None:
            rows.append((name.replace("_", " "), entry["shown"](value, design.record)))
    return [(name, text) for name, text in rows if text]


def _controlled_in_words(labels: list[str]) -> str:
    return ", ".join(map(shown, labels)) or "none: zones alone"


def _horizon_in_words(design: Design) -> str:
    samples = f"{design.settings.horizon} samples"
    if design.bandwidth:
        settling = duration(design.bandwidth.settling, design.record)
        return f"{samples}; then a terminal cost; a setpoint takes {settling}"
    return f"{samples}; peak input {design.terminal.peak:.2g} times a move of the target"


def _weights_in_words(design: Design) -> str:
    weights = design.settings.weights
    if design.settings.replan:
        return ""
    if weights is None:
        return "each input by its standard deviation in the record"
    if isinstance(weights, np.ndarray):
        return "the given {} by {} matrix".format(*weights.shape)
    return str(weights)


def _solver_in_words(design: Design) -> str:
    if design.solver != "compiled":
        return f"{design.solver} (NumPy{'' if kernel_is_built() else '; no kernel was built'})"
    return (
        "pinv (in the C kernel)" if design.settings.solver == "pinv" else "compiled (the C kernel)"
    )


def _supervision_in_words(design: Design) -> str:
    if design.detector is None and design.settings.sensor_timeout is None:
        return ""
    timeouts = " or ".join(duration(one, design.record) for one in np.unique(design.timeouts))
    watched = "; the plant's answer is watched" * (design.detector is not None)
    return f"a sensor is lost after {timeouts}{watched}"


def _constraint_rows(design: Design) -> list[Row]:
    limits = design.settings.limits
    rows = []
    for name, one in ((limits and limits.constraints) or {}).items():
        if isinstance(one, casadi.Function):
            form = "a convex CasADi function"
        elif isinstance(one, LinearConstraint):
            form = f"a matrix of shape {one.A.shape}, on the inputs and outputs"
        else:
            form = " + ".join(f"{factor:g} {shown(label)}" for label, factor in one[0].items())
        rows.append(("constraint", f"{shown(name)} is {form.replace(' + -', ' - ')}"))
    return rows


def _level_rows(design: Design) -> list[Row]:
    rows = []
    for own in design.levels:
        ends = zip(own.low, own.high, strict=True)
        levels = ", ".join(f"{low:g}" + f" to {high:g}" * bool(high > low) for low, high in ends)
        off = own.nearest(0.0)
        times = (duration(own.dwell[k], design.record) for k in (off - 1, off))
        dwell = "; on for at least {}, and off for {}".format(*times) * bool(own.dwell.max() > 1)
        rows.append(("levels", f"{shown(design.record.input_labels[own.input])}: {levels}{dwell}"))
    return rows


def _sensor_rows(design: Design) -> list[Row]:
    if (habits := design.settings.habits) is None:
        return []
    record = design.record
    sensors = zip(record.output_labels + record.disturbance_labels, *habits[::2], strict=True)
    return [
        (
            "slow sensor",
            f"{shown(label)} is read every {duration(gap, record)}"
            + ", and a repeat of its value is no reading" * bool(held),
        )
        for label, gap, held in sensors
        if gap > 1
    ]


def _service_rows(design: Design) -> list[Row]:
    settings = design.settings
    record = design.record
    constraints = (settings.limits and settings.limits.constraints) or ()
    rows = _constraint_rows(design) + _level_rows(design) + _sensor_rows(design)
    if settings.confidence is not None:
        kept_back = named(
            record.output_labels, design.tightening[-1, : len(record.outputs)], "{:.2g}"
        )
        why = f"{settings.confidence:g}, so the target keeps back by {kept_back}"
        rows.append(("confidence", why))
    for name, labels, values in (
        ("ranks", [*record.output_labels, *constraints], settings.ranks),
        ("in manual", record.input_labels, settings.manual),
    ):
        if values is not None and (given := np.isfinite(values)).any():
            rows.append((name, named(list(compress(labels, given)), values[given], "{:g}")))
    return rows


def _travel_rows(design: Design, tuning: Tuning) -> list[Row]:
    if tuning.travel is None:
        return []
    labels = design.record.input_labels
    moves = named(labels, tuning.travel * design.prediction.scale[: len(labels)], "{:.2g}")
    return [("travel", f"{moves} a sample, on average, under the sensors' noise")]


def _feedback_rows(design: Design) -> list[Row]:
    settings = design.settings
    tuning = design.gains.tuning
    if not design.feedback.reads:
        return [("feedback", _NO_FEEDBACK)]
    if tuning is None:
        return [("feedback", f"{settings.feedback:.3g}" if settings.feedback else "")]
    assert settings.peak_sensitivity and settings.jitter
    if settings.controlled == [] and not design.feedback.holds_plant:
        return [("feedback", "estimates each output's offset, and acts only through the cost")]
    used = {
        "the peak sensitivity": (tuning.worst_peak - 1) / (settings.peak_sensitivity - 1),
        "the jitter": tuning.jitter.max() / jitter_aimed_at(design.identified, settings.jitter),
    }
    active = " and ".join(name for name, share in used.items() if share > 0.95)
    peak = tuning.worst_peak
    labels = design.record.input_labels
    gain = peak / max(peak - 1, 1e-9)
    phase = np.degrees(2 * np.arcsin(0.5 / peak))
    margins = f"gain at least {gain:.3g}, phase at least {phase:.0f}°"
    sizes = named(labels, tuning.jitter * design.prediction.scale[: len(labels)], "{:.2g}")
    model = design.identified.model
    side = ""
    if model.m * model.p > 1 and not design.defaults.shared_gains:
        side = f", at the {'inputs' if model.p > model.m else 'outputs'}"
    why = ""
    if design.needs_higher_peak:
        least = settings.peak_sensitivity / ABOVE_LEAST_PEAK
        why = f", a quarter above {least:.3g}, the least that a useful loop reaches"
    return [
        (
            "feedback",
            "estimates the state and the loads, and answers in about "
            f"{duration(tuning.response_time, design.record)}",
        ),
        (
            "peak sensitivity",
            f"{tuning.peak:.2f} on the fit, {peak:.2f} within its uncertainty{side}; the bound is "
            f"{settings.peak_sensitivity:.3g}{why}",
        ),
        ("margins", f"{margins}; see `check_margins`"),
        (
            "jitter",
            f"{sizes}, or {tuning.jitter.max():.2g} of the input's standard deviation; the bound "
            f"is {settings.jitter:g}",
        ),
        *_travel_rows(design, tuning),
        ("active bound", active or "neither: a faster loop would gain too little"),
    ]


def schedule_rows(by: str, points: Array, designs: list[Design]) -> list[Row]:
    lines = [f"by {shown(by)}; the settings below are of the design that is most in use"]
    for point, design in zip(points, designs, strict=True):
        tuning = design.gains.tuning
        line = f"at {point:.4g}: a dominant time of {duration(design.dominant_time, design.record)}"
        lines.append(line + (f", a peak sensitivity of {tuning.worst_peak:.2f}" if tuning else ""))
    return [("schedule", "\n".join(lines))]
