"""A process model of one output, fitted by its prediction error.

Given the denominators, the dead times and the noise model, the output is linear in the numerators,
the offset and each piece's initial state. Those are solved for directly, and Levenberg-Marquardt
steps move the rest. The unknowns are ordered as taps, offset, denominators, dead times, noise.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._numerics.extension import lfilter
from ..._numerics.normal import Normal, solve_definite
from . import scoring
from .criterion import RULED_OUT, Criterion
from .pieces import Piece, after_dead_time
from .polynomials import FLOOR, Denominator, differences, from_differences, within
from .scoring import Errors, Evidence
from .structure import Path, Structure, realised

_FASTEST_GROWTH = 10.0  # of an unstable pole
_DRIVEN = 5.0  # standard deviations
_SLIGHT = 0.5  # of the largest gain
_MOST_HALVINGS = 6
_MISFIT = 20.0  # for each unknown, where a true draw adds about 1 to -2 log likelihood


def _in_parts(values: Array, sizes: Iterable[int]) -> list[Array]:
    """Return parts of these sizes, and then the rest. `np.split` takes ten times as long."""
    return [values[a:b] for a, b in pairwise([0, *accumulate(sizes), len(values)])]


class Task(NamedTuple):
    """What is to be fitted, and what is known beforehand."""

    pieces: Sequence[Piece]  # of one output
    criterion: Criterion
    offset: bool  # False if zero is a known steady state
    radius: float  # of the slowest stable pole that the record could show
    shortest: Array  # the range of each input's dead time
    longest: Array
    integrators: range
    gains: Array  # the lowest and the highest of each input's
    fits_noise: bool = True  # False keeps the noise model as it is given
    may_rest: bool = True  # False if the pieces cannot begin at rest


class PieceFit:
    """One piece's regressors: as they are, and as innovations less what its start explains."""

    def __init__(
        self,
        piece: Piece,
        structure: Structure,
        filters: Sequence[Denominator],
        offset: bool,
        own_level: bool = False,
    ) -> None:
        self.piece = piece
        self._structure = structure
        self._filters = filters
        paths = [self._path_rows(j) for j in range(len(structure.paths))]
        self._taps = [taps for taps, _ in paths]
        self._taps_by_delay = [by_delay for _, by_delay in paths]
        constant = np.ones((int(offset), piece.length))
        self.regressors = self.integrated(np.concatenate([*self._taps, constant]))
        rests = structure.at_rest and not piece.start
        self._free = [one.free_responses(piece.length)[: 0 if rests else None] for one in filters]
        level = np.arange(piece.length) ** np.arange(structure.integrators + own_level)[:, None]
        self.starts = np.concatenate([self.integrated(np.concatenate(self._free)), level])

        rows = piece.weighted(np.concatenate([self.starts, self.regressors, piece.outputs]))
        rows = structure.noise.innovations(rows, piece.gaps[0])
        self._nuisance = rows[: len(self.starts)]
        self._nuisance_gram = self._nuisance @ self._nuisance.T
        self.whitened, self._states = self._projected(rows[len(self.starts) :])

    def _path_rows(self, index: int) -> tuple[Array, Array]:
        """Return a row for each tap of a path, and those rows' derivatives by its dead time."""
        piece = self.piece
        path = self._structure.paths[index]
        denominator = self._filters[self._structure.denominator_of(index)]
        filtered = denominator.filtered(piece.one_late(index, path.first_lag, path.taps))
        later = filtered[:-1] - filtered[1:]
        blended = filtered[1:] + path.fraction * later
        taps = differences(blended, path.taps, piece.length)
        return taps, differences(later, path.taps, piece.length)

    def path_run(self, index: int, taps: Array) -> Array:
        """Return one path's part of the run, from the initial state that stirs it least.

        The fit cannot tell the paths' initial states apart. A transient from a wrong one would
        pass for evidence of the path's own poles.
        """
        run = taps @ self._taps[index]
        free = self._free[self._structure.denominator_of(index)]
        centred = free - free.mean(axis=1, keepdims=True)
        return self.integrated(run - solve_definite(centred @ centred.T, centred @ run) @ free)

    def answer(self, index: int, taps: Array, changes: Array) -> Array:
        """Return how each of these changes of a stable path's input would change the run."""
        path = self._structure.paths[index]
        F = self._structure.denominators[self._structure.denominator_of(index)]
        B = np.convolve(from_differences(taps), [1 - path.fraction, path.fraction])
        first = changes[:, :1]
        late = np.pad(changes - first, ((0, 0), (path.first_lag, 0)))
        run = lfilter(B, F, late + FLOOR) + first * B.sum() / (F.sum() or 1e-12)
        piece = self.piece
        return piece.weighted(self.integrated(run[:, piece.start : piece.start + piece.length]))

    def integrated(self, rows: Array) -> Array:
        for _ in range(self._structure.integrators):
            rows = np.cumsum(rows, axis=-1)
        return rows

    def _projected(self, rows: Array) -> tuple[Array, Array]:
        states = solve_definite(self._nuisance_gram, self._nuisance @ rows.T)
        return rows - states.T @ self._nuisance, states

    def as_innovations(self, rows: Array) -> Array:
        """Return how changes of the run would show in the innovations."""
        return self._projected(self._structure.noise.innovations(rows, self.piece.gaps[0]))[0]

    def solve(self, linear: Array) -> None:
        """Take the taps and the offset, and find the initial state, the run and the innovations."""
        mix = np.append(-linear, 1.0)
        self._start = self._states @ mix
        self.innovations = mix @ self.whitened
        self.run = linear @ self.regressors + self._start @ self.starts
        self.residual = self.piece.weighted(self.piece.outputs[0] - self.run)

    def shares(self, numerators: Sequence[Array]) -> list[Array]:
        """Return each denominator's share of the run, before the integrator."""
        starts = _in_parts(self._start, map(len, self._free))
        shares = [start @ rows for start, rows in zip(starts, self._free, strict=False)]
        for j, (numerator, taps) in enumerate(zip(numerators, self._taps, strict=True)):
            shares[self._structure.denominator_of(j)] += numerator @ taps
        return shares

    def jacobian(self, numerators: Sequence[Array], of_noise: bool = True) -> Array:
        """Return minus the innovations' derivative by each unknown."""
        structure = self._structure
        length = self.piece.length
        rows = []
        for F, denominator, share in zip(
            structure.denominators, self._filters, self.shares(numerators), strict=True
        ):
            order = len(F) - 1
            late = denominator.filtered(np.append(np.full(order, share[0]), share))[:-1]
            rows.append(-differences(late, order, length))
        rows += [B @ by_delay for B, by_delay in zip(numerators, self._taps_by_delay, strict=True)]
        gaps = self.piece.gaps[0]
        by_plant = self.piece.weighted(self.integrated(np.vstack(rows)))
        by_plant = structure.noise.innovations(by_plant, gaps)
        if of_noise:
            by_noise = structure.noise.derivatives(self.residual, self.innovations, gaps)
            by_plant = np.concatenate([by_plant, by_noise])
        return np.concatenate([self.whitened[:-1], self._projected(by_plant)[0]])


class ProcessFit:
    """The best linear unknowns for a structure."""

    def __init__(self, task: Task, structure: Structure, skipped: int | None = None) -> None:
        """`skipped` is the first readings to leave out; by default as the dead time demands."""
        self.task = task
        self.structure = structure
        self.skipped = self._unanswerable if skipped is None else skipped
        filters = [Denominator(F, structure.unstable) for F in structure.denominators]
        self._growth = math.prod(one.growth for one in filters)
        pieces = after_dead_time(task.pieces, self.skipped)
        self.parts = [
            PieceFit(
                piece, structure, filters, task.offset, structure.levels and k < len(pieces) - 1
            )
            for k, piece in enumerate(pieces)
        ]
        gram = reduce(np.add, [part.whitened @ part.whitened.T for part in self.parts])
        self._held = np.full(len(structure.paths), np.nan)  # the gains that are on their bounds
        self.linear = self._within_gains(gram[:-1, :-1], gram[:-1, -1])
        for part in self.parts:
            part.solve(self.linear)
        self.count = sum(part.piece.gaps[0].count for part in self.parts)
        self.loss = float(sum(part.innovations @ part.innovations for part in self.parts))
        self.loss = self.loss if math.isfinite(self.loss) else math.inf

    def _within_gains(self, matrix: Array, right: Array) -> Array:
        """Return the linear unknowns. Each gain that would leave its bounds is held on them."""
        linear = solve_definite(matrix, right)
        if np.isinf(self.task.gains).all():
            return linear
        first_taps = self._first_taps
        at_one = self.structure.at_one
        held = self._idle_taps
        linear[held] = 0.0
        while True:
            others = np.ix_(~held, ~held)
            linear[~held] = solve_definite(
                matrix[others], (right - matrix @ (linear * held))[~held]
            )
            gains = linear[first_taps] / at_one
            allowed = gains.clip(*self.task.gains)
            excess = np.abs(gains - allowed) * ~held[first_taps]
            if not excess.max() > 0:
                return linear
            j = excess.argmax()
            self._held[j] = allowed[j]
            held[first_taps[j]] = True
            linear[first_taps[j]] = allowed[j] * at_one[j]

    @property
    def _first_taps(self) -> Array:
        return np.cumsum([0, *(path.taps for path in self.structure.paths)])[:-1]

    @property
    def _idle_taps(self) -> Array:
        """Mark the linear unknowns of the paths that are stated not to exist."""
        idle = np.repeat(~self.task.gains.any(axis=0), [path.taps for path in self.structure.paths])
        return np.append(idle, np.zeros(int(self.task.offset), bool))

    @property
    def _unanswerable(self) -> int:
        """The first readings, which answer inputs from before the record."""
        return 0 if self.structure.at_rest else math.ceil(self.structure.delays.max(initial=0))

    def of(self, structure: Structure) -> "ProcessFit":
        return ProcessFit(self.task, structure)

    def but(self, **changes: Any) -> "ProcessFit":
        return self.of(self.structure._replace(**changes))

    def rebased(self) -> "ProcessFit":
        """Return the fit on the readings that suit its dead times, after those have moved."""
        return self if self.skipped == self._unanswerable else self.but()

    @property
    def unknowns(self) -> int:
        structure = self.structure
        poles = structure.order - structure.integrators
        fractions = sum(path.fractional for path in structure.paths)
        noise = 2 * structure.noise.order
        starts = sum(len(part.starts) for part in self.parts)
        starts -= (
            bool(structure.integrators) and structure.at_rest
        )  # that rest all but fixes its ramp
        return len(self.linear) + poles + fractions + noise + starts

    @cached_property
    def score(self) -> float:
        score = self.score_with(self.loss, [part.residual for part in self.parts])
        return score + RULED_OUT * (not self._is_credible)

    @property
    def _is_credible(self) -> bool:
        """An integrator's ramp can also follow a drift. It counts only if some input drives it."""
        if self.structure.integrators > self.task.integrators.start:
            slopes, deviations = self.gains()
            return bool((np.abs(slopes) > _DRIVEN * deviations).any())
        return True

    def score_with(self, loss: float, residuals: Sequence[Array]) -> float:
        task = self.task
        structure = self.structure
        stated = task.integrators.start
        square = loss * self._growth**2
        errors = Errors(
            task.criterion,
            square,
            self.count,
            self.unknowns,
            residuals,
            structure.noise,
            stated > 0,
        )
        more = structure.integrators - stated
        evidence = Evidence(
            [errors],
            structure.poles,
            np.floor(structure.delays)[task.shortest < task.longest],
            lambda: self.plant().only(len(structure.paths)).undelayed(),
            integrators=(more, min(more, max(structure.integrators - 1, 0))),
        )
        return scoring.score(evidence)

    def numerators(self, linear: Array | None = None) -> list[Array]:
        """Return each path's taps, in the basis of differences. The first sets its gain."""
        taps = [path.taps for path in self.structure.paths]
        return _in_parts(self.linear if linear is None else linear, taps)[:-1]

    @cached_property
    def jacobians(self) -> list[Array]:
        return [part.jacobian(self.numerators(), self.task.fits_noise) for part in self.parts]

    @cached_property
    def normal(self) -> Normal:
        pairs = list(zip(self.jacobians, self.parts, strict=True))
        matrix = reduce(np.add, [rows @ rows.T for rows, _ in pairs])
        gradient = reduce(np.add, [rows @ part.innovations for rows, part in pairs])
        unknowns = np.eye(len(gradient))
        fractional = np.array([path.fractional for path in self.structure.paths], bool)
        fixed = np.zeros(len(gradient), bool)
        fixed[: len(self.linear)] = self._idle_taps
        fixed[self.delay_places[~fractional]] = True
        fixed[self._first_poles[self._orders > 0]] = self.structure.pinned
        shortest = fractional & (self.structure.delays <= self._shortest)
        bounds = unknowns[self.delay_places[shortest]]
        if np.isfinite(self._held).any():
            of_gains = self._gain_derivatives(unknowns)
            lowest, highest = self._held == self.task.gains
            bounds = np.vstack([bounds, of_gains[lowest], -of_gains[highest]])
        return Normal(matrix, gradient, np.arange(len(gradient)) < len(self.linear), fixed, bounds)

    @property
    def _orders(self) -> Array:
        return np.array([len(F) - 1 for F in self.structure.denominators])

    @property
    def _first_poles(self) -> Array:
        """Where each F(1) lies among the unknowns."""
        return len(self.linear) + np.cumsum(self._orders) - self._orders

    @property
    def delay_places(self) -> Array:
        """Where the dead times lie among the unknowns."""
        first = len(self.linear) + self.structure.order - self.structure.integrators
        return first + np.arange(len(self.structure.paths))

    def stepped(self, step: Array) -> "ProcessFit":
        return ProcessFit(self.task, self.structure_after(step), self.skipped)

    def structure_after(self, step: Array) -> Structure:
        structure = self.structure
        orders = [len(F) - 1 for F in structure.denominators]
        sizes = [len(self.linear), *orders, len(structure.paths)]
        _, *by_denominator, by_delay, by_noise = _in_parts(step, sizes)
        radius = _FASTEST_GROWTH if structure.unstable else self.task.radius
        denominators = [
            within(F + np.append(0.0, from_differences(change)), radius)
            for F, change in zip(structure.denominators, by_denominator, strict=True)
        ]
        delays = np.clip(structure.delays + by_delay, self._shortest, self.task.longest)
        paths = [
            Path(float(delay), path.taps, True) if path.fractional else path
            for path, delay in zip(structure.paths, delays, strict=True)
        ]
        noise = structure.noise.moved(by_noise) if len(by_noise) else structure.noise
        return structure._replace(denominators=tuple(denominators), paths=tuple(paths), noise=noise)

    @property
    def _shortest(self) -> Array:
        """An integrator has no feedthrough."""
        return np.maximum(self.task.shortest, 0 if self.structure.integrators else -1)

    def kept(self, pieces: Sequence[Piece]) -> list[Piece]:
        """Return other pieces of the same times, less the readings that this fit leaves out."""
        return after_dead_time(pieces, self.skipped)

    @property
    def variance(self) -> float:
        return self.loss / max(self.count - self.unknowns, 1)

    @cached_property
    def covariance_root(self) -> Array:
        """A square root of the unknowns' covariance."""
        return self.normal.covariance_root() * math.sqrt(self.variance)

    def _gain_derivatives(self, steps: Array) -> Array:
        """Return the change of each path's gain, for each column of steps in the unknowns."""
        structure = self.structure
        own = [structure.denominator_of(j) for j in range(len(structure.paths))]
        gains = self.linear[self._first_taps] / structure.at_one
        by_poles = (gains * (self._orders[own] > 0))[:, None] * steps[self._first_poles[own]]
        return (steps[self._first_taps] - by_poles) / structure.at_one[:, None]

    def gains(self) -> tuple[Array, Array]:
        """Return each path's gain, or an integrator's slope, and its standard deviation."""
        deviations = np.linalg.norm(self._gain_derivatives(self.covariance_root), axis=1)
        return self.linear[self._first_taps] / self.structure.at_one, deviations

    def shortened(self, step: Array) -> Array:
        """Return as much of a drawn step as keeps the gains near their bars, and still fits.

        Where a zero nearly cancels a pole, or mimics a dead time, the fit is linear over a short
        way only.
        """
        gains, deviations = self.gains()
        allowed = _DRIVEN * deviations + _SLIGHT * np.abs(gains).max()
        worst = self.loss + _MISFIT * len(step) * self.variance
        for _ in range(_MOST_HALVINGS):
            taps = (self.linear + step[: len(self.linear)])[self._first_taps]
            near = (np.abs(taps / self.structure_after(step).at_one - gains) <= allowed).all()
            if near and self.stepped(step).loss < worst:
                break
            step = step / 2
        return step

    def plant(self, step: Array | None = None) -> Delayed:
        """Return the dynamics, or those after a step in the unknowns."""
        structure = self.structure
        linear = self.linear
        if step is not None:
            structure = self.structure_after(step)
            linear = linear + step[: len(linear)]
            gains = linear[self._first_taps] / structure.at_one
            linear[self._first_taps] = gains.clip(*self.task.gains) * structure.at_one
        offset = linear[-1] if self.task.offset else 0.0
        if self.task.offset and not structure.integrators:
            # A noise model that drifts hardly sees the offset, so the mean error settles it.
            offset += np.nanmean(np.concatenate([part.residual for part in self.parts]))
        numerators = [from_differences(taps) for taps in self.numerators(linear)]
        return realised(structure, numerators, offset)
