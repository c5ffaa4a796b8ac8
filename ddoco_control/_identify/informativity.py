"""Whether a log can show the plant: each input needs a part that nothing else in it explains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from .._checks import Array, quoted
from .._data.record import Record, labels_of
from .._solvers.normal import solve_definite
from .experiments import is_step_test
from .hankel import windows

_ROOM = 2.5  # how many times its expected variance rounding may leave
_MOST_ROWS = 3_000


class Verdict(NamedTuple):
    closed_loop: Array  # for each input and disturbance, whether it may answer the outputs
    notes: list[str]


def resolution(values: Array) -> float:
    """Return the step to which a signal was rounded; a switch with a few positions has none."""
    values = values[np.isfinite(values)][:20_000]
    levels, size = np.unique(values), np.abs(values).max()
    if len(levels) <= 3:
        return 0.0
    steps = [1e-13 * size, np.diff(levels).min() * (2 * len(levels) < len(values))]
    some = levels[:: len(levels) // 50 + 1]
    steps.append(1.2e-7 * size * np.array_equal(some.clip(-1e30, 1e30).astype(np.float32), some))
    tens = 10.0 ** np.floor(np.log10(np.abs(some) + 1e-30 * size))
    places = 10.0 ** -np.arange(1, 11)[:, None]
    for units in (tens.max() * places, tens * places):  # decimals, and significant figures
        whole = np.abs(some / units - np.round(some / units)).max(axis=1) < 1e-4
        steps.append(units[whole].max(initial=0.0))
    return float(max(steps))


def check_informative(pieces: Sequence[Array], steps: Array, record: Record) -> Verdict:
    """Refuse a log that cannot show the plant. Pieces and rounding `steps` are scaled alike."""
    labels, m, q = labels_of(record), len(record.inputs), len(pieces[0]) - len(record.outputs)
    longest = max(pieces, key=lambda piece: piece.shape[1])[:, :20_000]
    _check_apart(pieces, steps, labels, m, q)
    verdict = Verdict(np.zeros(q, bool), [])
    for j in range(q):
        if _is_designed(np.hstack([piece[j, :20_000] for piece in pieces]), steps[j]):
            continue
        if (frequency := _sine(longest[j], steps[j])) is not None and len(pieces) == 1:
            _judge_sine(longest[q:], frequency, labels[j], j < m, verdict.notes)
        elif j < m:
            verdict.closed_loop[j] = _judge_loop(pieces, steps, j, q, labels, verdict.notes)
    return verdict


def _is_designed(u: Array, step: float) -> bool:
    """Say whether an input is held between real moves, or is white and flatter than any noise."""
    moves, u = np.abs(np.diff(u)), u - u.mean()
    if is_step_test(u[None]) or (
        np.mean(moves == 0) > 0.4 and np.median(moves[moves > 0]) > 2.5 * step
    ):
        return True
    white = abs(u[1:] @ u[:-1]) < 4 / np.sqrt(len(u)) * (u @ u)
    return bool(white and np.mean(u**4) < 2.2 * np.mean(u**2) ** 2)


def _check_apart(pieces: Sequence[Array], steps: Array, labels: list[str], m: int, q: int) -> None:
    inputs = np.hstack([piece[:q] for piece in pieces])
    inputs = inputs - inputs.mean(axis=1, keepdims=True)
    inputs /= (sizes := inputs.std(axis=1))[:, None]
    strengths, directions = np.linalg.eigh(inputs @ inputs.T / inputs.shape[1])
    mix = directions[:, 0]
    rounding = min(_ROOM * np.sum((mix * steps[:q] / sizes) ** 2) / 12, 0.02)
    if q > 1 and inputs.shape[1] > q and strengths[0] < 1e-6 + rounding:
        together = np.flatnonzero(np.abs(mix) > 0.05 * np.abs(mix).max())
        remedy = f"record again with `excitation({m}, 400)`, which moves each input on its own"
        if together.min() >= m:
            remedy = "log a span in which they differ"
        raise ValueError(
            f"Signals {quoted([labels[i] for i in together])} move together in this record, so "
            f"their effects cannot be told apart. Leave one out, or {remedy}."
        )


def _less_sine(rows: Array, frequency: float) -> Array:
    angle = frequency * np.arange(rows.shape[-1])
    basis = np.array([np.sin(angle), np.cos(angle), np.ones(len(angle))])
    return rows - solve_definite(basis @ basis.T, basis @ rows.T).T @ basis


def _sine(u: Array, step: float) -> float | None:
    """Return the frequency of an input that is one sine, but for rounding or a little noise."""
    spectrum, spacing = np.abs(np.fft.rfft(u - u.mean(), 8 * len(u))), np.pi / (4 * len(u))
    peak = spacing * spectrum.argmax()
    if np.mean(_less_sine(u, peak) ** 2) > 0.3 * u.var():
        return None
    found = minimize_scalar(
        lambda at: np.mean(_less_sine(u, at) ** 2),
        bounds=(max(peak - 3 * spacing, spacing), min(peak + 3 * spacing, np.pi)),
        options={"xatol": 1e-5 * spacing},
    )
    return float(found.x) if found.fun < _ROOM * step**2 / 12 + 1e-3 * u.var() else None


def _judge_sine(
    outputs: Array, frequency: float, label: str, is_input: bool, notes: list[str]
) -> None:
    if not is_input:
        notes.append(
            f"Disturbance {label!r} is one smooth wave in this record, so its effect is known at "
            "that pace only. Log a span in which it varies more, or leave it out of `disturbances`."
        )
        return
    cause = f"Input {label!r} is one sine, with a period of {2 * np.pi / frequency:.3g} samples"
    remedy = "Record again with steps, or with `excitation`."
    left = _less_sine(np.nan_to_num(outputs), frequency)
    start, end = np.array_split(left, 4, axis=1)[::3]
    if not (np.mean(start**2, axis=1) > 2 * end.var(axis=1) + 1e-6).any() and left.var() < 0.5:
        raise ValueError(
            f"{cause}, so it is not persistently exciting: it shows the plant at one frequency, "
            f"and not its gain. {remedy}"
        )
    notes.append(
        f"{cause}, so the gain rests on the start alone, and even its sign may be wrong. {remedy}"
    )


def _judge_loop(
    pieces: Sequence[Array], steps: Array, j: int, q: int, labels: list[str], notes: list[str]
) -> bool:
    """Refuse an input that the outputs explain to rounding. Return whether it may answer them."""
    signals, samples = len(steps), sum(piece.shape[1] for piece in pieces)
    lags = int(np.clip(samples // (12 * signals), 1, 4))
    blocks = [*windows(pieces, 3 * lags + 1, _MOST_ROWS), np.zeros((0, 3 * lags + 1, signals))]
    late = np.concatenate(blocks)[:, ::-1]  # sample, lag, signal
    # At a limit, a controller leaves its law.
    u = late[:, : lags + 1, j]
    free = ((u > u.min(initial=0.0)) & (u < u.max(initial=0.0))).all(axis=1)
    late = late[free] if free.mean() > 0.3 else late
    lag, signal = np.indices(late.shape[1:])
    own, near = (signal == j) & (lag > 0), (signal != j) & (lag <= lags)
    inputs, outputs = near & (signal < q), near & (signal >= q)
    if len(late) < 2 * (own | near).sum() + 5:
        return False
    late = late - late.mean(axis=0)

    def left(used: Array) -> tuple[Array, float, bool]:
        """Return the residual, its variance, and whether rounding accounts for it."""
        rows = late[:, used]
        mix = np.linalg.lstsq(rows, late[:, 0, j], rcond=1e-11)[0]
        residual = late[:, 0, j] - rows @ mix
        variance = residual @ residual / (len(rows) - len(mix)) + 1e-20
        rounding = (steps[j] ** 2 + np.sum((mix * steps[signal[used]]) ** 2)) / 12
        return residual, variance, variance < min(_ROOM * rounding, 0.1) + 1e-18

    alone, others, before = (
        left(used)[1] for used in (own, own | inputs, own | inputs | outputs & (lag > 0))
    )
    residual, variance, explained = left(own | near)
    coloured = alone < (1 - 12 / len(late)) * late[:, 0, j].var()
    answers = len(late) * np.log(others / before) > 15 + 3 * outputs.sum()
    proportional = left(outputs & (lag <= 1))[2]
    if not (explained or proportional):
        moved = np.mean(residual**4) > 5 * variance**2  # setpoint moves stand out from noise
        if (
            variance < 0.5 * others
            and coloured
            and not moved
            and (answers or variance > 1e-3 * others)
        ):
            notes.append(
                f"Input {labels[j]!r} seems to answer the outputs, and no setpoint move shows. If "
                "the setpoint was constant, the fit is the old controller's inverse and not the "
                "plant. Log the loop through a few setpoint changes."
            )
        return bool(answers or coloured)
    # A plant with feedthrough also ties an input to its own sample's outputs.
    steady = np.linalg.lstsq(late[:, own | near], late[:, 0, j], rcond=1e-11)[0]
    integral = abs(steady[own[own | near]].sum() - 1) < 0.02 or _is_pi(late, j, q, steps)
    by_outputs = proportional or variance < others / 1.3
    if by_outputs and (coloured or answers) and (proportional or integral or before < 2 * variance):
        raise ValueError(
            f"Input {labels[j]!r} is a function of the outputs in this record, as in a loop at a "
            "constant setpoint. Such a log shows the old controller, and not the plant. Log the "
            "loop through a few setpoint changes, or step the input by hand."
        )
    if not by_outputs and others < alone / 4:
        raise ValueError(
            f"Input {labels[j]!r} and the other inputs or disturbances move together in this "
            "record, so their effects cannot be told apart. Record again with `excitation`."
        )
    if coloured or (proportional and signals == 2):
        notes.append(
            f"Input {labels[j]!r} has no part, above the log's rounding, that its own past and the "
            "outputs do not explain. If a controller set it, or it is a few sines, even the sign "
            "of the gain may be wrong. Record with steps in it or in the setpoint."
        )
    return bool(answers)


def _is_pi(late: Array, j: int, q: int, steps: Array) -> bool:
    """Say whether an input's moves follow the latest outputs to rounding, as a PID's do."""
    moves, rows = late[:, 0, j] - late[:, 1, j], late[:, :3, q:].reshape(len(late), -1)
    mix = np.linalg.lstsq(rows, moves - moves.mean(), rcond=1e-11)[0]
    rounding = (2 * steps[j] ** 2 + np.sum((mix * np.tile(steps[q:], 3)) ** 2)) / 12
    return bool(np.var(moves - rows @ mix) < _ROOM * rounding + 1e-18)
