"""The signals without the waves of a cycle, and what is then left of those for the loads.

A linear plant answers a wave with a wave. So with the waves taken out of its inputs and outputs
alike, what is left is still a record of the plant, and any family of fit can take it as it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array, quoted
from ..._data.record import Record, duration, labels_of
from ..._data.time.column import in_time_unit, seconds_in
from ..._model.cycle import Cycle
from ..._model.delays import Delayed
from ..._numerics.normal import solve_definite
from ..screening.readings import Scaled
from .regression import OutputRegression, Span, amplitudes, waves
from .search import Waves, clear_waves, repeating, stated_waves

_FEWEST_CYCLES = 2  # in an experiment: with one, anything at all repeats
_MATTERS = 0.05  # of an output's standard deviation, for a cycle that is not stated


class Removed(NamedTuple):
    scaled: Scaled
    waves: Waves
    experiment: int  # the last that shows them well
    amplitudes: Array  # what was taken out of that one: (signal, wave)
    price: float  # of the outputs' amplitudes, in the score

    def cycle(self, plant: Delayed, foreseen: bool) -> Cycle:
        """Return the outputs' waves, less this plant's answer to those of its inputs."""
        periods, frequencies, *_ = self.waves
        responses = plant.response(frequencies)
        of_inputs, of_outputs = np.split(self.amplitudes, [responses.shape[2]])
        of_loads = of_outputs - np.einsum("wij,jw->iw", responses, of_inputs)
        return Cycle(periods, frequencies, of_loads, self.experiment, foreseen)


def unstated_waves(scaled: Scaled, records: Sequence[Record]) -> Waves | None:
    """Return those of a cycle that is clear, and large enough to matter."""
    record = records[0]
    q = len(record.inputs) + len(record.disturbances)
    spans = _spans(scaled, records)
    day = in_time_unit(1.0, "day", record.time_unit) / record.dt
    found = clear_waves(spans, q, day if seconds_in(record.time_unit) else None)
    return found if found and found.size > _MATTERS else None


def waves_of(scaled: Scaled, records: Sequence[Record], periods: Array) -> Waves:
    """Return those of the periods that the user states, in samples."""
    record = records[0]
    q = len(record.inputs) + len(record.disturbances)
    spans = _spans(scaled, records)
    _check_cycles(spans, q, periods.max(), record)
    return stated_waves(_long_enough(spans, periods.max()), q, periods)


def without_waves(scaled: Scaled, records: Sequence[Record], found: Waves) -> Removed:
    q = len(records[0].inputs) + len(records[0].disturbances)
    spans = _spans(scaled, records)
    parts = _periodic_parts(_long_enough(spans, found.periods.max()), q, found.frequencies)
    pieces = [_less(span, parts, found.frequencies) for span in spans]
    shown = _long_enough(spans, _FEWEST_CYCLES * found.periods.max())
    last = max((span.experiment for span in shown), default=max(parts))
    price = np.log(sum(len(span.times) for span in spans)) * 2 * parts[last][q:].size * len(parts)
    return Removed(scaled._replace(pieces=pieces), found, last, parts[last], price)


def _spans(scaled: Scaled, records: Sequence[Record]) -> list[Span]:
    return [
        Span(piece, number, first_row + 1 - len(records[number]) + np.arange(piece.shape[1]))
        for piece, (number, first_row) in zip(scaled.pieces, scaled.places, strict=True)
    ]


def _long_enough(spans: Sequence[Span], period: float) -> list[Span]:
    """Return those of the experiments that span a cycle. In any other, it is only a drift."""
    samples = np.bincount([one.experiment for one in spans], [len(one.times) for one in spans])
    return [span for span in spans if samples[span.experiment] >= period]


def _check_cycles(spans: Sequence[Span], q: int, period: float, record: Record) -> None:
    if not _long_enough(spans, _FEWEST_CYCLES * period):
        raise ValueError(
            f"`cycle` is {duration(period, record)}, and the record does not span {_FEWEST_CYCLES} "
            "of those. Give it in the unit of the record's `dt`, log for longer, or leave it out."
        )
    labels = np.array(labels_of(record)[:q])
    if (marks := repeating(spans, q, period)).any():
        remedy = "Log some moves at other hours, such as changes of the setpoint"
        if not marks[: len(record.inputs)].any():
            remedy = "Leave it out of `disturbances`, since the cycle covers it"
        raise ValueError(
            f"In this record {quoted(labels[marks])} does the same in every `cycle`, so its effect "
            f"cannot be told from that of the loads. {remedy}, or leave `cycle` out."
        )


def _periodic_parts(spans: Sequence[Span], q: int, frequencies: Array) -> dict[int, Array]:
    """Return each experiment's waves, as (signal, wave).

    An output's are those of a regression on what is left of the inputs. Its own Fourier
    coefficients would also take in its drift, and the transients at the record's ends.
    """
    parts = {}
    for number in {span.experiment for span in spans}:
        own = [span for span in spans if span.experiment == number]
        basis = waves(frequencies, np.concatenate([span.times for span in own]))
        inputs = np.hstack([span.signals[:q] for span in own])
        parts[number] = np.zeros((len(own[0].signals), len(frequencies)), complex)
        parts[number][:q] = amplitudes(solve_definite(basis.T @ basis, (inputs @ basis).T, 1e-10)).T
    left = [span._replace(signals=_less(span, parts, frequencies)) for span in spans]
    for output in range(len(spans[0].signals) - q):
        for number, found in OutputRegression(left, q, output).amplitudes(frequencies).items():
            parts[number][q + output] = found
    return parts


def _less(span: Span, parts: dict[int, Array], frequencies: Array) -> Array:
    if span.experiment not in parts:
        return span.signals
    turns = np.exp(1j * np.outer(frequencies, span.times))
    return span.signals - (parts[span.experiment] @ turns).real
