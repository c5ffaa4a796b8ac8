"""The search for one output's process model: from one lag, take each change that scores."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._checks import Array
from ..._solvers.normal import refine, solve_definite
from ..fits import scan
from ..fits.noise import DRIFTING, WHITE
from ..fits.pieces import Piece
from ..fits.polynomials import from_roots, roots, within
from ..fits.structure import Structure
from ..fits.transfer import ProcessFit, Task
from . import changes
from .changes import MOST_POLES, best

_MOST_ROUNDS = 5
_PROMISING = 6.0  # a gain to first order, in -2 log likelihood, of about half a noise model's price
_HOPELESS = 30.0  # a trial that scores this much worse after a few steps is not refined further
# An integrator's ramp can also follow a drift. It counts only if some input drives it, by so many
# standard deviations.
_DRIVEN = 5.0

Change = Callable[[ProcessFit], Iterable[Structure]]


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
            guess = changes.scanned(self._task, noise, denominators)
            own = [within(F, self._task.radius) for F in guess.denominators]
            own = [np.ones(1)] * len(own) if self._integrating else own
            choices = [(own[int(guess.strengths.argmax())],), tuple(own)][: len(own)]
            paths = changes.paths_with(self._task, guess.delays, bool(self._integrating))
            starts += [Structure(one, paths, WHITE, bool(self._integrating)) for one in choices]
        fits = [
            refine(changes.coloured(refine(ProcessFit(self._task, one), 2)), 3) for one in starts
        ]
        return self._refined(best(fit.rebased() for fit in fits))

    def _of_other_integration(self) -> ProcessFit | None:
        """Return the simplest fit as an integrator. A slow lag gathers modes to mimic one."""
        if self._integrating is not None:
            return None
        starts = [ProcessFit(self._task, one) for one in changes.other_integration(self.simplest)]
        fits = [refine(start, 8).rebased() for start in starts]
        fits = [self._improved(fit, changes.more_lags(fit)) for fit in fits if _is_credible(fit)]
        return self._improved(fits[0], changes.other_noise(fits[0])) if fits else None

    def _resonant(self) -> ProcessFit | None:
        """Return a fit from a scan of resonances, which no run of lags would lead to."""
        if len(self.fit.structure.denominators) > 1:
            return None  # each path has had its own scan
        guess = changes.scanned(self._task, self.fit.structure.noise, scan.resonances)
        structure = self.fit.structure._replace(
            denominators=(guess.denominators[int(guess.strengths.argmax())],),
            paths=changes.paths_with(self._task, guess.delays, self.fit.structure.integrating),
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
            Structure(
                (F,), changes.paths_with(self._task, delays, True), WHITE, bool(self._integrating)
            )
            for F in (from_roots(growing), from_roots(np.append(growing, 0.5)))
            for delays in (self.fit.structure.delays, self._task.shortest)
        ]
        fits = [ProcessFit(self._task, start._replace(unstable=True)) for start in starts]
        return best(refine(changes.coloured(refine(fit, 3)), 6).rebased() for fit in fits)

    def _refined(self, fit: ProcessFit) -> ProcessFit:
        fit = refine(fit, 15).rebased()
        self.tried.append(fit)
        return fit

    def _climbed(self, fit: ProcessFit) -> ProcessFit:
        """Go round the changes until none of them pays."""
        growth: list[Change] = [
            changes.each_path_alone,
            changes.more_lags,
            changes.more_zeros,
            changes.more_modes,
        ]
        every = [
            changes.other_noise,
            changes.other_start,
            *growth,
            changes.fewer_unknowns,
            changes.other_dead_times,
        ]
        every += [changes.other_integration] if self._integrating is None else []
        idle = 0
        for change in every * _MOST_ROUNDS:
            spent = change in growth and fit.unknowns - 2 * fit.structure.noise.order > self._budget
            better = fit if spent else self._improved(fit, change(fit))
            idle = idle + 1 if better is fit else 0
            fit = better
            if idle == len(every):
                break
        return self._improved(fit, changes.whole_dead_times(fit))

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
            larger = changes.more_modes(found[order], 2 * MOST_POLES)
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
        larger = [
            one for one in changes.other_noise(fit) if one.noise.order > fit.structure.noise.order
        ]
        starts = [ProcessFit(task, one) for one in larger]
        # Most residuals are white, and Rao's test spares them the search.
        enough = fit.loss * math.exp(-_PROMISING / max(fit.count, 1))
        better = best([fit, *(refine(one, 8) for one in starts if one.predicted_loss < enough)])
        if better is fit:
            return fit
        fit = better
