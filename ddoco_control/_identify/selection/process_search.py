"""The search for one output's process model: from one lag, take each change that scores."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import chi2

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from ..._numerics.normal import refine, solve_definite
from ..fits import scan
from ..fits.criterion import DECISIVE
from ..fits.kernel import truncated
from ..fits.noise import DRIFTING, WHITE
from ..fits.polynomials import from_roots, rings, within
from ..fits.structure import Path, Structure
from ..fits.transfer import ProcessFit, Task
from . import changes
from .changes import MOST_POLES
from .climb import HOPELESS, best, climbed, finished, improved

_TESTED_LAGS = 15
_FALSE_ALARMS = 1e-3
_REDUCED_ORDERS = (2, 3)
_CHANGES: list[Callable[[ProcessFit], Iterable[Structure]]] = [
    changes.other_levels,
    changes.other_noise,
    changes.other_start,
    changes.each_path_alone,
    changes.more_lags,
    changes.more_zeros,
    changes.more_modes,
    changes.fewer_unknowns,
    changes.other_dead_times,
    changes.other_integration,
]


class ProcessSearch:
    """`fit` is the best model found, and `tried` holds every one that was finished."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.tried: list[ProcessFit] = []
        self.simplest = self._first_fit()
        self.fit = self.simplest

    def climb(self) -> None:
        self.fit = self._climbed(self.simplest, self.tried)
        self._climb_from(self._integrating())
        self._climb_from(self._resonant())
        self._climb_from(self._without_drift(), np.inf)
        if not self._task.integrators.start:
            self._climb_from([self.static], 0.0)

    @cached_property
    def static(self) -> ProcessFit:
        """The fit with no dynamics. Its inputs act at once, or else after their dead times."""
        task = self._task
        scanned = changes.scanned(task, DRIFTING, lambda _: [np.array([1.0, -1e-3])]).delays
        fits = []
        for delays in np.unique([task.shortest, scanned], axis=0):
            paths = tuple(Path(float(delay)) for delay in delays)
            start = ProcessFit(task, Structure((np.ones(1),), paths, WHITE))
            fits.append(finished(changes.coloured(start), self.tried))
        return best(fits)

    def climb_from_poles(self, poles: Array, integrators: int, delays: Array) -> None:
        """Start from another family's poles, which may be unstable, and with no zero."""
        if len(poles) > MOST_POLES:
            return
        unstable = bool(np.abs(poles).max(initial=0.0) > 1)
        F = from_roots(poles) if unstable else within(from_roots(poles), self._task.radius)
        # Sampling delays each pole's response but the first by half a sample.
        delays = np.minimum(delays + (len(poles) + integrators - 1) / 2, self._task.longest)
        paths = changes.paths_with(self._task, delays, integrators)
        start = self.fit.of(Structure((F,), paths, WHITE, integrators, False, unstable))
        self._climb_from([refine(changes.coloured(start), 8).rebased()], np.inf)

    def climb_from_reduced(self, dynamics: Dynamics, delays: Array) -> None:
        """Start from the leading modes of a long ARX model, which loads do not lead astray."""
        task = self._task
        if task.integrators.start:
            return
        noise = self.fit.structure.noise
        starts = []
        for order in _REDUCED_ORDERS:
            F = within(from_roots(np.linalg.eigvals(truncated(dynamics, order).A)), task.radius)
            for taps in (1, order):
                late = np.clip(delays + (order - taps) / 2, task.shortest, task.longest)
                paths = [path._replace(taps=taps) for path in changes.paths_with(task, late, 0)]
                start = refine(self.fit.of(Structure((F,), tuple(paths), noise)), 8).rebased()
                starts.append(improved(start, changes.whole_dead_times(start), []))
        if not best(starts).score < self.fit.score + DECISIVE / 2:
            return
        tried: list[ProcessFit] = []
        found = self._climbed(best(starts), tried)
        poles = found.structure.poles
        is_lags = len(poles) <= max(_REDUCED_ORDERS) and not np.iscomplex(poles).any()
        # It is the best of several starts, so a larger one must win clearly.
        larger = found.unknowns > self.fit.unknowns + self.fit.structure.integrators
        if is_lags and found.score + DECISIVE * larger < self.fit.score:
            self.fit = found
            self.tried += tried

    def _climb_from(self, starts: list[ProcessFit], within_reach: float = HOPELESS) -> None:
        if starts and best(starts).score < self.fit.score + within_reach:
            self.fit = best([self.fit, self._climbed(best(starts), self.tried)])

    @staticmethod
    def _climbed(fit: ProcessFit, tried: list[ProcessFit]) -> ProcessFit:
        fit = climbed(fit, _CHANGES, tried)
        fit = improved(fit, changes.whole_dead_times(fit), tried)
        if len(fit.structure.paths) > 1:
            fit = improved(fit, changes.weak_paths_alike(fit), tried)
        fit = improved(fit, changes.settling_lags(fit), [])
        return fit.but(pinned=False) if fit.structure.pinned else fit

    @property
    def plainest(self) -> ProcessFit:
        """The best model with no zero and at most two poles."""
        plain = [
            fit
            for fit in self.tried
            if max(map(len, fit.structure.denominators)) + fit.structure.integrators <= 3
            and all(path.taps == 1 for path in fit.structure.paths)
            and not fit.structure.unstable
        ]
        return best([self.simplest, *plain])

    @cached_property
    def is_adequate(self) -> bool:
        """Say whether the fit explains the readings by lags that settle, with white innovations.

        The past signals then tell nothing more, and no other linear model could do better.
        """
        criterion = self._task.criterion
        poles = self.fit.structure.poles
        if self.leaves_most or (criterion.is_unsettled(poles) | rings(poles)).any():
            return False
        rows = []
        innovations = []
        for part in self.fit.parts:
            gaps = part.piece.gaps[0]
            y = gaps.bridged(part.piece.outputs)
            readings = np.pad(y, ((0, 0), (_TESTED_LAGS, 0)), "edge")
            signals = np.vstack([part.piece.late(0, _TESTED_LAGS - 1), readings[:, :-1]])
            late = sliding_window_view(signals, part.piece.length, axis=1)
            rows.append(gaps.kept(late.reshape(-1, part.piece.length)))
            innovations.append(part.innovations[: gaps.count])
        past = np.hstack(rows)
        errors = np.concatenate(innovations)
        along = past @ errors
        share = along @ solve_definite(past @ past.T, along, 1e-12) / (errors @ errors + 1e-300)
        by_chance = chi2.isf(_FALSE_ALARMS, len(past))
        return bool(share * len(errors) < by_chance < len(errors) / 2)

    def _first_fit(self) -> ProcessFit:
        """Return the best fit with one lag, for all inputs or each; or with bare integrators."""
        integrators = self._task.integrators.start
        starts = []
        for noise in (WHITE, DRIFTING):
            guess = changes.scanned(self._task, noise, scan.lags)
            own = [within(F, self._task.radius) for F in guess.denominators]
            own = [np.ones(1)] * len(own) if integrators else own
            choices = [(own[int(guess.strengths.argmax())],), tuple(own)][: len(own)]
            paths = changes.paths_with(self._task, guess.delays, integrators)
            starts += [Structure(one, paths, WHITE, integrators) for one in choices]
        fits = [
            refine(changes.coloured(refine(ProcessFit(self._task, one), 2)), 3) for one in starts
        ]
        return finished(best(fit.rebased() for fit in fits), self.tried)

    @property
    def leaves_most(self) -> bool:
        left = np.nanvar(np.concatenate([part.residual for part in self.fit.parts]))
        return bool(left > self._task.criterion.variance / 2)

    def _integrating(self) -> list[ProcessFit]:
        """Return the simplest fit as an integrator. A slow lag gathers modes to mimic one."""
        fits = []
        for structure in changes.other_integration(self.simplest):
            fit = refine(self.simplest.of(structure), 8).rebased()
            fit = improved(fit, changes.more_lags(fit), self.tried)
            fits.append(improved(fit, changes.other_noise(fit), self.tried))
        return fits

    def _without_drift(self) -> list[ProcessFit]:
        """Return a fit that was searched with no noise model, if the record is short.

        A drift then excuses a missing mode so well that no single change scores.
        """
        structure = self.fit.structure
        if not (structure.noise.order and self._task.criterion.is_unsettled(structure.poles).any()):
            return []
        of_plant = [change for change in _CHANGES if change is not changes.other_noise]
        white = climbed(refine(self.simplest.but(noise=WHITE), 8).rebased(), of_plant, self.tried)
        return [white, refine(changes.coloured(white), 8).rebased()]

    def _resonant(self) -> list[ProcessFit]:
        """Return a fit from a scan of resonances, which no run of lags would lead to."""
        structure = self.fit.structure
        if len(structure.denominators) > 1:
            return []  # each path has had its own scan
        guess = changes.scanned(self._task, structure.noise, scan.resonances)
        start = self.fit.but(
            denominators=(guess.denominators[int(guess.strengths.argmax())],),
            paths=changes.paths_with(self._task, guess.delays, structure.integrators),
        )
        return [refine(start, 4).rebased()]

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
