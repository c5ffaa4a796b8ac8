"""The search for one output's dead times, order, integrator, stability and noise model."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import lfilter

from .._checks import Array
from .._solvers.normal import refine, solve_definite
from .box_jenkins import BoxJenkins, Structure, Task
from .experiments import Piece, after_dead_time, in_parts
from .noise import DRIFTING, WHITE, Noise, first_order, roots, within

LARGEST_ORDER = 10
_PATIENCE = 2  # orders tried past the best one
_GROWTH = 9.0  # an unstable run starts afresh after growing by this power of e


def best(fits: Sequence[BoxJenkins]) -> BoxJenkins:
    found = min(fits, key=lambda fit: fit.score)
    # An integrator that comes as a spare state, and gains little, only follows a drift.
    plainer = [fit for fit in fits if fit.order < found.order and not fit.structure.integrating]
    plainer = [
        fit for fit in plainer if found.structure.integrating and fit.score < found.score + 15
    ]
    return min(plainer or [found], key=lambda fit: fit.score)


def search(task: Task, orders: range, integrating: bool | None) -> list[BoxJenkins]:
    """Return the best fit of each order: up to `orders.start`, and then while it pays."""
    guesses = [_scan(task, noise) for noise in (WHITE, DRIFTING)]
    stable = _orders(task, guesses, orders, integrating)
    length = max(piece.length for piece in task.pieces)
    growth = _growth_rate(task.pieces)
    if growth * length < 0.5:
        return stable
    parts = in_parts(task.pieces, max(int(_GROWTH / growth), 15))
    loose = task._replace(
        pieces=parts, radius=float(np.exp(2 * _GROWTH / max(p.length for p in parts)))
    )
    guesses = [
        (first, float(np.exp(growth)))
        for first in (guesses[1][0], np.clip(1, task.earliest, task.latest))
    ]
    free = _orders(loose, guesses, orders, bool(integrating))
    found = best(free)
    rival, alike = (
        refine(BoxJenkins(found.task._replace(radius=task.radius), one.structure), 10)
        for one in (best(stable), stable[min(found.order, len(stable)) - 1])
    )
    # A spare state can follow a nonlinearity out of the stable region. That is no unstable plant.
    runs = [np.nanvar(np.concatenate(fit.residuals)) for fit in (found, alike)]
    clearly = found.score < rival.score - 20 and (
        found.loss < 0.75 * alike.loss or runs[0] < runs[1] / 4
    )
    return free if found.slowest > 1 and clearly else stable


def without_idle_taps(fit: BoxJenkins) -> BoxJenkins:
    """Count as dead time a first tap that is tiny beside the next, and within the noise.

    The search prices long dead times, and so would sooner keep such a tap.
    """
    for j, taps in enumerate(fit.numerators):
        s, one = fit.structure, np.eye(len(fit.numerators), dtype=int)[j]
        if len(taps) > 1 and abs(taps[0]) < 0.05 * abs(taps[1]) and s.first[j] < fit.task.latest[j]:
            later = refine(fit.but(first=s.first + one, taps=s.taps - one), 5)
            fit = later if fit.count * np.log(later.loss / fit.loss + 1e-300) < 9 else fit
    return fit


def _orders(
    task: Task, guesses: list[tuple[Array, float]], orders: range, integrating: bool | None
) -> list[BoxJenkins]:
    one, prompt = np.ones(len(task.earliest), int), np.clip(1, task.earliest, task.latest)

    def start(task: Task, first: Array, pole: float) -> BoxJenkins:
        F = np.ones(1) if integrating else within(np.array([1.0, -pole]), task.radius)
        stepped = any(piece.stepped for piece in task.pieces)
        fit = BoxJenkins(task, Structure(F, first, one, WHITE, bool(integrating), stepped))
        return refine(_coloured(refine(fit, 2)), 4)

    guess = best([start(task, *guess) for guess in guesses]).structure
    task = task._replace(pieces=after_dead_time(task.pieces, int(guess.first.max()) - 1))
    fits = [_settled(BoxJenkins(task, guess), 4)]
    for order in range(2, orders.stop):
        if order > orders.start and order - best(fits).order > _PATIENCE:
            break
        s = fits[-1].structure
        slow = np.abs(roots(s.F)).max(initial=0.9) ** 4
        quick, slower = (np.convolve(s.F, [1, -pole]) for pole in (0.3, min(slow, 0.97)))
        starts = [
            fits[-1].but(F=slower, taps=s.taps + 1).retapped(4 + int(s.first.max()) // 3),
            _reduced(fits[-1].but(F=quick, taps=s.taps + 1), 4),
        ]
        if (s.first > prompt).any() or order > 2:
            starts.append(
                _reduced(fits[-1].but(F=quick, first=prompt, taps=order * one, noise=WHITE), 1)
            )
        fits.append(_settled(best([refine(_coloured(fit), 3) for fit in starts]), 3))
    least = best(fits).score
    return [
        _finished(fit, integrating)
        if fit.score < least + 25 or fit.order == orders.start or fit.slowest > 0.999 * task.radius
        else fit
        for fit in fits
    ]


def _reduced(fit: BoxJenkins, reach: int) -> BoxJenkins:
    for _ in range(3):
        fit = fit.retapped(reach, from_readings=True)
    return fit


def _coloured(fit: BoxJenkins) -> BoxJenkins:
    """Give a fit a noise model, if it has none."""
    if fit.structure.noise.order:
        return fit
    return fit.but(noise=first_order(fit.residuals, [piece.gaps[0] for piece in fit.task.pieces]))


def _settled(fit: BoxJenkins, reach: int) -> BoxJenkins:
    """Refine a fit, and move its dead times for as long as that pays."""
    fit = refine(fit, 12)
    for _ in range(5):
        other = fit.retapped(reach)
        same = np.array_equal(other.structure[1:3], fit.structure[1:3])
        if same or (other := refine(other, 8)).score >= fit.score:
            break
        fit = other
    return fit


def _finished(fit: BoxJenkins, integrating: bool | None) -> BoxJenkins:
    """Choose the noise model, whether a step test began at rest, and any integrator."""
    if fit.structure.at_rest:
        fit = best([fit, refine(fit.but(at_rest=False), 8)])
    other = best(
        [refine(fit.but(noise=noise), 10) for noise in (WHITE, fit.structure.noise.raised())]
    )
    if other.score < fit.score:
        fit = _settled(other, 3)
    poles = roots(fit.structure.F)
    if integrating is None and np.abs(poles - 1).min() < 20 / fit.count:
        others = np.delete(poles, np.abs(poles - 1).argmin())
        F = np.atleast_1d(np.poly(others).real)
        level = _settled(fit.but(F=F, integrating=True), 3)
        # Its ramp can also follow a drift. An integrator counts only if some input drives it.
        slopes, of_slopes = level.uncertainty()[1:]
        if (np.abs(slopes) > 5 * np.linalg.norm(of_slopes, axis=1)).any():
            return best([fit, level])
    return fit


def _scan(task: Task, noise: Noise) -> tuple[Array, float]:
    """Return each input's first lag, and a pole, from one lag and one dead time for each input.

    Every dead time is tried at once, by correlation. Inputs take turns to explain what the others
    leave, and a pole of 1 stands for an integrator.
    """
    piece = max(task.pieces, key=lambda one: one.gaps[0].count * one.late(0).var(axis=1).min())
    gaps, length, past, q = piece.gaps[0], piece.length, piece.past, len(piece.inputs)
    poles = np.exp(-1 / np.geomspace(0.5, max(length, 10), 12))
    y = gaps.bridged(piece.outputs[0])
    y = lfilter(noise.D, noise.C, y - y[:5].mean())
    y = (y - y[gaps.seen].mean()) * gaps.seen
    moves = lfilter(noise.D, noise.C, piece.inputs - piece.inputs[:, :1])
    runs = np.array([lfilter([1.0], [1.0, -pole], moves + 1e-100) for pole in poles])
    size = next_fast_len(length + past, real=True)

    def by_lag(spectra: Array, weights: Array) -> Array:
        return irfft(spectra * rfft(weights, size).conj(), size)[..., past::-1]

    spectra, seen = rfft(runs, size), gaps.seen.astype(float)
    energy = by_lag(rfft(runs**2, size), seen) - by_lag(spectra, seen) ** 2 / gaps.count
    energy = np.maximum(energy, 1e-3 * energy.max(axis=2, keepdims=True) + 1e-200)
    lags = np.arange(past + 1)
    price = np.where(lags > 1, np.log(gaps.count) + 2 * np.log(np.maximum(lags, 1)), 0.0)
    atoms, first, shares = np.zeros((q, length)), np.ones(q, int), np.zeros(q)
    chosen = np.zeros(q, int)
    for j in np.tile(np.arange(q), 1 if q == 1 else 3):
        left = y - shares @ atoms + shares[j] * atoms[j]
        explained = by_lag(spectra[:, j], left) ** 2 / energy[:, j] / (left @ left + 1e-200)
        scores = gaps.count * np.log(np.maximum(1 - explained, 1e-9)) + price
        scores[:, (lags < task.earliest[j]) | (lags > task.latest[j])] = np.inf
        chosen[j], first[j] = np.unravel_index(scores.argmin(), scores.shape)
        atom = runs[chosen[j], j, past - first[j] :][:length]
        atoms[j] = (atom - atom[gaps.seen].mean()) * gaps.seen
        shares = solve_definite(atoms @ atoms.T, atoms @ y)
    return first, float(poles[chosen[(np.abs(shares) * atoms.std(axis=1)).argmax()]])


def _growth_rate(pieces: Sequence[Piece]) -> float:
    """Return the log of the largest pole of a long ARX model, which feedback does not bias."""
    count = sum(piece.gaps[0].count for piece in pieces)
    lags, gram = int(np.clip(count // (8 * (len(pieces[0].inputs) + 1)), 1, 20)), 0.0
    for piece in (piece for piece in pieces if piece.length > lags):
        signals = np.vstack([piece.gaps[0].bridged(piece.outputs), piece.late(0)])
        late = np.lib.stride_tricks.sliding_window_view(signals, piece.length - lags, axis=1)
        rows = np.vstack([late[:, ::-1].reshape(-1, late.shape[2]), np.ones(late.shape[2])])
        gram = gram + rows @ rows.T
    if not isinstance(gram, np.ndarray):
        return 0.0
    own = solve_definite(gram[1:, 1:], gram[1:, 0], 1e-11)[:lags]
    return float(np.log(np.abs(roots(np.append(1.0, -own))).max() + 1e-9))
