"""Whether a log leaves even the simplest model open and, if so, which signal is the cause."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from ..._base.checks import Array, quoted
from ..._data.record import Record, duration, labels_of
from ..fits import scan
from ..fits.noise import WHITE
from ..fits.pieces import Piece
from ..fits.polynomials import Denominator
from ..fits.structure import Path, Structure
from ..fits.transfer import PieceFit, ProcessFit, Task
from ..screening.rounding import of_inputs, rounding_errors
from .changes import scanned

# A response is open if its standard deviation is this share of itself, and of the output's size.
_OPEN = 0.25
_ROOM = 3.0  # how many times its expected information rounding may give
_FEWEST_LEVELS = 20  # a staircase has fewer, and its steps are no rounding
_FINEST_STEP = 3e-3  # of an input's standard deviation: no actuator is placed more finely
_SINE_REMAINDER = 0.01  # the share of an input's variance that one sine may leave
_OWN_REMAINDER = 0.01  # and that which the other inputs may leave


def check_excitation(tasks: Sequence[Task], steps: Array, record: Record) -> list[str]:
    """Refuse a log that cannot show the plant. Return any notes."""
    labels = labels_of(record)
    m = len(record.inputs)
    pieces = tasks[0].pieces
    steps = of_inputs(steps, np.hstack([piece.late(0) for piece in pieces]), _FEWEST_LEVELS)
    spread = np.full(len(steps) - len(tasks), np.inf)
    for task in tasks:  # an input needs to show in one output only
        if (spread > _OPEN).any():
            spread = np.minimum(spread, _spread(task, steps))
    notes = []
    for j, is_open in enumerate(spread > _OPEN):
        if is_open and (together := _moving_together(pieces, j)):
            remedy = f"record again with `excitation({m}, 400)`, which moves each input on its own"
            remedy = remedy if min(together) < m else "log a span in which they differ"
            raise ValueError(
                f"Signals {quoted([labels[i] for i in together])} move together in this record, so "
                f"their effects cannot be told apart. Leave one out, or {remedy}."
            )
        period = _period_of_sine(pieces, j)
        if period and j < m:
            doubt = (
                f"Input {labels[j]!r} is one sine, with a period of {duration(period, record)}, so "
                "it is not persistently exciting: it shows the plant at one frequency, and not its "
                "gain. Record again with steps, or with `excitation`."
            )
            if is_open:
                raise ValueError(doubt)
            # The log's first transient fixes a single lag, but several larger models fit it alike.
            notes.append(doubt)
        elif period and is_open:
            notes.append(
                f"Disturbance {labels[j]!r} is one smooth wave in this record, so its effect is "
                "known at that pace only. Log a span in which it varies more, or leave it out of "
                "`disturbances`."
            )
    return notes


def _spread(task: Task, steps: Array) -> Array:
    """Return each input's relative spread of (b₀ + b₁ (1 - 1/z)) / (1 + f/z), up to its bandwidth.

    That is a lag, with a gain and a phase for each input. What rounding of the inputs would seem to
    tell of it is no information, since the plant never felt that.
    """
    count = len(task.shortest)
    pole = float(np.median([-F[1] for F in scanned(task, WHITE, scan.lags).denominators]))
    F = np.array([1.0, -pole])
    structure = Structure((F,), (Path(0.0, taps=2),) * count, WHITE)
    probe = ProcessFit(task, structure, skipped=2)
    numerators = probe.numerators()
    used = np.r_[: 2 * count, len(probe.linear)]  # the taps and the pole
    signal = _information(probe.jacobians, task.offset, used)
    of_rounding = []
    for part in probe.parts:
        inputs = rounding_errors(part.piece.inputs, np.maximum(steps[:count], _FINEST_STEP))
        piece = Piece(inputs, 0 * part.piece.outputs, part.piece.start)
        felt = PieceFit(piece, structure, [Denominator(F, False)], task.offset)
        felt.solve(np.append(probe.linear[: 2 * count], [0.0] * task.offset))
        of_rounding.append(felt.jacobian(numerators))
    information = signal - _ROOM * _information(of_rounding, task.offset, used)
    size = np.sqrt(signal.diagonal() + 1e-200)
    strengths, directions = np.linalg.eigh(information / np.outer(size, size))
    root = directions / np.sqrt(np.maximum(strengths, 1e-20)) / size[:, None]
    root *= np.sqrt(probe.variance + 1e-12)

    spread = np.zeros(count)
    for frequency in (1 - pole) * np.array([0.25, 1.0]):
        back = np.exp(-1j * frequency)
        denominator = 1 - pole * back
        for j, (b0, b1) in enumerate(numerators):
            response = (b0 + b1 * (1 - back)) / denominator
            change = root[2 * j] + (1 - back) * root[2 * j + 1] - response * back * root[-1]
            spread[j] = max(spread[j], np.linalg.norm(change / denominator) / max(abs(response), 1))
    return spread


def _information(jacobians: Sequence[Array], offset: bool, used: Array) -> Array:
    """Return the Gram matrix of some unknowns' rows, less what the offset explains of them."""
    rows = np.hstack(jacobians)
    if offset:
        constant = rows[used[-1] - 1]
        rows = rows - np.outer(rows @ constant, constant) / (constant @ constant + 1e-200)
    return rows[used] @ rows[used].T


def _moving_together(pieces: Sequence[Piece], j: int) -> list[int]:
    """Return input j and those that explain it, now or a sample apart; or none."""
    late = np.concatenate([[piece.late(lag) for lag in range(3)] for piece in pieces], axis=2)
    late -= late.mean(axis=2, keepdims=True)
    others = np.delete(np.arange(late.shape[1]), j)
    rows = late[:, others].reshape(-1, late.shape[2]).T
    u = late[1, j]
    spare = len(u) - rows.shape[1]
    if not len(others) or spare < rows.shape[1]:
        return []
    mix = np.linalg.lstsq(rows, u, rcond=1e-6)[0]
    if np.sum((u - rows @ mix) ** 2) / spare > _OWN_REMAINDER * u.var():
        return []
    shares = np.abs(mix.reshape(3, -1)).sum(axis=0)
    return sorted([j, *others[shares > 0.05 * shares.max()]])


def _period_of_sine(pieces: Sequence[Piece], j: int) -> float | None:
    """Return the period of an input that is one and the same sine in every piece."""
    signals = [piece.one_late(j, 0) for piece in pieces]

    def remainder(frequency: float) -> float:
        total = 0.0
        for u in signals:
            angle = frequency * np.arange(len(u))
            basis = np.column_stack([np.sin(angle), np.cos(angle), np.ones(len(u))])
            total += np.sum((u - basis @ np.linalg.lstsq(basis, u, rcond=None)[0]) ** 2)
        return total

    longest = max(signals, key=len)
    spacing = np.pi / (4 * len(longest))
    peak = spacing * np.abs(np.fft.rfft(longest - longest.mean(), 8 * len(longest))).argmax()
    bounds = max(peak - 3 * spacing, spacing), min(peak + 3 * spacing, np.pi)
    found = minimize_scalar(remainder, bounds=bounds, options={"xatol": 1e-5 * spacing})
    period = 2 * np.pi / found.x
    whole = np.concatenate(signals)
    is_sine = found.fun < _SINE_REMAINDER * len(whole) * whole.var()
    return period if is_sine and period < len(longest) else None
