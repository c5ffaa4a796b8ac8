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
from .options import TABLE
from .tuning.gains import ABOVE_LEAST_PEAK, Tuning, jitter_aimed_at


def settings_rows(design: Design) -> list[Row]:
    """Describe every setting in force."""
    settings = design.settings
    record = design.record
    weights = str(settings.weights)
    if settings.replan:
        weights = "not used, since `replan` weighs by the cost"
    elif settings.weights is None:
        weights = "each input by its standard deviation in the record"
    elif isinstance(settings.weights, np.ndarray):
        weights = "the given {} by {} matrix".format(*settings.weights.shape)
    step = f"{settings.step_size:g}" if settings.step_size else "scaled by the cost's Hessian"
    peak = f"peak input {design.terminal.peak:.2g} times a move of the target"
    if design.bandwidth:
        peak = (
            f"then a terminal cost; a setpoint takes {duration(design.bandwidth.settling, record)}"
        )
    solver = "pinv (in the C kernel)" if settings.solver == "pinv" else "compiled (the C kernel)"
    if design.solver != "compiled":
        solver = f"{design.solver} (NumPy{'' if kernel_is_built() else '; no kernel was built'})"
    feedback = f"{settings.feedback:.3g}"
    if not design.feedback.reads:
        feedback = (
            "none at all: no reading changes an input, as in the paper, so a load or a wrong "
            "gain leaves an offset. `peak_sensitivity=1.6` closes the loop"
        )
    watched = "the plant's answer is watched"
    if design.detector is None:
        watched = "the plant's answer is watched only with feedback or a `fallback`"
    timeouts = [duration(samples, record) for samples in np.unique(design.timeouts)]
    labels = design.table.labels
    controlled = "all outputs"
    if settings.controlled is not None:
        controlled = ", ".join(map(shown, settings.controlled)) or "none: zones alone"
    return [
        ("order", str(settings.order)),
        ("horizon", f"{settings.horizon} samples; {peak}"),
        ("controlled", controlled),
        ("step size", "a `gradient_step` of your own" if settings.gradient_step else step),
        ("weights", weights),
        ("replan", "yes" if settings.replan else "no"),
        ("solver", solver),
        *([("feedback", feedback)] if design.gains.tuning is None else _feedback_rows(design)),
        ("limits", settings.bounds.describe(labels) if settings.bounds else "none"),
        *_service_rows(design),
        (
            "supervision",
            f"a sensor is lost after {' or '.join(timeouts)}; {watched}",
        ),
        *_table_rows(design),
    ]


def _table_rows(design: Design) -> list[Row]:
    rows = []
    for name, entry in TABLE.items():
        if in_words := entry["shown"]:
            value = getattr(design.settings, name)
            text = "none" if value is None else in_words(value, design.record)
            rows.append((name.replace("_", " "), text))
    return rows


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
    assert tuning and settings.peak_sensitivity and settings.jitter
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
