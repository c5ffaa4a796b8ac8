"""The feedback's gains: the least error after a load that the peak sensitivity and jitter allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.progress import progress
from ..._model.dynamics import Dynamics, response
from ..._model.identification import Identification, instability
from ..defaults import defaults_for
from ..feedback.stabilizing import OUT_OF_REACH
from .foretelling import foretelling
from .knobs import ROUNDING, Direction, Goal, KnobSearch
from .loop import FAILED, Knobs, Loop, Performance

PEAK_SENSITIVITY = 1.6
JITTER = 0.1
ABOVE_LEAST_PEAK = 1.25
KEPT_PEAK = 1.02  # times the bound, within which it counts as kept
_FAR_WORSE = 3.0  # times the error
# Towards its least peak a loop's error grows without end. It counts as reached where the error
# grows with this power of the peak's excess over 1.
_LEAST_PEAK_PRICE = 3.0
_LOAD_NOISES = np.arange(-16.0, 3.0, 3.0)
# A search starts from a load-to-state ratio, an offset's noise, an input's weight and a damping.
_PLAIN_SHAPES = [(-1.0, 0.0, -7.0, 0.0), (-3.0, 0.0, -2.0, 0.0)]
_SHAPES = [(-1.0, 0.0, -7.0, 0.0), (-3.0, -5.0, -2.0, 1.0), (-4.0, -2.0, -5.0, 3.0)]
_MOST_STATES = 80  # with more, a new regulator at each trial would take too long
_FEW_PAIRS = 4  # of an input and an output; with more, a trial is slow
_MANY_PAIRS = 50  # with more, the last percent of the error would double the wait
_NEGLIGIBLE = 0.05  # in the error's logarithm; at a higher cost the plants that bind are added
_ROUNDS = 2  # in which plants join it
_FINE = 2e-4  # tolerances, in the error's logarithm
_COARSE = 2e-3


class Tuning(NamedTuple):
    """The gains, on scaled signals, and what they achieve."""

    regulator: Array  # K, on the state
    observer: Array  # L, on the core's state and the loads
    target_rate: float  # of the filter through which the cost sees the loads
    response_time: float  # in samples
    peak: float  # on the fit
    worst_peak: float  # and on the plants within its uncertainty
    jitter: Array  # of each input, as a share of its standard deviation in the record
    sign_open: bool  # whether the record leaves even the gain's sign open
    travel: Array | None = None  # each input's mean move in a sample, under the sensors' noise
    offset_free: Array | None = None  # the outputs that the load model gives no offset
    reading_weights: Array | None = None  # the most samples that a slow reading stands for


class Tuned(NamedTuple):
    tuning: Tuning
    bound: float  # on the peak
    response_times: Array  # of each output


def jitter_aimed_at(identified: Identification, jitter: float) -> float:
    """Keep in hand what another record's noise and moves would differ by."""
    return jitter / (1 + 5 / np.sqrt(sum(map(len, identified.records))))


def tune(
    identified: Identification,
    peak: float | None,
    jitter: float,
    controlled: Array | None,
    planned: Dynamics,
) -> Tuned:
    """`planned` is the prediction model, from the planned input to the scaled (u, y)."""
    defaults = defaults_for(identified)
    goal = Goal(
        peak or PEAK_SENSITIVITY,
        jitter_aimed_at(identified, jitter),
        travel_price=defaults.travel_price,
        plain=defaults.shared_gains and controlled is None,
    )
    found = _search(identified, controlled, goal, stated=peak is not None)
    # Shared weights may not hold a plant that is not stable.
    if goal.plain and peak is None and instability(identified):
        full = _search(identified, controlled, goal._replace(plain=False), stated=False)
        too_slow = found.achieved.errors.sum() > _FAR_WORSE * full.achieved.errors.sum()
        found = full if too_slow or found.achieved.peaks[0] > KEPT_PEAK * goal.peak else found
    loop, goal, knobs, achieved = found
    if achieved.errors.max() >= FAILED:
        raise ValueError(OUT_OF_REACH)
    if not (loop.held.any() or identified.statistics.exact):
        knobs = foretelling(identified, loop, knobs)
        achieved = loop.performance(knobs, np.arange(len(loop.model_errors)))
    m = identified.model.m
    per_steady_input = np.linalg.pinv(planned.rest()[1][:m].round(9), 1e-9)
    held = response(planned, loop.frequencies)[:, m:] @ per_steady_input
    responses = loop.responses(knobs)
    response_times = loop.response_times(knobs)
    tuning = Tuning(
        regulator=responses.regulator,
        observer=responses.observer,
        target_rate=loop.target_rate(knobs, goal.peak, held),
        response_time=float(response_times.max()),
        peak=float(achieved.peaks[0]),
        worst_peak=_worst(loop, achieved.peaks),
        jitter=achieved.jitter,
        sign_open=loop.sign_open,
        travel=achieved.travel,
        offset_free=loop.offset_free,
        reading_weights=loop.reading_weights(responses.observer),
    )
    return Tuned(tuning, goal.peak, response_times)


class _Found(NamedTuple):
    loop: Loop
    goal: Goal
    knobs: Knobs
    achieved: Performance


def _search(
    identified: Identification, controlled: Array | None, goal: Goal, stated: bool
) -> _Found:
    """A plant that is not stable has a least peak. A bound that is not `stated` keeps above it."""
    loop = Loop(identified, controlled, goal.plain)
    starts = _starts(loop, _PLAIN_SHAPES if goal.plain else _SHAPES)
    every = np.arange(len(loop.model_errors))
    if not goal.plain and _may_have_least_peak(identified):
        safest = _best_knobs(loop, goal._replace(peak=1.01, peak_price=_LEAST_PEAK_PRICE), starts)
        peaks = loop.performance(safest, every).peaks
        # What a poor log adds beyond this is no need of the plant's, and is warned of.
        least = min(_worst(loop, peaks), ABOVE_LEAST_PEAK * peaks[0])
        goal = goal if stated else goal._replace(peak=max(goal.peak, ABOVE_LEAST_PEAK * least))
        starts.append([safest])
    knobs = _best_knobs(loop, goal, starts)
    return _Found(loop, goal, knobs, loop.performance(knobs, every))


def _may_have_least_peak(identified: Identification) -> bool:
    """Behind one integrator or none, a gentle enough loop has a peak near 1."""
    model = identified.model
    return model.plant.core.grows or model.integrators.max() > 1


def _worst(loop: Loop, peaks: Array) -> float:
    return float(np.max(1 + (peaks - 1) / loop.leeway))


def _starts(loop: Loop, shapes: Sequence[tuple[float, ...]]) -> list[list[Knobs]]:
    """Return ever bolder gains of each shape."""
    p, m = loop.plant.shape[1:]
    sizes = (m, m, loop.loads.offsets.sum(), p, m, p, p, 1)
    return [
        [
            Knobs(*map(np.full, sizes, (load_noise, ratio, offset, 0.0, weight, 0.0, damping, 0.3)))
            for load_noise in _LOAD_NOISES
        ]
        for ratio, offset, weight, damping in shapes
    ]


def _directions(loop: Loop, goal: Goal, start: Knobs) -> tuple[list[Direction], list[Direction]]:
    """Return those that all signals share, and then those of each signal's own."""
    model = loop.model
    names = ["load_noise", "load_to_state_ratio"]
    if len(model.dynamics.A) < _MOST_STATES:
        names += ["input_weight"] + ["damping"] * (not goal.plain)
    names += ["offset_noise"] * bool(not goal.plain and loop.loads.offsets.any())
    names += ["boost_exponent"] * (model.p > 1)
    shared = [Direction(name) for name in names]
    if goal.plain or model.m * model.p == 1:
        return shared, []
    names += ["sensor_noise", "output_weight"] * bool(
        loop.loads.offsets.any() or model.m * model.p <= _FEW_PAIRS
    )
    return shared, [Direction(name, k) for name in names for k in range(len(getattr(start, name)))]


def _best_knobs(loop: Loop, goal: Goal, starts: list[list[Knobs]]) -> Knobs:
    """With several signals each plant takes long, so only those that bind join the search."""
    every = np.arange(len(loop.model_errors))
    pairs = loop.plant[0].size
    plants = every if pairs == 1 else every[:1]
    search = KnobSearch(loop, goal, plants)
    shared, own = _directions(loop, goal, starts[0][0])
    tried = len(starts) if not goal.plain and pairs <= _FEW_PAIRS else 1
    tolerance = _FINE if pairs == 1 else _COARSE

    def searched(search: KnobSearch, former: list[Knobs]) -> Knobs:
        groups = [] if former and goal.plain else progress(starts, "Tuning")
        points = [min(group, key=search.merit) for group in groups] + former
        best = sorted(points, key=search.merit)[:tried]
        knobs = min((search.improved(one, shared, tolerance) for one in best), key=search.merit)
        return (
            search.improved(knobs, own, _COARSE if pairs > _MANY_PAIRS else _FINE) if own else knobs
        )

    knobs = searched(search, [])
    on_all = KnobSearch(loop, goal, every)
    for _ in range(_ROUNDS):
        detuned = on_all.detuned(knobs)
        kept = on_all.keeps_bounds(detuned, ROUNDING) or not search.keeps_bounds(knobs, ROUNDING)
        cheap = on_all.merit(detuned) < search.merit(knobs) + _NEGLIGIBLE
        if len(plants) == len(every) or (kept and cheap):
            return detuned
        peaks = (loop.performance(knobs, every).peaks - 1) / loop.leeway
        plants = np.union1d(plants, np.argsort(peaks)[-2:])
        search = KnobSearch(loop, goal, plants)
        knobs = searched(search, [detuned])
    return on_all.detuned(knobs)
