"""What else than a linear plant explains a record: a cycle, curves, friction, varying dynamics.

Each is a change of the signals, on which the search is made again. It must win decisively.
"""

from collections.abc import Sequence
from copy import deepcopy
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
from .fits.pieces import Piece
from .screening.readings import Scaled, UsableSpans
from .screening.rounding import dequantised
from .selection.candidates import residuals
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
    removed: Removed | None = None
    varying: Varying | None = None

    def fitted(self, m: int, foreseen: bool) -> tuple[Model, FitStatistics]:
        scaled, stated, (search, distortion), _, outliers, removed, varying = self
        straight = linearised(scaled, distortion, len(search.whole[0].inputs))
        if varying and stated.order is None:
            search.candidates = [varying.linear]
        bent = bool(distortion.curves)
        model, statistics = fitted_model(search, straight, m, stated, bent, varying is not None)
        statistics = statistics._replace(outliers=outliers)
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
    plain = _with_nonlinearities(_linear(readings, records, given, answers), records[0])
    # A curve under a test that nearly repeats would pass for a cycle.
    straight = linearised(plain.scaled, plain.undone.distortion, len(answers))
    if (found := unstated_waves(straight, records) or _lasting_waves(plain.undone.search)) is None:
        return plain
    try:
        cyclic = _linear(before, records, given, answers, found)
    except ValueError:  # without those waves, too little excitation is left
        return plain
    return cyclic if _wins(cyclic, plain) else plain


def _wins(cyclic: Explained, plain: Explained) -> bool:
    assert cyclic.removed
    if _lasting_waves(plain.undone.search) and _order(cyclic) <= _order(plain) - 2:
        return True
    if plain.varying:  # that has no score
        left = cyclic.undone.search.free_run_variances()[0]
        return bool(np.exp(np.log(left).mean()) < plain.varying.left)
    # The two may have left out other readings, or searched other parts of a long record.
    scores = np.array([_score(one.undone.search) for one in (plain, cyclic)])
    counts = np.array([one.undone.search.tasks[0].criterion.readings for one in (plain, cyclic)])
    gained = np.subtract(*(scores / counts)) * counts.min()
    margin = sum(task.criterion.overruling for task in plain.undone.search.tasks)
    return bool(gained - cyclic.removed.price > margin)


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
    return Explained(scaled, stated, as_logged(search), notes, readings.outliers, removed)


def _with_nonlinearities(plain: Explained, record: Record) -> Explained:
    linear = plain.undone.search
    stated = plain.stated
    m = len(record.inputs)
    # A gain of a stated size would not hold along a curve.
    sized = stated.gains is not None and (np.isfinite(stated.gains) & (stated.gains != 0)).any()
    may_bend = stated.may_bend and not sized
    found = undone(linear, m, may_bend)
    freed = without_friction(linear, m)
    if freed and (found.distortion.curves or _score(freed.search) < _score(found.search)):
        doubts = friction_doubts(linear, freed.level, record.input_labels[0])
        return plain._replace(undone=as_logged(freed.search), notes=doubts + plain.notes)
    varying = find_variation(found.search, m, stated.by) if may_bend else None
    if varying and found.distortion.curves:  # they may only have mimicked a part of the variation
        alone = find_variation(linear, m, stated.by)
        if alone and alone.left < varying.left:
            return plain._replace(varying=alone)
    return plain._replace(undone=found, varying=varying)


def _score(search: Search) -> float:
    return search.candidates[0].score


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
