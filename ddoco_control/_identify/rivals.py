"""What else than a linear plant explains a record: a cycle, curves, friction, varying dynamics.

Each is a move of the one search: it changes the signals, which are then fitted again. Every rival
is scored on the readings as logged, and pays the margin by which it must win.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._data.record import Record
from .._model.identification import FitStatistics, Outlier
from .._model.model import Model
from .cycles.removal import Removed, unstated_waves, waves_of, without_waves
from .cycles.search import FEWEST_CYCLES, Waves
from .distortion.friction import friction_doubts, without_friction
from .distortion.undoing import Undone, as_logged, linearised, undone, with_distortion
from .fits.criterion import DECISIVE, RULED_OUT
from .fits.pieces import Piece
from .screening.readings import Scaled, UsableSpans
from .screening.rounding import dequantised
from .selection.candidates import residuals
from .selection.climb import Move, climb
from .selection.excitation import check_excitation
from .selection.search import Search
from .selection.uncertainty import fitted_model
from .stated import Stated
from .variation.search import Varying, find_variation

_MOST_REFITS = 2  # a fit can show bad readings, and is then made again without them


class Explained(NamedTuple):
    """A search, and what was taken out of the signals for it."""

    scaled: Scaled  # less any cycle
    stated: Stated  # in its units
    undone: Undone
    notes: list[str]
    outliers: list[Outlier]
    score: float  # of the readings as logged, with the margins
    removed: Removed | None = None
    varying: Varying | None = None

    def fitted(self, m: int, foreseen: bool) -> tuple[Model, FitStatistics]:
        scaled, stated, removed, varying = self.scaled, self.stated, self.removed, self.varying
        search, distortion = self.undone
        straight = linearised(scaled, distortion, len(search.whole[0].inputs))
        if varying and stated.order is None:
            search.candidates = [varying.linear]
        bent = bool(distortion.curves)
        model, statistics = fitted_model(search, straight, m, stated, bent, varying is not None)
        statistics = statistics._replace(outliers=self.outliers)
        if removed:
            statistics = statistics._replace(cycle=removed.cycle(model.plant, foreseen))
        if varying:
            centre = (model.centre - scaled.centre) / scaled.scale
            statistics = statistics._replace(variation=varying.about(centre))
        return with_distortion(model, statistics, scaled, distortion)


def best_explanation(
    readings: UsableSpans, records: Sequence[Record], given: Stated, answers: Array
) -> Explained:
    """A fit with a cycle stays linear: without their waves, signals do not show a curve's place."""
    if given.cycle is not None:
        waves = waves_of(readings.scaled(), records, given.cycle)
        return _linear(readings, records, given, answers, waves)
    before = deepcopy(readings)  # a fit with no cycle may take good readings for bad ones
    linear = _linear(readings, records, given, answers)
    m = len(records[0].inputs)
    moves: list[Move[Explained]] = [
        partial(_distorted, m),
        partial(_varying, linear, m),
        partial(_with_friction, linear, records[0]),
        partial(_cyclic, partial(_linear, before, records, given, answers), records),
    ]
    return climb(linear, moves, rounds=1)  # each move ends in a whole search of its own


def _may_bend(stated: Stated) -> bool:
    """A gain of a stated size would not hold along a curve."""
    sized = stated.gains is not None and (np.isfinite(stated.gains) & (stated.gains != 0)).any()
    return stated.may_bend and not sized


def _distorted(m: int, plain: Explained) -> Iterator[Explained]:
    if rival := undone(plain.undone.search, m, _may_bend(plain.stated)):
        found, score = rival
        yield plain._replace(undone=found, score=score)


def _varying(linear: Explained, m: int, plain: Explained) -> Iterator[Explained]:
    by = plain.stated.by
    if _may_bend(plain.stated) and (found := find_variation(plain.undone.search, m, by)):
        yield plain._replace(varying=found, score=plain.score - found.gained)
        if plain.undone.distortion.curves:  # they may only have mimicked a part of the variation
            yield from _varying(linear, m, linear)


def _with_friction(linear: Explained, record: Record, _: Explained) -> Iterator[Explained]:
    search = linear.undone.search
    if freed := without_friction(search, len(record.inputs)):
        doubts = friction_doubts(search, freed.level, record.input_labels[0])
        found = as_logged(freed.search)
        score = freed.search.candidates[0].score + DECISIVE
        yield linear._replace(undone=found, notes=doubts + linear.notes, score=score)


def _cyclic(
    fit_without: Callable[[Waves], Explained], records: Sequence[Record], plain: Explained
) -> Iterator[Explained]:
    search = plain.undone.search
    # A curve under a test that nearly repeats would pass for a cycle.
    straight = linearised(plain.scaled, plain.undone.distortion, len(search.whole[0].inputs))
    lasting = _lasting_waves(search)
    if (waves := unstated_waves(straight, records) or lasting) is None:
        return
    try:
        cyclic = fit_without(waves)
    except ValueError:  # without those waves, too little excitation is left
        return
    assert cyclic.removed
    # The two may have left out other readings, or searched other parts of a long record.
    scores = np.array([plain.score, cyclic.score])
    counts = np.array([one.undone.search.tasks[0].criterion.readings for one in (plain, cyclic)])
    gained = float(np.subtract(*(scores / counts)) * counts.min())
    if lasting and _order(cyclic) <= _order(plain) - 2:  # the plain fit has the load for a mode
        gained = RULED_OUT
    margin = sum(task.criterion.overruling for task in search.tasks)
    yield cyclic._replace(score=plain.score - gained + cyclic.removed.price + margin)


def _lasting_waves(search: Search) -> Waves | None:
    """Return the fit's modes that ring all through the record. A very regular load makes such."""
    poles = np.linalg.eigvals(search.candidates[0].plant.core.A)
    samples = search.tasks[0].criterion.samples
    lasts = np.abs(np.abs(poles) - 1) * samples < 1
    frequencies = np.sort(np.angle(poles[lasts]))
    frequencies = frequencies[frequencies * samples > 2 * np.pi * FEWEST_CYCLES]
    return Waves(2 * np.pi / frequencies[:1], frequencies) if len(frequencies) else None


def _order(explained: Explained) -> int:
    return len(explained.undone.search.candidates[0].plant.core.A)


def _linear(
    readings: UsableSpans,
    records: Sequence[Record],
    given: Stated,
    answers: Array,
    waves: Waves | None = None,
) -> Explained:
    former = None
    for refits_left in reversed(range(_MOST_REFITS + 1)):
        logged = readings.scaled()
        removed = without_waves(logged, records, waves) if waves else None
        scaled = removed.scaled if removed else logged
        stated = given.in_units(scaled.scale)._replace(cycle=waves.periods if waves else None)
        search = Search(_pieces(scaled, len(answers)), stated, answers)
        doubts = check_excitation(search.tasks, scaled.steps, records[0])
        search.run(former)
        former = search
        errors = [residuals(search.candidates[0], piece) for piece in search.whole]
        if not refits_left or not readings.leave_out_spikes(logged, errors):
            break
    notes = doubts + _contradictions(search, stated)
    score = search.candidates[0].score
    return Explained(scaled, stated, as_logged(search), notes, readings.outliers, score, removed)


def _pieces(scaled: Scaled, q: int) -> list[Piece]:
    return [
        Piece(signals[:q], dequantised(signals[q:], scaled.steps[q:], seed))
        for seed, signals in enumerate(scaled.pieces)
    ]


def _contradictions(search: Search, stated: Stated) -> list[str]:
    """Search again without the statements. Name those that a much likelier fit does not keep to."""
    doubted = [
        name for name in ("gains", "unstable", "integrating") if getattr(stated, name) is not None
    ]
    doubted += ["order"] * (stated.order == 0)  # any other may be meant as a reduction
    if not doubted:
        return []
    left_out: Any = dict.fromkeys(doubted)
    free = search.told(stated._replace(**left_out))
    free.run()
    rival = free.candidates[0]
    if search.candidates[0].score - rival.score < search.tasks[0].criterion.overruling:
        return []
    broken = stated.broken_by(rival.plant.only(rival.delay.shape[1]), rival.delay)
    return [
        f"The record contradicts `{name}`: a fit without it predicts the readings far better. "
        "The fit keeps to it all the same, so check it, with its signs and units, or leave it out."
        for name in broken
        if name in doubted
    ]
