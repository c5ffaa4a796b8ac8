"""From experiments to a model: screen, then read it off an exact record or fit a noisy one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array, real_array, sample
from .._data.record import Record, stacked
from .._model.delays import Delayed
from .._model.dynamics import dead_times
from .._model.model import Model
from .._model.steady import steady_states
from . import outliers
from .diagnostics import diagnose, missing_values
from .exact import Exact, find_exact, shows_noise
from .experiments import is_step_test
from .hankel import check_rows
from .identification import FitStatistics, Identification
from .informativity import check_informative, resolution
from .noisy import Fitted, finish
from .screening import ShortRecordError, known_spans, mean_and_std
from .search import MAX_UNKNOWNS, Known, Search, unknowns

_FEWEST_NOISY = 25


def identify(
    records: list[Record], order: int | None, operating_point: Any, delay: Any, integrating: Any
) -> Identification:
    first, notes = records[0], missing_values(records)
    p, m, q = len(first.outputs), len(first.inputs), len(first.inputs) + len(first.disturbances)
    check_rows((q + p) * ((order or 0) + 1))
    pinned = None if operating_point is None else _pinned(operating_point, first, notes)
    stated = (
        _stated_delay(delay, first, max(map(len, records))),
        _stated_integrating(integrating, first),
    )
    if unknowns(order or 1, q, p) > MAX_UNKNOWNS and shows_noise(records, order):
        raise _too_many(order, q, p)
    readings = Readings(records, pinned)
    # A fit can show more bad readings, and is then made again without them.
    for tries_left in (2, 1, 0):
        pieces, mean, scale, steps = readings.scaled()
        verdict = check_informative(pieces, steps, first)
        centre = mean if pinned is None else pinned
        magnitude = 1 + (np.maximum(np.abs(mean), np.abs(centre)) / scale).max()
        exact = find_exact(pieces, q, order, magnitude)
        if exact is not None and (order is None or len(exact.dynamics.A) <= order):
            centre = _exact_centre(exact, centre, scale, pinned is not None, magnitude)
            model = Model(Delayed.of(exact.dynamics), centre, scale, m)
            statistics = _exact_statistics(exact, model, *stated, readings.outliers)
            break
        _check_size(pieces, order, q, p)
        search = Search(pieces, q, Known(order, *stated, pinned is None, verdict.closed_loop))
        if not tries_left or not readings.leave_out(pieces, search.residuals()):
            fitted = finish(search)
            centre = centre if pinned is not None else _fitted_centre(fitted, mean, scale, m)
            model = Model(fitted.plant.only(q), centre, scale, m)
            statistics = FitStatistics(
                False, fitted.gain_std * model.gain_units, fitted.noise, fitted.held_out_fit,
                fitted.held_out_error, fitted.singular_values, fitted.sensor_noise, fitted.delay,
                fitted.draws, readings.outliers, fitted.regularised,
            )  # fmt: skip
            break
    if exact is not None and not statistics.exact:
        notes.append(
            f"The record is noise-free, with order {len(exact.dynamics.A)}, above `order` = "
            f"{order}. A smaller model is fitted, with some error. Leave `order` out to use the "
            "record as it is."
        )
    notes += verdict.notes + diagnose(records, model, statistics)
    return Identification(records, model, statistics, notes)


class Readings:
    """The record's pieces without a missing input, less the readings that were found to be bad."""

    def __init__(self, records: Sequence[Record], pinned: Array | None) -> None:
        self._first, self._pinned, self._found = records[0], pinned, list[outliers.Outlier]()
        self._q = q = len(self._first.inputs) + len(self._first.disturbances)
        self._pieces, self._places = list[Array](), list[tuple[int, int]]()
        for number, signals in enumerate(map(stacked, records)):
            for span in known_spans(signals[:q]):
                piece, start = signals[:, span], span.start
                # A piece of a few samples is used up by its own initial state.
                if np.isfinite(piece[q:]).any(axis=0).sum() <= 3:
                    continue
                if pinned is not None and not start and _steps_from(piece, pinned, q):
                    piece, start = np.column_stack([pinned, piece]), -1
                self._pieces.append(piece)
                self._places.append((number, start))
                self._mark(
                    len(self._pieces) - 1,
                    np.array([outliers.gross(y, is_step_test(piece[:q])) for y in piece[q:]]),
                )
        if (samples := sum(piece.shape[1] for piece in self._pieces)) < 2 * q + 8:
            raise _too_short(samples, q)

    @property
    def outliers(self) -> list[outliers.Outlier]:
        return sorted(self._found, key=lambda one: (one.experiment, one.row))

    def _mark(self, index: int, bad: Array) -> bool:
        (number, start), outputs = self._places[index], self._pieces[index][self._q :]
        labels = self._first.output_labels
        for i, t in np.argwhere(bad).tolist():
            self._found.append(
                outliers.Outlier(labels[i], int(start + t), float(outputs[i, t]), number)
            )
        outputs[bad] = np.nan
        return bool(bad.any())

    def leave_out(self, scaled: Sequence[Array], residuals: Sequence[Array]) -> bool:
        """Mark the readings that a fit shows to be bad, and say whether there were any."""
        found = [
            self._mark(index, np.array(list(map(outliers.against_fit, piece[self._q :], left))))
            for index, (piece, left) in enumerate(zip(scaled, residuals, strict=True))
        ]
        return any(found)

    def scaled(self) -> tuple[list[Array], Array, Array, Array]:
        """Return the scaled pieces, the means, the standard deviations and the scaled rounding."""
        mean, scale = mean_and_std(self._pieces, self._first)
        whole = np.hstack([piece[:, :20_000] for piece in self._pieces])
        if any(start < 0 for _, start in self._places):  # the step is the experiment's whole size
            scale[: self._q] = np.maximum(scale, np.ptp(np.nan_to_num(whole), axis=1) / 2)[
                : self._q
            ]
        centre = mean if self._pinned is None else self._pinned
        pieces = [(piece - centre[:, None]) / scale[:, None] for piece in self._pieces]
        return pieces, mean, scale, np.array(list(map(resolution, whole))) / scale


def _steps_from(piece: Array, point: Array, q: int) -> bool:
    """Say whether a piece is a step test that begins with a step from the operating point."""
    if not is_step_test(piece[:q]) or np.array_equal(piece[:q, 0], point[:q]):
        return False
    away = np.nan_to_num(np.abs(piece[q:] - point[q:, None]))
    return not np.ptp(piece[:q], axis=1).any() or bool((away[:, 0] <= 0.1 * away.max(axis=1)).all())


def _too_short(samples: int, q: int) -> ShortRecordError:
    needed = max(_FEWEST_NOISY, 2 * q + 8)
    return ShortRecordError(samples, needed, "for the simplest fit, and more for a good one")


def _too_many(order: int | None, q: int, p: int) -> ValueError:
    return ValueError(
        f"The record is noisy, and a fit would have {unknowns(order or 1, q, p):,} unknowns, over "
        f"the limit of {MAX_UNKNOWNS:,}. Use a smaller `order`, or split the plant into parts."
    )


def _check_size(pieces: Sequence[Array], order: int | None, q: int, p: int) -> None:
    if unknowns(order or 1, q, p) > MAX_UNKNOWNS:
        raise _too_many(order, q, p)
    samples = int(np.min(sum(np.isfinite(piece[q:]).sum(axis=1) for piece in pieces)))
    if samples < _FEWEST_NOISY:
        raise _too_short(samples, q)
    if order and samples * p < (needed := 2 * unknowns(order, q, p)):
        raise ShortRecordError(samples, -(-needed // p), f"to fit order {order}")


def _fitted_centre(fitted: Fitted, mean: Array, scale: Array, m: int) -> Array:
    """Return the steady state at the mean input, or at zero if the record lies around that."""
    affine, q = fitted.plant.undelayed(), len(mean) - len(fitted.noise)
    nearest = steady_states(affine, m).signals[:, -1]
    centre = mean + scale * np.insert(nearest, [m] * (q - m), 0.0)
    if affine.integrates:
        return centre
    at_zero = mean[q:] + scale[q:] * (affine.rest()[1] @ np.append(-(mean / scale)[:q], 1.0))
    no_offset = (np.abs(at_zero) < 2 * fitted.noise * scale[q:]).all()
    return (
        np.append(np.zeros(q), at_zero) if (np.abs(mean) < scale)[:q].all() or no_offset else centre
    )


def _exact_statistics(
    exact: Exact,
    model: Model,
    delay: Array | None,
    integrating: Array | None,
    left_out: list[outliers.Outlier],
) -> FitStatistics:
    zeros, found = np.zeros(model.p), dead_times(exact.dynamics)
    if integrating is not None and (integrating != model.integrating).any():
        raise ValueError(
            f"`integrating` contradicts this noise-free record, which shows "
            f"{model.integrating.tolist()}. Leave it out."
        )
    acts = np.abs(model.plant.response(np.array([0.3]))[0]) > 1e-9
    if delay is not None and (acts & (delay > found)).any():
        raise ValueError(
            f"`delay` is longer than this noise-free record shows, which is {found.tolist()}. "
            "Leave it out."
        )
    return FitStatistics(
        True, np.zeros(found.shape), zeros, zeros + 100, zeros, exact.singular_values, zeros, found,
        [], left_out, False,
    )  # fmt: skip


def _stated_delay(delay: Any, record: Record, samples: int) -> Array | None:
    if delay is None:
        return None
    p, m, more = len(record.outputs), len(record.inputs), len(record.disturbances)
    values = real_array(delay, "delay")
    shapes = [(), (m,), (p, m), (m + more,), (p, m + more)]
    if values.shape not in shapes or not ((values >= 0) & (values == values.round())).all():
        raise ValueError(
            f"`delay` must be whole samples, 0 or more: a number, one for each of the {m} inputs, "
            f"or ({p}, {m}) for each output and input. It is {values.tolist()}."
        )
    if values.max() > min(samples - 10, 2_000):
        raise ValueError(
            f"`delay` = {values.max():g} samples leaves too little of a record of {samples}, or "
            "is over the limit of 2,000. Give it in samples, or sample more slowly."
        )
    found, given = np.zeros((p, m + more), int), values.shape[-1] if values.ndim else m
    found[:, :given] = values
    return found


def _stated_integrating(integrating: Any, record: Record) -> Array | None:
    if integrating is None:
        return None
    values, p = real_array(integrating, "integrating"), len(record.outputs)
    if values.shape not in ((), (p,)) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"`integrating` must be True or False, or one of them for each of the {p} outputs, "
            f"not {integrating!r}."
        )
    return np.broadcast_to(values, p).astype(bool)


def _pinned(operating_point: Any, record: Record, notes: list[str]) -> Array:
    try:
        u, y, *rest = operating_point
    except (TypeError, ValueError):
        raise ValueError("`operating_point` must be a pair (inputs, outputs).") from None
    load = np.zeros(len(record.disturbances))
    if rest:
        load = sample(rest[0], record.disturbance_labels, "operating_point's disturbances")
    elif len(load):
        notes.append(
            "`operating_point` gives no disturbances, so they are taken to be zero there. Give "
            "(inputs, outputs, disturbances) to say otherwise."
        )
    inputs = sample(u, record.input_labels, "operating_point's inputs")
    return np.concatenate(
        [inputs, load, sample(y, record.output_labels, "operating_point's outputs")]
    )


def _exact_centre(
    exact: Exact, centre: Array, scale: Array, pinned: bool, magnitude: float
) -> Array:
    """Return the pinned point, or else zero, if it is a steady state; or else one near the mean."""
    wanted = centre if pinned else np.zeros_like(centre)
    miss = exact.relation @ ((wanted - centre) / scale) - exact.constant
    if np.abs(miss).max() < (1e-4 if pinned else 1e-9) * magnitude:
        if not pinned:
            return wanted
    elif pinned:
        raise ValueError(
            "`operating_point` is not a steady state of this noise-free record. Leave it out: the "
            "record fixes the steady states."
        )
    movable = np.arange(len(centre)) >= exact.dynamics.B.shape[1]
    if np.linalg.svd(exact.relation[:, movable], compute_uv=False)[-1] < 1e-10:
        movable[:] = True  # an integrator rests under one input only
    shift = np.linalg.lstsq(exact.relation * movable, exact.constant, rcond=None)[0]
    return centre + scale * shift * movable
