"""The changes that a search may make to a process model. Each yields structures to try."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.checks import Array
from ..._numerics.normal import refine
from ..fits import scan
from ..fits.noise import WHITE, Noise, first_order
from ..fits.pieces import Piece
from ..fits.polynomials import from_roots, roots, within
from ..fits.structure import Path, Structure
from ..fits.transfer import ProcessFit, Task
from .climb import best

MOST_POLES = 4  # of a denominator; a plant that needs more goes to the other kinds of fit
_SHARES_OF_LAG = np.array([1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2])
_SETTLING_SPANS = (3, 6, 12)  # time constants in the record
_WEAK = 6.0  # a gain over its standard deviation
_LIKELY = 2.0  # in -2 log likelihood: Akaike's price of one unknown


def scanned(task: Task, noise: Noise, denominators: Callable[[int], list[Array]]) -> scan.Guess:
    piece = max(task.pieces, key=lambda one: one.gaps[0].count * one.late(0).var(axis=1).min())
    return scan.scan(piece, noise, denominators(piece.length), task.shortest, task.longest)


def paths_with(task: Task, delays: Array, integrators: int) -> tuple[Path, ...]:
    """Return paths of one tap with these dead times, which the fit may move unless stated."""
    delays = np.maximum(delays, 0 if integrators else -1)
    free = task.shortest < task.longest
    return tuple(Path(float(delay), 1, bool(own)) for delay, own in zip(delays, free, strict=True))


def coloured(fit: ProcessFit) -> ProcessFit:
    residuals = [part.residual for part in fit.parts]
    return fit.but(noise=first_order(residuals, [part.piece.gaps[0] for part in fit.parts]))


def _earlier(fit: ProcessFit, samples: Array | float, more_taps: int = 0) -> tuple[Path, ...]:
    """Return the paths with their dead times shortened, and free to move."""
    delays = fit.structure.delays
    shortest = np.maximum(fit.task.shortest, np.minimum(delays, 0))
    moved = paths_with(fit.task, np.maximum(delays - samples, shortest), fit.structure.integrators)
    pairs = zip(moved, fit.structure.paths, strict=True)
    return tuple(new._replace(taps=old.taps + more_taps) for new, old in pairs)


def _lag(time_constant: float) -> Array:
    return np.array([1.0, -math.exp(-1 / time_constant)])


def _time_constant(fit: ProcessFit) -> float:
    """Return that of the slowest pole; for a bare integrator, the longest dead time."""
    radius = min(fit.structure.radius, fit.task.radius)
    if radius < 0.1:
        return float(fit.structure.delays.max(initial=0) + 1)
    return -1 / math.log(radius)


def _shared_denominator(fit: ProcessFit, most: int = MOST_POLES) -> Array | None:
    """Return the denominator of all the paths, if there is one and it may grow."""
    F, *others = fit.structure.denominators
    return None if others or len(F) > most or not fit.structure.paths else F


def other_noise(fit: ProcessFit) -> Iterator[Structure]:
    noise = fit.structure.noise
    if noise.order != 1:
        yield coloured(fit).structure
    if noise.order:
        yield fit.structure._replace(noise=WHITE)
    if noise.order == 1:
        yield from (fit.structure._replace(noise=raised) for raised in noise.raised())


def other_start(fit: ProcessFit) -> Iterator[Structure]:
    if fit.task.may_rest and not fit.structure.unstable:
        yield fit.structure._replace(at_rest=not fit.structure.at_rest)


def other_levels(fit: ProcessFit) -> Iterator[Structure]:
    """Tests that are hours apart are made under other loads, which would pass for an integrator."""
    if len(fit.parts) > 1 and not fit.structure.integrators:
        yield fit.structure._replace(levels=not fit.structure.levels)


def more_lags(fit: ProcessFit) -> Iterator[Structure]:
    """A fit that lacks a lag takes it for dead time, or else for a part of its slowest one."""
    if (F := _shared_denominator(fit)) is not None:
        for time in (max(fit.structure.delays.min() / 2, 0.5), _time_constant(fit) / 5):
            denominators = (np.convolve(F, _lag(time)),)
            yield fit.structure._replace(denominators=denominators, paths=_earlier(fit, time))


def _has_visible_dead_time(fit: ProcessFit) -> bool:
    """Say whether a reading falls within it. If none does, it cannot be told from a zero."""
    return bool(fit.structure.delays.max() > 2 * round(fit.task.criterion.spacing) - 1)


def more_zeros(fit: ProcessFit) -> Iterator[Structure]:
    """An inverse response passes for dead time, so a zero is also tried in its place."""
    F = _shared_denominator(fit, 2 * MOST_POLES)
    if F is None or max(path.taps for path in fit.structure.paths) >= len(F):
        return
    yield fit.structure._replace(paths=_earlier(fit, 0.5, 1))
    if _has_visible_dead_time(fit):
        yield fit.structure._replace(paths=_earlier(fit, fit.structure.delays, 1))


def more_modes(fit: ProcessFit, most: int = MOST_POLES) -> Iterator[Structure]:
    """Add a pole with a zero: a quick pair, which may replace dead time, and a slow one."""
    if (F := _shared_denominator(fit, most)) is None:
        return
    slowest = _time_constant(fit)
    guesses = [(slowest / 4, 0.0), (slowest * 3, 0.0)]
    if _has_visible_dead_time(fit):
        delay = fit.structure.delays.max()
        guesses.append((delay / 2, delay))
    for time, samples in guesses:
        denominators = (
            within(np.convolve(F, _lag(time)), max(fit.task.radius, fit.structure.radius)),
        )
        yield fit.structure._replace(denominators=denominators, paths=_earlier(fit, samples, 1))


def fewer_unknowns(fit: ProcessFit) -> Iterator[Structure]:
    """Drop a zero, a pole, or both. A later change may have made them idle."""
    structure = fit.structure
    if (F := _shared_denominator(fit, 2 * MOST_POLES)) is None:
        return
    fewer_taps = tuple(path._replace(taps=max(path.taps - 1, 1)) for path in structure.paths)
    choices = {structure.paths, fewer_taps}
    if len(choices) > 1:
        yield structure._replace(paths=fewer_taps)
    if len(F) > 1:
        poles = roots(F)
        poles = poles[np.argsort(np.abs(poles))]
        for paths in choices:
            yield structure._replace(denominators=(_without(poles, 0),), paths=paths)
        if len(choices) > 1 and len(poles) > 1:
            yield structure._replace(denominators=(_without(poles, -1),), paths=fewer_taps)


def _without(poles: Array, index: int) -> Array:
    """Return the denominator of the other poles. One that loses its conjugate becomes a lag."""
    others = np.delete(poles, index)
    widowed = (others == poles[index].conjugate()) & (others.imag != 0)
    return from_roots(np.where(widowed, np.abs(others), others))


def other_dead_times(fit: ProcessFit) -> Iterator[Structure]:
    """Scan again, now that the noise is known; and try each input with no dead time."""
    structure = fit.structure
    if len(structure.denominators) > 1 or structure.unstable or not structure.paths:
        return
    F = structure.denominators[0]
    whole = np.convolve(F, from_roots(np.full(structure.integrators, fit.task.radius)))
    found = scanned(fit.task, structure.noise, lambda _: [whole]).delays
    for j, path in enumerate(structure.paths):
        for delay in {max(found[j], 0), max(fit.task.shortest[j], 0)}:
            if abs(delay - path.delay) > 1:
                yield structure.with_path(j, Path(float(delay), path.taps, True))


def other_integration(fit: ProcessFit) -> Iterator[Structure]:
    """Take the slowest pole of each denominator for an integrator, or an integrator for a lag."""
    structure = fit.structure
    samples = sum(piece.length for piece in fit.task.pieces)
    count = structure.integrators
    if count - 1 in fit.task.integrators:
        denominators = [np.convolve(F, _lag(samples / 2)) for F in structure.denominators]
        yield structure._replace(denominators=tuple(denominators), integrators=count - 1)
    if count + 1 in fit.task.integrators and _time_constant(fit) > samples / 50:
        poles = [roots(F) for F in structure.denominators]
        others = [
            _without(own, int(np.abs(own - 1).argmin())) if len(own) else np.ones(1)
            for own in poles
        ]
        paths = tuple(path._replace(delay=max(path.delay, 0.0)) for path in structure.paths)
        yield structure._replace(
            denominators=tuple(others), paths=paths, integrators=count + 1, levels=False
        )


def settling_lags(fit: ProcessFit) -> Iterator[Structure]:
    """Pin a lag that the record would see settle, in place of an integrator or a slower one.

    Under a drifting load the likelihood is nearly flat there, and its peak then means little.
    """
    structure = fit.structure
    samples = fit.task.criterion.samples
    others = structure.denominators
    if structure.integrators - 1 in fit.task.integrators:
        structure = structure._replace(integrators=structure.integrators - 1)
    elif len(others) == 1 and not structure.unstable and _time_constant(fit) > samples / 2:
        poles = roots(others[0])
        others = (_without(poles, int(np.abs(poles).argmax())),) if len(poles) else ()
    else:
        return
    for spans in _SETTLING_SPANS if others else ():
        denominators = tuple(np.convolve(F, _lag(samples / spans)) for F in others)
        for at_rest in {structure.at_rest, False}:  # an integrator's level was free in any case
            yield structure._replace(denominators=denominators, at_rest=at_rest, pinned=True)


def each_path_alone(fit: ProcessFit) -> Iterator[Structure]:
    """Give each input a denominator of its own, fitted to what the other inputs leave."""
    structure = fit.structure
    if len(structure.paths) < 2 or structure.unstable:
        return
    alone = [_one_path(fit, j).structure for j in range(len(structure.paths))]
    denominators = tuple(one.denominators[0] for one in alone)
    yield structure._replace(denominators=denominators, paths=tuple(one.paths[0] for one in alone))


def _one_path(fit: ProcessFit, index: int) -> ProcessFit:
    """Return one input's path after the change that suits it best, if any does."""
    structure = fit.structure
    taps = fit.numerators()[index]
    pieces = []
    for part in fit.parts:
        own = part.path_run(index, taps)
        inputs = part.piece.inputs[index : index + 1]
        pieces.append(Piece(inputs, (part.residual + own)[None], part.piece.start))
    only = slice(index, index + 1)
    task = fit.task._replace(
        pieces=pieces,
        shortest=fit.task.shortest[only],
        longest=fit.task.longest[only],
        gains=fit.task.gains[:, only],
        fits_noise=False,
    )
    F = structure.denominators[structure.denominator_of(index)]
    start = structure._replace(denominators=(F,), paths=structure.paths[only])
    alone = refine(ProcessFit(task, start), 2).rebased()
    changes = [*fewer_unknowns(alone), *other_dead_times(alone)]
    # An input with no effect to speak of would follow the noise with its pole and its dead time.
    prompt = Path(float(max(task.shortest[0], 0)))
    changes.append(start._replace(denominators=(np.ones(1),), paths=(prompt,)))
    if len(F) == 1:
        guess = scanned(task, structure.noise, scan.lags)
        paths = paths_with(task, guess.delays, structure.integrators)
        changes.append(start._replace(denominators=(guess.denominators[0],), paths=paths))
    if not _is_adequate(alone):
        guess = scanned(task, structure.noise, scan.resonances)
        paths = paths_with(task, guess.delays, structure.integrators)
        changes.append(start._replace(denominators=(guess.denominators[0],), paths=paths))
        changes += [*more_lags(alone), *more_zeros(alone), *more_modes(alone)]
    return best([alone, *(refine(ProcessFit(task, one), 4).rebased() for one in changes)])


def _is_adequate(fit: ProcessFit) -> bool:
    """Say whether, to first order, one more pole and zero would gain less than one unknown costs.

    This is Rao's score test. It spares a wide plant's many plain paths a search.
    """
    F = fit.structure.denominators[0]
    quicker = _lag(_time_constant(fit) / 3)
    larger = fit.structure._replace(
        denominators=(np.convolve(F, quicker),), paths=_earlier(fit, 0, 2)
    )
    probe = ProcessFit(fit.task, larger, fit.skipped)
    left = max(probe.loss - probe.normal.promise(), 1e-300)
    gained = fit.count * math.log((fit.loss + 1e-300) / left)
    return gained < fit.task.criterion.price(2)


def whole_dead_times(fit: ProcessFit) -> Iterator[Structure]:
    """Round each dead time whose fraction, or whose being there at all, does not earn its price."""
    deviations = np.linalg.norm(fit.covariance_root[fit.delay_places], axis=1) + 1e-12
    saved = fit.task.criterion.price(1)
    price = fit.task.criterion.delay_price
    for prompt in (True, False):
        paths = list(fit.structure.paths)
        for j, path in enumerate(paths):
            options = np.array([round(path.delay), max(fit.task.shortest[j], 0)])[: 1 + prompt]
            losses = ((options - path.delay) / deviations[j]) ** 2 + price(options)
            now = saved + price(np.floor(path.delay))
            if path.fractional and losses.min() < now:
                paths[j] = Path(float(options[losses.argmin()]), path.taps)
        if tuple(paths) != fit.structure.paths:
            yield fit.structure._replace(paths=tuple(paths))


def weak_paths_alike(fit: ProcessFit) -> Iterator[Structure]:
    """Give the paths that hardly show the dead time of the clearest, and then its lags too.

    Such a path would otherwise act at once, and a plan would count on that to hold a limit.
    """
    structure = fit.structure
    gains, deviations = fit.gains()
    clarity = np.abs(gains) / (deviations + 1e-100)
    clearest = int(clarity.argmax())
    delay = round(structure.paths[clearest].delay)
    allowed = (fit.task.shortest <= delay) & (delay <= fit.task.longest)
    weak = allowed & (clarity < min(_WEAK, clarity[clearest])) & (structure.delays != delay)
    if not weak.any() or delay <= 0:
        return
    paths = tuple(
        Path(float(delay), path.taps) if is_weak else path
        for path, is_weak in zip(structure.paths, weak, strict=True)
    )
    yield structure._replace(paths=paths)
    if len(structure.denominators) > 1 and max(path.taps for path in paths) == 1:
        yield structure._replace(paths=paths, denominators=(structure.denominators[clearest],))


def latest_dead_times(fit: ProcessFit) -> ProcessFit:
    """Return the fit with as much of its slowest lag turned to dead time as the readings allow."""
    structure = fit.structure
    free = fit.task.shortest < fit.task.longest
    if len(structure.denominators) > 1 or structure.unstable or not free.all():
        return fit
    lag = _time_constant(fit)
    latest = fit
    for samples in lag * _SHARES_OF_LAG:
        paths = tuple(Path(path.delay + samples, path.taps) for path in structure.paths)
        if samples < 0.5 or paths[0].delay > fit.task.longest[0]:
            continue
        later = refine(ProcessFit(fit.task, latest.structure._replace(paths=paths)), 6)
        same_readings = ProcessFit(fit.task, structure, later.skipped)
        if not later.loss < same_readings.loss * math.exp(_LIKELY / max(later.count, 1)):
            break
        latest = later
    return latest
