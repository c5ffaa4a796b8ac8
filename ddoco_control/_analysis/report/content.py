"""What the report says, in the order in which a reviewer asks."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..._base.checks import Array, DesignWarning, quoted
from ..._base.plotting import finish
from ..._base.text import Row, in_figures, named
from ..._behavior.behavior import Behavior
from ..._behavior.bode import draw_bode
from ..._behavior.description import describe
from ..._behavior.plot import draw_curves, draw_fit, draw_steps
from ..._costs.general import Cost
from ..._costs.quadratic import QuadraticCost
from ..._costs.tariff import Tariff, tariff_rows
from ..._design.limits import Limits
from ..._pid.controller import PidController, pid_rows
from ..._pid.tuning import tune_pid
from ..comparison import Comparison, compare
from ..margins import UNLIMITED, Margins, check_margins, least_margins
from . import page
from .what_if import tracking, what_if_for

OURS = "this controller"
PID = "tuned PID"
_AS_GOOD = 1.1  # a PID whose errors are within this factor of ours is as good
_SOUND_PEAK = 2.05
_WIDTH = 8.0  # inches
_MEASURES = {
    "peak_sensitivity": ("Peak sensitivity", "{:.2f}"),
    "gain_margin": ("Gain margin", "{:.3g}"),
    "phase_margin": ("Phase margin", "{:.0f}°"),
    "load_error": ("Error after a unit load", "{:.4g}"),
    "setpoint_error": ("Error after a unit setpoint step", "{:.4g}"),
    "overshoot": ("Overshoot", "{:.0f} %"),
    "jitter": ("Jitter", "{:.2g}"),
}
_INFINITE = dict.fromkeys(("gain_margin", "phase_margin"), UNLIMITED) | dict.fromkeys(
    ("load_error", "setpoint_error"), "never dies away"
)


class Review(NamedTuple):
    controllers: dict[str, Any]
    no_pid: str  # why there is none
    comparison: Comparison
    margins: Margins


def report_of(controller: Any, settings: list[Row], notes: list[str], cost: Cost | None) -> str:
    """Whatever the analyses warn of goes into the page, and no further."""
    behavior = controller.behavior
    record = behavior.records[0]
    unit = record.time_unit
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DesignWarning)
        # A tariff has no linear form, so the margins are those of the loop under a setpoint.
        review = _reviewed(controller, None if isinstance(cost, Tariff) else cost)
        of_pid = [str(one.message) for one in said if one.category is DesignWarning]
        what_if = _what_if(controller, review.controllers, cost, unit)
    of_run = {str(one.message) for one in said if one.category is DesignWarning} - set(of_pid)
    doubts = (
        notes
        + _doubts(controller, review.margins)
        + [f"In the what-if: {m}" for m in sorted(of_run)]
    )
    headline = "The log shows the plant, and the loop is sound on its fit."
    if doubts:
        headline = "Read the warnings before this controller runs."
    findings = [_fit_in_words(behavior), _margins_in_words(review.margins), _pid_in_words(review)]
    parts = [
        page.verdict(headline, findings + [f"Of the PID: {m}" for m in of_pid], doubts),
        page.paragraph("All of this is found from the log. None of it is a measured run.", "note"),
        *_plant(behavior, unit),
        *_margins(review),
        page.heading("A what-if run"),
        what_if,
        page.heading("Settings"),
        page.definitions(settings),
    ]
    if isinstance(cost, Tariff):
        parts += [page.heading("The tariff"), page.definitions(tariff_rows(cost))]
    if PID in review.controllers:
        parts += [
            page.heading("The tuned PID"),
            page.definitions(pid_rows(review.controllers[PID])),
        ]
    title = f"Control of {quoted(record.output_labels[:6])} by {quoted(record.input_labels[:6])}"
    return page.page(title, parts)


def _reviewed(controller: Any, cost: Cost | None) -> Review:
    behavior = controller.behavior
    controllers = {OURS: controller}
    no_pid = ""
    try:
        controllers[PID] = _fair_pid(controller)
    except ValueError as refusal:
        no_pid = str(refusal)
    cost = cost or tracking(behavior, behavior.manifold.operating_point.outputs)
    comparison = compare(behavior, controllers, cost)
    return Review(controllers, no_pid, comparison, check_margins(controller, cost))


def _fair_pid(controller: Any) -> PidController:
    limits = controller.limits
    bounds = {name: getattr(controller, name) for name in ("peak_sensitivity", "jitter")}
    return tune_pid(
        controller.behavior,
        limits=limits and Limits(limits.inputs, limits.rates),
        **{name: bound for name, bound in bounds.items() if bound},
    )


def _doubts(controller: Any, margins: Margins) -> list[str]:
    design = controller.snapshot.design
    tuning = design.gains.tuning
    if not margins.stable:
        return ["The loop is not stable on the fitted plant."]
    if not design.feedback.reads:
        return [
            "No reading changes an input, as in the paper, so a load leaves a lasting offset. "
            "`peak_sensitivity=1.6` closes the loop."
        ]
    # With several signals a peak depends on their units, and the tuning's is on scaled ones.
    peak = tuning.worst_peak if tuning else margins.peak_sensitivity
    doubts = [f"The peak sensitivity is {peak:.2f}; above 2, a loop has little margin."]
    doubts = doubts * bool(peak > _SOUND_PEAK and not design.needs_higher_peak)
    return doubts + [f"The status is {controller.status!r}."] * (controller.status != "ok")


def _fit_in_words(behavior: Behavior) -> str:
    if behavior.exact:
        return "The log is free of noise, and is used as it is."
    labels = behavior.records[0].output_labels
    fits = named(labels, behavior.held_out_fit, "{:.0f} %")
    return f"Fitted to two thirds of the log, the model predicts the rest with a fit of {fits}."


def _margins_in_words(margins: Margins) -> str:
    gain, phase = least_margins(margins)
    if gain == phase == np.inf:
        return "No change of gain or of phase can make this loop unstable."
    sizes = in_figures(gain, "{:.3g}", UNLIMITED), in_figures(phase, "{:.0f}°", UNLIMITED)
    return "The least gain margin is {}, and the least phase margin {}.".format(*sizes)


def _pid_in_words(review: Review) -> str:
    if review.no_pid:
        return f"There is no PID to compare with. {review.no_pid}"
    errors = review.comparison.table[["load_error", "setpoint_error"]]
    ratios = (errors.loc[PID] / errors.loc[OURS]).dropna()
    events = {"load_error": "after a load", "setpoint_error": "after a small setpoint step"}
    sizes = " ".join(_ratio_in_words(ratio, events[key]) for key, ratio in ratios.items())
    if (ratios <= _AS_GOOD).all():
        return f"A PID within the same bounds is as good here, and would do. {sizes}"
    if (ratios <= _AS_GOOD).any():
        return f"A PID within the same bounds is as good {events[ratios.idxmin()]}. {sizes}"
    return f"This controller does better than a PID within the same bounds. {sizes}"


def _ratio_in_words(ratio: float, event: str) -> str:
    if 0 < ratio < np.inf:
        return f"The PID's error {event} is {ratio:.3g} times this controller's."
    return f"{'The PID' if ratio else 'This controller'} leaves a lasting offset {event}."


def _figure(panels: int, shared: bool = False) -> tuple[Figure, Array]:
    """Make it without pyplot, so that no display is needed and none of the user's is touched."""
    figure = Figure(figsize=(_WIDTH, 0.7 + 1.35 * panels), layout="constrained")
    return figure, figure.subplots(panels, squeeze=False, sharex=shared)[:, 0]


def _plant(behavior: Behavior, unit: str | None) -> list[str]:
    identified = behavior.identification
    p = identified.model.p
    logged, axes = _figure(p + 1, shared=True)
    finish(axes, draw_fit(axes, identified, unit), (slice(p), slice(p, None)))
    curves = len(identified.model.curves.bent)
    stepped, axes = _figure(p + curves)
    lines = draw_steps(axes[:p], identified, unit) + draw_curves(axes[p:], identified)
    finish(axes, lines, (slice(p), slice(p, None))[: 1 + bool(curves)])
    bode, axes = _figure(2 * p, shared=True)
    overlaid = draw_bode(np.tile(axes[:, None], identified.model.q), identified, unit)
    finish(axes, [sum(row, []) for row in overlaid])
    caption = "The answer to a unit step in each input, with a band of two standard deviations."
    return [
        page.heading("The log and the fit"),
        page.picture(logged, "The logged outputs, and a free run of the fit under the inputs."),
        page.definitions(describe(behavior.identification)),
        page.heading("Step responses" + " and curves" * bool(curves)),
        page.picture(stepped, caption + " Below, each curve over its logged range." * bool(curves)),
        page.heading("Frequency response"),
        page.picture(bode, "The Bode plot of the fit. Its band widens where the log had no power."),
    ]


def _margins(review: Review) -> list[str]:
    table = review.comparison.table
    rows = {
        name: [in_figures(x, form, _INFINITE.get(key, "not stable")) for x in table[key]]
        for key, (name, form) in _MEASURES.items()
    }
    note = (
        "On the fitted plant, away from the limits. An error is the integral of its size over "
        "time. Jitter is how far sensor noise moves an input, as a share of its spread in the log."
    )
    worst = [row for row in review.margins.rows if row[0] == "worst point"]
    parts = [page.heading("Margins and errors"), page.table(list(table.index), rows)]
    return [*parts, page.paragraph(note, "note"), page.definitions(worst) if worst else ""]


def _what_if(controller: Any, rivals: dict[str, Any], cost: Cost | None, unit: str | None) -> str:
    behavior = controller.behavior
    signals = len(behavior.identification.model.z)
    sums = len(controller.snapshot.design.table.sums.names)
    figure, axes = _figure(signals + sums, shared=True)
    if cost is not None and type(cost) is not QuadraticCost:
        rivals = {OURS: controller}  # a PID needs a setpoint
    try:
        what_if = what_if_for(controller, controller.limits, cost)
        for name, one in rivals.items():
            own = axes if name == OURS else axes[:signals]
            what_if.run(behavior, one).plot(ax=own, label=name, time_unit=unit)
    except ValueError as failure:
        return page.paragraph(f"The run failed: {failure}")
    event = "The tariff sets in" if isinstance(cost, Tariff) else "A setpoint step"
    caption = f"{event}, and half way a load on every input, with the log's sensor noise."
    return page.picture(figure, caption)
