"""From experiments to a model: exact if the record is, and else the nearest exact one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array, sample
from .._data.record import Record
from .._model.model import Model
from .diagnostics import diagnose, missing_values
from .exact import Exact, find_exact
from .hankel import check_rows, samples_needed
from .identification import FitStatistics, Identification
from .noisy import MAX_UNKNOWNS, fit_noisy, unknowns
from .screening import ShortRecordError, is_exciting, mean_and_std, pieces_of

_LARGEST_CHOSEN_ORDER, _READINGS_PER_UNKNOWN = 24, 10


def identify(records: list[Record], order: int | None, operating_point: Any) -> Identification:
    model, statistics, notes = _learn(records, order, operating_point)
    notes = missing_values(records) + notes + diagnose(records, model, statistics)
    return Identification(records, model, statistics, notes)


def _learn(
    records: Sequence[Record], order: int | None, operating_point: Any
) -> tuple[Model, FitStatistics, list[str]]:
    first, notes = records[0], list[str]()
    p, q = len(first.outputs), len(first.inputs) + len(first.disturbances)
    check_rows((q + p) * ((order or 0) + 1))
    pieces = pieces_of(records)
    samples = sum(piece.shape[1] for piece in pieces)
    if samples < 2 * q + 8:
        raise _too_short(samples, order, q, p)
    mean, scale = mean_and_std(pieces, first)
    pinned = None if operating_point is None else _pinned(operating_point, first, notes)
    centre = mean if pinned is None else pinned
    for piece in pieces:
        piece -= centre[:, None]
        piece /= scale[:, None]
    magnitude = 1 + (np.maximum(np.abs(mean), np.abs(centre)) / scale).max()
    exact = find_exact(pieces, q, order, magnitude)
    if exact is not None and order is not None and len(exact.dynamics.A) > order:
        notes.append(
            f"The record is noise-free, with order {len(exact.dynamics.A)}, above `order` = "
            f"{order}. A smaller model is fitted, with some error. Leave `order` out to use the "
            "record as it is."
        )
    elif exact is not None:
        centre = _exact_centre(exact, centre, scale, pinned is not None, magnitude)
        zeros = np.zeros(p)
        statistics = FitStatistics(
            True, np.zeros((p, q)), zeros, zeros + 100, zeros, exact.singular_values
        )
        return Model(exact.dynamics, centre, scale, len(first.inputs)), statistics, notes

    # A piece of a few samples is used up by its own initial state.
    pieces = [piece for piece in pieces if np.isfinite(piece[q:]).any(axis=0).sum() > 3]
    fitted = fit_noisy(pieces, q, order, _largest_order(pieces, order, q, p), pinned is None)
    gain = fitted.dynamics.rest()[1]
    if pinned is None:
        at_zero = fitted.offset - gain @ (mean / scale)[:q]
        no_offset = np.abs(at_zero + (mean / scale)[q:]) < 2 * fitted.noise
        around_zero = (np.abs(mean) < scale)[:q].all() or no_offset.all()
        centre = mean + scale * np.append(np.zeros(q), fitted.offset)
        if around_zero:
            centre = np.append(np.zeros(q), mean[q:] + scale[q:] * at_zero)
    statistics = FitStatistics(
        False,
        fitted.gain_std * scale[q:, None] / scale[:q],
        fitted.noise,
        fitted.held_out_fit,
        fitted.held_out_error,
        fitted.singular_values,
    )
    return Model(fitted.dynamics, centre, scale, len(first.inputs)), statistics, notes


def _noisy_samples(order: int, q: int, p: int) -> int:
    return max(samples_needed(q, 2 * order + 1), -(-5 * unknowns(order, q, p) // p), 50)


def _too_short(samples: int, order: int | None, q: int, p: int) -> ShortRecordError:
    purpose = (
        f"to fit order {order}" if order else "for the simplest fit, and more for a higher order"
    )
    return ShortRecordError(samples, _noisy_samples(order or 1, q, p), purpose)


def _largest_order(pieces: Sequence[Array], order: int | None, q: int, p: int) -> int:
    """Return the given order, or the largest that the record supports; refuse if there is none."""
    samples = sum(int(np.isfinite(piece[q:]).sum()) for piece in pieces) // p
    orders = [order] if order else list(range(_LARGEST_CHOSEN_ORDER, 0, -1))
    if unknowns(orders[-1], q, p) > MAX_UNKNOWNS:
        raise ValueError(
            f"The record is noisy, and a fit would have {unknowns(orders[-1], q, p):,} unknowns, "
            f"over the limit of {MAX_UNKNOWNS:,}. Use a smaller `order`, or split the plant into "
            "parts."
        )
    orders = [
        n
        for n in orders
        if _noisy_samples(n, q, p) <= samples and unknowns(n, q, p) <= MAX_UNKNOWNS
    ]
    if not orders:
        raise _too_short(samples, order, q, p)
    # Held-out blocks cannot judge an order that has too few readings for each unknown. Two states
    # for each output are tried all the same, since too low an order misleads as badly.
    judged = [n for n in orders if _READINGS_PER_UNKNOWN * unknowns(n, q, p) <= samples * p]
    orders = [n for n in orders if order or n in judged or n <= 2 * p]
    for candidate in orders:
        depth = 2 * -(-candidate // p) + 1
        if is_exciting(pieces, q, depth):
            return candidate
    raise ValueError(
        f"The inputs are not persistently exciting of order {depth}: they repeat too simple a "
        "pattern, or change too seldom, or the experiments are too short. Record again with "
        "`excitation`."
    )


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
