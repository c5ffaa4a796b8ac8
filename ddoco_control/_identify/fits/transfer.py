"""A process model of one output, fitted by its prediction error.

Given the denominators, the dead times and the noise model, the output is linear in the numerators,
the offset and each piece's initial state. Those are solved for directly, and Levenberg-Marquardt
steps move the rest. The unknowns are ordered as taps, offset, denominators, dead times, noise.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array
from ..._model.delays import Delayed
from ..._solvers.normal import FIXED, covariance_root, solve_definite
from .criterion import Criterion, dead_time_price, notch_price
from .pieces import Piece, after_dead_time
from .polynomials import FLOOR, Denominator, differences, from_differences, within
from .structure import Path, Structure, realised

_FASTEST_GROWTH = 10.0  # of an unstable pole


class Task(NamedTuple):
    """What is to be fitted, and what is known beforehand."""

    pieces: Sequence[Piece]  # of one output
    criterion: Criterion
    offset: bool  # False if zero is a known steady state
    radius: float  # of the slowest stable pole that the record could show
    shortest: Array  # the range of each input's dead time
    longest: Array


class PieceFit:
    """One piece's regressors: as they are, and as innovations less what its start explains."""

    def __init__(
        self, piece: Piece, structure: Structure, filters: Sequence[Denominator], offset: bool
    ) -> None:
        self.piece = piece
        self._structure = structure
        self._filters = filters
        paths = [self._path_rows(j) for j in range(len(structure.paths))]
        self._taps = [taps for taps, _ in paths]
        self._taps_by_delay = [by_delay for _, by_delay in paths]
        constant = np.ones((int(offset), piece.length))
        self.regressors = self.integrated(np.vstack([*self._taps, constant]))
        rests = structure.at_rest and not piece.start
        self._free = [one.free_responses(piece.length)[: 0 if rests else None] for one in filters]
        level = np.ones((int(structure.integrating), piece.length))
        self.starts = np.vstack([self.integrated(np.vstack(self._free)), level])

        rows = piece.weighted(np.vstack([self.starts, self.regressors, piece.outputs]))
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
        return np.cumsum(rows, axis=-1) if self._structure.integrating else rows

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
        ends = np.cumsum([len(rows) for rows in self._free])
        starts = np.split(self._start, ends)
        shares = [start @ rows for start, rows in zip(starts, self._free, strict=False)]
        for j, (numerator, taps) in enumerate(zip(numerators, self._taps, strict=True)):
            shares[self._structure.denominator_of(j)] += numerator @ taps
        return shares

    def jacobian(self, numerators: Sequence[Array]) -> Array:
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
        by_noise = structure.noise.derivatives(self.residual, self.innovations, gaps)
        return np.vstack([self.whitened[:-1], self._projected(np.vstack([by_plant, by_noise]))[0]])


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
        self.parts = [PieceFit(piece, structure, filters, task.offset) for piece in pieces]
        gram = np.sum([part.whitened @ part.whitened.T for part in self.parts], axis=0)
        self.linear = solve_definite(gram[:-1, :-1], gram[:-1, -1])
        for part in self.parts:
            part.solve(self.linear)
        self.count = sum(part.piece.gaps[0].count for part in self.parts)
        self.loss = float(sum(part.innovations @ part.innovations for part in self.parts))
        self.loss = self.loss if math.isfinite(self.loss) else math.inf

    @property
    def _unanswerable(self) -> int:
        """The first readings, which answer inputs from before the record."""
        return 0 if self.structure.at_rest else math.ceil(self.structure.delays.max(initial=0))

    def but(self, **changes: Any) -> "ProcessFit":
        return ProcessFit(self.task, self.structure._replace(**changes))

    def rebased(self) -> "ProcessFit":
        """Return the fit on the readings that suit its dead times, after those have moved."""
        return self if self.skipped == self._unanswerable else self.but()

    @property
    def unknowns(self) -> int:
        structure = self.structure
        poles = structure.order - structure.integrating
        fractions = sum(path.fractional for path in structure.paths)
        noise = 2 * structure.noise.order
        starts = sum(len(part.starts) for part in self.parts)
        starts -= structure.integrating and structure.at_rest  # that rest all but fixes its ramp
        return len(self.linear) + poles + fractions + noise + starts

    @cached_property
    def score(self) -> float:
        return self.score_with(self.loss, [part.residual for part in self.parts])

    def score_with(self, loss: float, residuals: Sequence[Array]) -> float:
        task = self.task
        free = task.shortest < task.longest
        return (
            task.criterion.score(loss * self._growth**2, self.count, self.unknowns)
            + float(dead_time_price(np.floor(self.structure.delays))[free].sum())
            + notch_price(self.structure.noise)
            + task.criterion.drift_price(residuals)
            + task.criterion.slow_pole_price(self.structure.poles)
            + task.criterion.instability_price * self.structure.unstable
        )

    def numerators(self, linear: Array | None = None) -> list[Array]:
        """Return each path's taps, in the basis of differences. The first sets its gain."""
        ends = np.cumsum([path.taps for path in self.structure.paths], dtype=int)
        return np.split(self.linear if linear is None else linear, ends)[:-1]

    @cached_property
    def jacobians(self) -> list[Array]:
        return [part.jacobian(self.numerators()) for part in self.parts]

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        pairs = list(zip(self.jacobians, self.parts, strict=True))
        matrix = np.sum([rows @ rows.T for rows, _ in pairs], axis=0)
        return matrix, np.sum([rows @ part.innovations for rows, part in pairs], axis=0)

    @property
    def delay_places(self) -> Array:
        """Where the dead times lie among the unknowns."""
        first = len(self.linear) + self.structure.order - self.structure.integrating
        return first + np.arange(len(self.structure.paths))

    def _stepped(self, step: Array) -> Structure:
        structure = self.structure
        orders = [len(F) - 1 for F in structure.denominators]
        ends = np.cumsum([len(self.linear), *orders, len(structure.paths)])
        _, *by_denominator, by_delay, by_noise = np.split(step, ends)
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
        noise = structure.noise.moved(by_noise)
        return structure._replace(denominators=tuple(denominators), paths=tuple(paths), noise=noise)

    @property
    def _shortest(self) -> Array:
        """An integrator has no feedthrough."""
        return np.maximum(self.task.shortest, 0 if self.structure.integrating else -1)

    @property
    def _fixed_delays(self) -> Array:
        return self.delay_places[[not path.fractional for path in self.structure.paths]]

    @property
    def _free(self) -> Array:
        return np.setdiff1d(np.arange(len(self.jacobians[0])), self._fixed_delays)

    @cached_property
    def free_jacobian(self) -> Array:
        """Over all the pieces, by the unknowns that may move."""
        return np.hstack(self.jacobians)[self._free]

    def stepped_freely(self, step: Array) -> Structure:
        """Return the structure after a step in the unknowns of `free_jacobian`."""
        whole = np.zeros(len(self.jacobians[0]))
        whole[self._free] = step
        return self._stepped(whole)

    def kept(self, pieces: Sequence[Piece]) -> list[Piece]:
        """Return other pieces of the same times, less the readings that this fit leaves out."""
        return after_dead_time(pieces, self.skipped)

    def moved(self, damping: float) -> "ProcessFit":
        """Return the fit after one damped Gauss-Newton step."""
        matrix, gradient = self._normal
        ridge = np.where(np.arange(len(gradient)) < len(self.linear), 1e-13, damping)
        ridge[self._fixed_delays] = FIXED
        step = solve_definite(matrix, gradient, ridge)
        # A dead time that presses on its bound is held there, so that the others can move.
        pressing = (self.structure.delays <= self._shortest) & (step[self.delay_places] < 0)
        if pressing.any():
            ridge[self.delay_places[pressing]] = FIXED
            step = solve_definite(matrix, gradient, ridge)
        return ProcessFit(self.task, self._stepped(step), self.skipped)

    @property
    def predicted_loss(self) -> float:
        """The loss after a full Gauss-Newton step, were the model linear in all its unknowns."""
        matrix, gradient = self._normal
        return max(self.loss - float(gradient @ solve_definite(matrix, gradient, 1e-10)), 0.0)

    @property
    def variance(self) -> float:
        return self.loss / max(self.count - self.unknowns, 1)

    @cached_property
    def covariance_root(self) -> Array:
        """A square root of the unknowns' covariance."""
        matrix = self._normal[0]
        free = self._free
        part = covariance_root(matrix[np.ix_(free, free)])
        root = np.zeros((len(matrix), part.shape[1]))
        root[free] = part * math.sqrt(self.variance)
        return root

    def gains(self) -> tuple[Array, Array]:
        """Return each path's gain, or an integrator's slope, and its standard deviation."""
        structure = self.structure
        root = self.covariance_root
        first_taps = np.cumsum([0, *(path.taps for path in structure.paths)])
        first_poles = np.cumsum([len(self.linear), *(len(F) - 1 for F in structure.denominators)])
        gains, deviations = np.zeros((2, len(structure.paths)))
        for j in range(len(gains)):
            k = structure.denominator_of(j)
            F = structure.denominators[k]
            at_one = F.sum() or 1e-12
            gains[j] = self.linear[first_taps[j]] / at_one
            by_pole = gains[j] * root[first_poles[k]] if len(F) > 1 else 0.0
            deviations[j] = np.linalg.norm(root[first_taps[j]] - by_pole) / abs(at_one)
        return gains, deviations

    def plant(self, step: Array | None = None) -> Delayed:
        """Return the dynamics, or those after a step in the unknowns."""
        structure = self.structure if step is None else self._stepped(step)
        linear = self.linear if step is None else self.linear + step[: len(self.linear)]
        offset = linear[-1] if self.task.offset else 0.0
        if self.task.offset and not structure.integrating:
            # A noise model that drifts hardly sees the offset, so the mean error settles it.
            offset += np.nanmean(np.concatenate([part.residual for part in self.parts]))
        numerators = [from_differences(taps) for taps in self.numerators(linear)]
        return realised(structure, numerators, offset)
