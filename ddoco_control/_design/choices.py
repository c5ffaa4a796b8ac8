"""The design for some options: the tuning, and the horizon where it was left open."""

from dataclasses import replace

import numpy as np

from .._base.checks import warn
from .._data.experiments import ShortRecordError
from .._data.hankel import check_rows, samples_needed
from .._model.identification import OPEN_SIGN, Identification, instability
from .._model.prediction import PredictionModel
from .._model.readings import habits_of
from .combinations import with_defaults
from .defaults import defaults_for
from .design import Design, FeedbackGains, is_surge_tank
from .feedback.kinds import dead_time
from .feedback.loads import held_outputs
from .feedback.stabilizing import prestabilizing_gain
from .levels import levels_of
from .limits import check_reach, holds_inputs
from .options import Settings
from .plan.bandwidth import Bandwidth, SetpointResponses
from .plan.horizon import (
    braking_horizon,
    default_horizon,
    dwelling_horizon,
    longest_horizon,
    open_horizon,
    priced_horizon,
)
from .plan.terminal import HUGE_PEAK
from .tuning.gains import KEPT_PEAK, Tuning, tune


def design_for(identified: Identification, options: Settings) -> Design:
    model = identified.model
    record = identified.records[0]
    defaults = defaults_for(identified)
    settings = with_defaults(identified, options)
    settings = replace(settings, habits=habits_of(identified))
    tuned = settings.peak_sensitivity is not None
    if tuned and defaults.open_horizon:
        settings = replace(settings, eases=True)
    prestabilizing = prestabilizing_gain(model) if tuned and instability(identified) else None
    prediction = PredictionModel(model, settings.stabilizer, prestabilizing)
    longest = _check_horizon(identified, prediction, options, tuned)

    tuning = None
    controlled = None
    if settings.controlled is not None:
        controlled = settings.controlled_among(record.output_labels)
    if settings.peak_sensitivity and settings.jitter:
        planned = prediction.planned.in_units(np.ones(model.m), 1 / prediction.scale)
        stated = options.peak_sensitivity
        tuning, peak, times = tune(identified, stated, settings.jitter, controlled, planned)
        _warn_of_tuning(identified, tuning, peak, settings.jitter)
        settings = replace(settings, feedback=1 / tuning.response_time, peak_sensitivity=peak)
    bandwidths = None
    # A stated horizon is the paper's, in which the plan comes to rest.
    may_grow = options.horizon is None and settings.replan and defaults.open_horizon
    if tuning and may_grow and settings.move_weight is None:
        held = held_outputs(model, controlled)
        responses = SetpointResponses(identified, prediction, held, times, bool(settings.region))
        bandwidths, horizon = _open_plan(identified, settings, responses)
        settings = replace(settings, horizon=horizon, blocked_after=int(model.plant.lags.max()))
    elif options.horizon is None:
        horizon = default_horizon(
            identified,
            prediction,
            longest,
            brisk=tuned and settings.replan,
            smoothed=settings.move_weight is not None and bool(settings.move_weight.any()),
            least=braking_horizon(model, settings.bounds),
        )
        settings = replace(settings, horizon=horizon)
    if options.horizon is None:
        dwelling = dwelling_horizon(model, levels_of(settings.limits, record))
        settings = replace(settings, horizon=max(settings.horizon, dwelling))
    if may_grow:
        settings = replace(settings, longest_horizon=max(longest_horizon(model), settings.horizon))
    design = Design(identified, settings, FeedbackGains(tuning, prestabilizing, bandwidths))
    cycle = identified.statistics.cycle
    if cycle and cycle.foreseen and design.feedback.cycle is None:
        warn(
            "The loads' `cycle` is kept out of the fit, but only the tuned feedback foresees it. "
            "Leave out `feedback` and `stabilizer`."
        )
    if design.terminal.peak > HUGE_PEAK:
        remedy = "Use a longer `horizon`" if options.horizon else "Record for longer"
        warn(
            f"A horizon of {settings.horizon} is short beside the plant's time constants, and "
            f"implies huge inputs: a move of the target asks for {design.terminal.peak:,.0f} times "
            f"that move. {remedy}, or sample more slowly."
        )
    return design


def _open_plan(
    identified: Identification, settings: Settings, responses: SetpointResponses
) -> tuple[tuple[Bandwidth, Bandwidth], int]:
    """Return the bandwidths and the horizon of a plan that has a terminal cost."""
    free, limited = responses.bandwidths()
    if is_surge_tank(identified, settings):
        horizon = longest_horizon(identified.model)
        return (free._replace(settling=horizon), limited._replace(settling=horizon)), horizon
    settling = (limited if holds_inputs(settings.bounds) else free).settling
    horizon = open_horizon(identified.model, responses, settling, settings.bounds)
    if settings.controlled == []:
        horizon = max(horizon, priced_horizon(identified.model))
    return (free, limited), horizon


def horizon_under_limits(design: Design) -> int:
    """Return the horizon for limits that are set in service: an open one must see the braking."""
    settings = design.settings
    model = design.identified.model
    if "horizon" not in settings.chosen:
        return settings.horizon
    horizon = max(settings.horizon, dwelling_horizon(model, design.levels))
    if (braking := braking_horizon(model, settings.bounds)) <= settings.horizon:
        return horizon
    return max(horizon, min(int(model.plant.lags.max()) + braking, longest_horizon(model)))


def check_limits_can_hold(design: Design) -> None:
    """Limits that conflict from the start are a mistake, unless their ranks say what gives way."""
    prediction = design.prediction
    steady = prediction.origin, prediction.basis, prediction.scale
    check_reach(design.table, prediction.curves, *steady, prediction.disturbance_origin)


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


def _check_horizon(
    identified: Identification, prediction: PredictionModel, options: Settings, tuned: bool
) -> int | None:
    """Return the longest horizon that the record supports, if there is one."""
    model = identified.model
    order = options.order
    horizon = options.horizon
    on_hankel = defaults_for(identified).on_hankel
    longest = None
    index = max(prediction.controllability_index, 1)
    q = model.q
    if horizon is not None:
        check_rows((q + model.p) * (2 * model.lag + horizon + 1))
        # A fit's weakest states are not worth reaching, so only its dead time counts.
        if horizon < index and on_hankel:
            raise ValueError(
                f"`horizon` = {horizon} is below the plant's controllability index, {index}, so no "
                f"plan can reach a new steady state. Use a horizon of at least {index}."
            )
        if horizon <= (dead := dead_time(identified)):
            warn(
                f"`horizon` = {horizon} ends within the dead time of {dead} samples, so the plan "
                "cannot see what it does. Use a longer one."
            )
    if on_hankel and options.stabilizer is None and not tuned:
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
