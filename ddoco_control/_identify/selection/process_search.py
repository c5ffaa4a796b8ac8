"""The search for one output's process model: from one lag, take each change that scores."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..._checks import Array
from ..._solvers.normal import refine, solve_definite
from ..fits import scan
from ..fits.criterion import dead_time_price
from ..fits.noise import DRIFTING, WHITE, Noise, first_order
from ..fits.pieces import Piece
from ..fits.polynomials import from_roots, roots, within
from ..fits.structure import Path, Structure
from ..fits.transfer import ProcessFit, Task

MOST_POLES = 4  # of a denominator; a plant that needs more goes to the other kinds of fit
_MOST_ROUNDS = 5
_HOPELESS = 30.0  # a trial that scores this much worse after a few steps is not refined further
# An integrator's ramp can also follow a drift. It counts only if some input drives it, by so many
# standard deviations.
_DRIVEN = 5.0

Change = Callable[[ProcessFit], Iterable[Structure]]


def best(fits: Iterable[ProcessFit]) -> ProcessFit:
    return min(fits, key=lambda fit: fit.score)


class ProcessSearch:
    """`fit` is the best model found, and `tried` holds every one that was refined."""

    def __init__(self, task: Task, integrating: bool | None) -> None:
        """`integrating` is what the user states, if anything."""
        self._task = task
        self._integrating = integrating
        self.tried: list[ProcessFit] = []
        self.simplest = self._first_fit(scan.lags)
        self.fit = self.simplest
        self._budget = math.inf

    def climb(self, budget: float) -> None:
        """Find the best model. One with `budget` unknowns is not made larger."""
        self._budget = budget
        self.fit = self._climbed(self.simplest)
        for other_start in (self._of_other_integration, self._resonant, self._unstable):
            start = other_start()
            if start is not None and start.score < self.fit.score + _HOPELESS:
                self.fit = best([self.fit, self._climbed(start)])

    @property
    def plainest(self) -> ProcessFit:
        """The best model with no zero and at most two poles."""
        plain = [
            fit
            for fit in self.tried
            if max(map(len, fit.structure.denominators)) + fit.structure.integrating <= 3
            and all(path.taps == 1 for path in fit.structure.paths)
            and not fit.structure.unstable
        ]
        return best([self.simplest, *plain])

    def _first_fit(self, denominators: Callable[[int], list[Array]]) -> ProcessFit:
        """Return the best fit with one of these denominators, for all inputs or for each."""
        starts = []
        for noise in (WHITE, DRIFTING):
            guess = _scanned(self._task, noise, denominators)
            own = [within(F, self._task.radius) for F in guess.denominators]
            own = [np.ones(1)] * len(own) if self._integrating else own
            choices = [(own[int(guess.strengths.argmax())],), tuple(own)][: len(own)]
            paths = _paths(self._task, guess.delays, bool(self._integrating))
            starts += [Structure(one, paths, WHITE, bool(self._integrating)) for one in choices]
        fits = [refine(_coloured(refine(ProcessFit(self._task, one), 2)), 3) for one in starts]
        return self._refined(best(fit.rebased() for fit in fits))

    def _of_other_integration(self) -> ProcessFit | None:
        """Return the simplest fit as an integrator. A slow lag gathers modes to mimic one."""
        if self._integrating is not None:
            return None
        starts = [ProcessFit(self._task, one) for one in _other_integration(self.simplest)]
        fits = [refine(start, 8).rebased() for start in starts]
        fits = [self._improved(fit, _more_lags(fit)) for fit in fits if _is_credible(fit)]
        return self._improved(fits[0], _other_noise(fits[0])) if fits else None

    def _resonant(self) -> ProcessFit | None:
        """Return a fit from a scan of resonances, which no run of lags would lead to."""
        if len(self.fit.structure.denominators) > 1:
            return None  # each path has had its own scan
        guess = _scanned(self._task, self.fit.structure.noise, scan.resonances)
        structure = self.fit.structure._replace(
            denominators=(guess.denominators[int(guess.strengths.argmax())],),
            paths=_paths(self._task, guess.delays, self.fit.structure.integrating),
            unstable=False,
        )
        return refine(ProcessFit(self._task, structure), 4).rebased()

    def _unstable(self) -> ProcessFit | None:
        """Return a fit with the unstable poles of a long ARX model, if it has any."""
        poles = _arx_poles(self._task.pieces)
        growing = poles[np.abs(poles) > 1 / self._task.radius]
        if not len(growing) or len(growing) > MOST_POLES:
            return None
        starts = [
            Structure((F,), _paths(self._task, delays, True), WHITE, bool(self._integrating))
            for F in (from_roots(growing), from_roots(np.append(growing, 0.5)))
            for delays in (self.fit.structure.delays, self._task.shortest)
        ]
        fits = [ProcessFit(self._task, start._replace(unstable=True)) for start in starts]
        return best(refine(_coloured(refine(fit, 3)), 6).rebased() for fit in fits)

    def _refined(self, fit: ProcessFit) -> ProcessFit:
        fit = refine(fit, 15).rebased()
        self.tried.append(fit)
        return fit

    def _climbed(self, fit: ProcessFit) -> ProcessFit:
        """Go round the changes until none of them pays."""
        growth: list[Change] = [_each_path_alone, _more_lags, _more_zeros, _more_modes]
        changes = [_other_noise, _other_start, *growth, _fewer_unknowns, _other_dead_times]
        changes += [_other_integration] if self._integrating is None else []
        idle = 0
        for change in changes * _MOST_ROUNDS:
            spent = change in growth and fit.unknowns - 2 * fit.structure.noise.order > self._budget
            better = fit if spent else self._improved(fit, change(fit))
            idle = idle + 1 if better is fit else 0
            fit = better
            if idle == len(changes):
                break
        return self._improved(fit, _whole_dead_times(fit))

    def _improved(self, fit: ProcessFit, structures: Iterable[Structure]) -> ProcessFit:
        trials = [refine(ProcessFit(self._task, one), 3).rebased() for one in structures]
        if not trials or best(trials).score > fit.score + _HOPELESS:
            return fit
        trial = self._refined(best(trials))
        if self._integrating is None and not _is_credible(trial):
            self.tried.pop()
            return fit
        return trial if trial.score < fit.score - 0.5 else fit

    def of_each_order(self, highest: int) -> dict[int, ProcessFit]:
        """Return the best fit of each order that was tried, and of those up to `highest`."""
        found = {fit.structure.order: fit for fit in sorted(self.tried, key=lambda f: -f.score)}
        while (order := max(found)) < min(highest, 2 * MOST_POLES):
            larger = _more_modes(found[order], 2 * MOST_POLES)
            trials = [refine(ProcessFit(self._task, one), 10).rebased() for one in larger]
            if not trials:
                break
            found[order + 1] = best(trials)
        return found


def _is_credible(fit: ProcessFit) -> bool:
    if not fit.structure.integrating:
        return fit.structure.order > 0
    slopes, deviations = fit.gains()
    return bool((np.abs(slopes) > _DRIVEN * deviations).any())


def _scanned(task: Task, noise: Noise, denominators: Callable[[int], list[Array]]) -> scan.Guess:
    piece = max(task.pieces, key=lambda one: one.gaps[0].count * one.late(0).var(axis=1).min())
    return scan.scan(piece, noise, denominators(piece.length), task.shortest, task.longest)


def _paths(task: Task, delays: Array, strictly_proper: bool) -> tuple[Path, ...]:
    """Return paths of one tap with these dead times, which the fit may move unless stated."""
    delays = np.maximum(delays, 0 if strictly_proper else -1)
    free = task.shortest < task.longest
    return tuple(Path(float(delay), 1, bool(own)) for delay, own in zip(delays, free, strict=True))


def _coloured(fit: ProcessFit) -> ProcessFit:
    residuals = [part.residual for part in fit.parts]
    return fit.but(noise=first_order(residuals, [part.piece.gaps[0] for part in fit.parts]))


def _earlier(fit: ProcessFit, samples: Array | float, more_taps: int = 0) -> tuple[Path, ...]:
    """Return the paths with their dead times shortened, and free to move."""
    delays = fit.structure.delays
    shortest = np.maximum(fit.task.shortest, np.minimum(delays, 0))
    moved = _paths(fit.task, np.maximum(delays - samples, shortest), fit.structure.integrating)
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


def _other_noise(fit: ProcessFit) -> Iterator[Structure]:
    noise = fit.structure.noise
    if noise.order != 1:
        yield _coloured(fit).structure
    if noise.order:
        yield fit.structure._replace(noise=WHITE)
    if noise.order == 1:
        yield from (fit.structure._replace(noise=raised) for raised in noise.raised())


def _other_start(fit: ProcessFit) -> Iterator[Structure]:
    if not fit.structure.unstable:
        yield fit.structure._replace(at_rest=not fit.structure.at_rest)


def _more_lags(fit: ProcessFit) -> Iterator[Structure]:
    """A fit that lacks a lag takes it for dead time, or else for a part of its slowest one."""
    if (F := _shared_denominator(fit)) is not None:
        for time in (max(fit.structure.delays.min() / 2, 0.5), _time_constant(fit) / 5):
            denominators = (np.convolve(F, _lag(time)),)
            yield fit.structure._replace(denominators=denominators, paths=_earlier(fit, time))


def _more_zeros(fit: ProcessFit) -> Iterator[Structure]:
    """An inverse response passes for dead time, so a zero is also tried in its place."""
    F = _shared_denominator(fit, 2 * MOST_POLES)
    if F is None or max(path.taps for path in fit.structure.paths) >= len(F):
        return
    yield fit.structure._replace(paths=_earlier(fit, 0.5, 1))
    if fit.structure.delays.max() > 1:
        yield fit.structure._replace(paths=_earlier(fit, fit.structure.delays, 1))


def _more_modes(fit: ProcessFit, most: int = MOST_POLES) -> Iterator[Structure]:
    """Add a pole with a zero: a quick pair, which may replace dead time, and a slow one."""
    if (F := _shared_denominator(fit, most)) is None:
        return
    slowest = _time_constant(fit)
    guesses = [(slowest / 4, 0.0), (slowest * 3, 0.0)]
    if (delay := fit.structure.delays.max()) > 1:
        guesses.append((delay / 2, delay))
    for time, samples in guesses:
        denominators = (
            within(np.convolve(F, _lag(time)), max(fit.task.radius, fit.structure.radius)),
        )
        yield fit.structure._replace(denominators=denominators, paths=_earlier(fit, samples, 1))


def _fewer_unknowns(fit: ProcessFit) -> Iterator[Structure]:
    """Drop a zero, a pole, or both. A later change may have made them idle."""
    structure = fit.structure
    if (F := _shared_denominator(fit, 2 * MOST_POLES)) is None:
        return
    fewer_taps = tuple(path._replace(taps=max(path.taps - 1, 1)) for path in structure.paths)
    choices = {structure.paths, fewer_taps}
    if len(choices) > 1:
        yield structure._replace(paths=fewer_taps)
    if structure.order > 1 and len(F) > 1:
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


def _other_dead_times(fit: ProcessFit) -> Iterator[Structure]:
    """Scan again, now that the noise is known; and try each input with no dead time."""
    structure = fit.structure
    if len(structure.denominators) > 1 or structure.unstable or not structure.paths:
        return
    F = structure.denominators[0]
    whole = np.convolve(F, [1, -fit.task.radius]) if structure.integrating else F
    scanned = _scanned(fit.task, structure.noise, lambda _: [whole]).delays
    for j, path in enumerate(structure.paths):
        for delay in {max(scanned[j], 0), max(fit.task.shortest[j], 0)}:
            if abs(delay - path.delay) > 1:
                yield structure.with_path(j, Path(float(delay), path.taps, True))


def _other_integration(fit: ProcessFit) -> Iterator[Structure]:
    """Take the slowest pole of each denominator for an integrator, or the integrator for a lag."""
    structure = fit.structure
    samples = sum(piece.length for piece in fit.task.pieces)
    if structure.integrating:
        denominators = [np.convolve(F, _lag(samples / 2)) for F in structure.denominators]
        yield structure._replace(denominators=tuple(denominators), integrating=False)
    elif _time_constant(fit) > samples / 50:
        poles = [roots(F) for F in structure.denominators]
        others = [
            _without(own, int(np.abs(own - 1).argmin())) if len(own) else np.ones(1)
            for own in poles
        ]
        paths = tuple(path._replace(delay=max(path.delay, 0.0)) for path in structure.paths)
        yield structure._replace(denominators=tuple(others), paths=paths, integrating=True)


def _each_path_alone(fit: ProcessFit) -> Iterator[Structure]:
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
        own = part.integrated(taps @ part.path_rows(index, part.piece)[0])
        inputs = part.piece.inputs[index : index + 1]
        pieces.append(Piece(inputs, (part.residual + own)[None], part.piece.start))
    only = slice(index, index + 1)
    task = fit.task._replace(
        pieces=pieces, shortest=fit.task.shortest[only], longest=fit.task.longest[only]
    )
    F = structure.denominators[structure.denominator_of(index)]
    start = structure._replace(denominators=(F,), paths=structure.paths[only])
    alone = refine(ProcessFit(task, start), 2).rebased()
    changes = [*_fewer_unknowns(alone), *_other_dead_times(alone)]
    # An input with no effect to speak of would follow the noise with its pole and its dead time.
    prompt = Path(float(max(task.shortest[0], 0)))
    changes.append(start._replace(denominators=(np.ones(1),), paths=(prompt,)))
    if len(F) == 1:
        guess = _scanned(task, structure.noise, scan.lags)
        paths = _paths(task, guess.delays, structure.integrating)
        changes.append(start._replace(denominators=(guess.denominators[0],), paths=paths))
    if not _is_adequate(alone):
        guess = _scanned(task, structure.noise, scan.resonances)
        paths = _paths(task, guess.delays, structure.integrating)
        changes.append(start._replace(denominators=(guess.denominators[0],), paths=paths))
        changes += [*_more_lags(alone), *_more_zeros(alone), *_more_modes(alone)]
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
    gained = fit.count * math.log((fit.loss + 1e-300) / (probe.predicted_loss + 1e-300))
    return gained < fit.task.criterion.price(2)


def _whole_dead_times(fit: ProcessFit) -> Iterator[Structure]:
    """Round each dead time whose fraction, or whose being there at all, does not earn its price."""
    deviations = np.linalg.norm(fit.covariance_root[fit.delay_places], axis=1) + 1e-12
    saved = fit.task.criterion.price(1)
    for prompt in (True, False):
        paths = list(fit.structure.paths)
        for j, path in enumerate(paths):
            options = np.array([round(path.delay), max(fit.task.shortest[j], 0)])[: 1 + prompt]
            losses = ((options - path.delay) / deviations[j]) ** 2 + dead_time_price(options)
            now = saved + dead_time_price(np.floor(path.delay))
            if path.fractional and losses.min() < now:
                paths[j] = Path(float(options[losses.argmin()]), path.taps)
        if tuple(paths) != fit.structure.paths:
            yield fit.structure._replace(paths=tuple(paths))


def _arx_poles(pieces: Sequence[Piece]) -> Array:
    """Return the poles of a long ARX model, which feedback does not bias."""
    count = sum(piece.gaps[0].count for piece in pieces)
    depth = int(np.clip(count // (8 * (len(pieces[0].inputs) + 1)), 1, 12))
    grams = []
    for piece in (piece for piece in pieces if piece.length > depth):
        signals = np.vstack([piece.gaps[0].bridged(piece.outputs), piece.late(0)])
        late = np.lib.stride_tricks.sliding_window_view(signals, piece.length - depth, axis=1)
        rows = np.vstack([late[:, ::-1].reshape(-1, late.shape[2]), np.ones(late.shape[2])])
        grams.append(rows @ rows.T)
    if not grams:
        return np.zeros(0)
    gram = np.sum(grams, axis=0)
    own = solve_definite(gram[1:, 1:], gram[1:, 0], 1e-11)[:depth]
    return roots(np.append(1.0, -own))


def noise_model(residuals: Sequence[Piece], task: Task) -> ProcessFit:
    """Return the best noise model for another fit's residuals, as a fit with no input."""
    none = np.zeros(0)
    task = task._replace(pieces=residuals, offset=False, shortest=none, longest=none)
    fit = ProcessFit(task, Structure((np.ones(1),), (), WHITE))
    while True:
        larger = [one for one in _other_noise(fit) if one.noise.order > fit.structure.noise.order]
        better = best([fit, *(refine(ProcessFit(task, one), 8) for one in larger)])
        if better is fit:
            return fit
        fit = better
