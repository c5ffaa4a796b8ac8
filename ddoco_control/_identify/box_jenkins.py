"""One output as y = Σ B_j/F u_j + offset + C/D e, fitted by its prediction error.

Each B_j is a few taps after that input's dead time. Given F, C and D the output is linear in the
taps, the offset and each piece's initial state, so those are solved for directly.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._checks import Array
from .._model.delays import Delayed
from .._model.dynamics import Dynamics
from .._solvers.normal import covariance_root, solve_definite
from .experiments import Piece
from .noise import Noise, information, roots, within


class Structure(NamedTuple):
    F: Array  # monic in 1/z, and without the integrator
    first: Array  # each input's first lag: 1 with no dead time, and 0 for feedthrough
    taps: Array
    noise: Noise
    integrating: bool
    at_rest: bool  # whether each step test begins at rest


class Task(NamedTuple):
    pieces: Sequence[Piece]  # of one output
    offset: bool  # False if zero is a known steady state
    radius: float  # no pole may lie further out
    earliest: Array  # the range of each input's first lag
    latest: Array
    free_delay: bool


class BoxJenkins:
    def __init__(self, task: Task, structure: Structure) -> None:
        self.task, self.structure = task, structure
        self.count = sum(piece.gaps[0].count for piece in task.pieces)
        self._starts = [self._initial_responses(piece) for piece in task.pieces]
        regressors = [
            self._regressors(piece, structure.first, structure.taps) for piece in task.pieces
        ]
        whitened = [
            self._whitened(i, np.vstack([rows, piece.outputs]))
            for i, (piece, rows) in enumerate(zip(task.pieces, regressors, strict=True))
        ]
        self._rows = [rows for rows, _ in whitened]
        gram = np.asarray(sum(rows @ rows.T for rows in self._rows))
        self.linear = solve_definite(gram[:-1, :-1], gram[:-1, -1])
        mix = np.append(-self.linear, 1.0)
        self.innovations = [mix @ rows for rows in self._rows]
        self.runs = [
            self.linear @ rows + (states @ mix)[: len(starts)] @ starts
            for rows, (_, states), starts in zip(regressors, whitened, self._starts, strict=True)
        ]
        self.loss = float(sum(e @ e for e in self.innovations))
        self.loss = self.loss if math.isfinite(self.loss) else math.inf

    def but(self, **changes: Any) -> "BoxJenkins":
        return BoxJenkins(self.task, self.structure._replace(**changes))

    @property
    def order(self) -> int:
        return len(self.structure.F) - 1 + self.structure.integrating

    @property
    def residuals(self) -> list[Array]:
        return [
            piece.outputs[0] - run for piece, run in zip(self.task.pieces, self.runs, strict=True)
        ]

    @cached_property
    def score(self) -> float:
        s = self.structure
        unknowns = (
            len(self.linear)
            + len(s.F)
            - 1
            + (2 + len(self._starts)) * s.noise.order
            + sum(map(len, self._starts))
        )
        unknowns -= (1 - self._tap_price) * (s.taps - 1).sum()
        return information(self.loss, self.count, unknowns) + self._delay_price(s.first).sum()

    def _delay_price(self, first: Array) -> Array:
        """A dead time is an unknown too, and a long one is the best of many."""
        late = np.maximum(first - 1, 0) * self.task.free_delay
        return (late > 0) + 3 * np.log1p(late)

    @property
    def _tap_price(self) -> float:
        """With several inputs, further taps mostly cancel the poles of the others: half price."""
        return 1.0 if len(self.task.earliest) == 1 else 0.5

    def _filtered(self, rows: Array) -> Array:
        """Return rows / F, from a rest at their first values."""
        F, start = self.structure.F, rows[..., :1]
        return lfilter([1.0], F, rows - start + 1e-100) + start / (F.sum() or 1e-12)

    def _regressors(self, piece: Piece, first: Array, taps: Array, lags: bool = False) -> Array:
        """Return a row for each tap and the offset, as differences: they condition better."""
        most, length = int(taps.max()), piece.length
        late = self._filtered(piece.late(first, most))
        late = np.cumsum(late, axis=1) if self.structure.integrating else late
        rows, places = np.empty((taps.sum() + self.task.offset, length)), np.cumsum(taps) - taps
        for k in range(most):
            rows[(places + k)[taps > k]] = late[taps > k, -length:]
            late = late[:, :-1] if lags else late[:, 1:] - late[:, :-1]
        if self.task.offset:  # an integrator's offset is in its input, and shows as a ramp
            rows[-1] = np.arange(length) if self.structure.integrating else 1.0
        return rows

    def _initial_responses(self, piece: Piece) -> Array:
        s = self.structure
        count = 0 if s.at_rest and piece.stepped else len(s.F) - 1
        rows = np.ones((count + s.integrating, piece.length))
        free = lfilter([1.0], s.F, np.eye(1, piece.length + count)[0] + 1e-100)
        for k in range(count):
            rows[k], free = free[-piece.length :], np.diff(free)
        return rows

    def _whitened(self, index: int, rows: Array, more: Array | None = None) -> tuple[Array, Array]:
        """Return a piece's rows as innovations, less what its initial states explain; and those."""
        noise, gaps, starts = (
            self.structure.noise,
            self.task.pieces[index].gaps[0],
            self._starts[index],
        )
        both = noise.whitened(np.vstack([starts, rows]), gaps)
        starts, rows = np.vstack([both[: len(starts)], noise.transients(gaps)]), both[len(starts) :]
        rows = rows if more is None else np.vstack([rows, more])
        states = solve_definite(starts @ starts.T, starts @ rows.T)
        return rows - states.T @ starts, states

    def _by_denominator(self, output: Array) -> Array:
        """Return the output's derivatives with respect to F, in the basis of differences."""
        count = len(self.structure.F) - 1
        if self.task.offset and not self.structure.integrating:
            output = output - self.linear[-1]
        late = self._filtered(np.append(np.full(count, output[0]), output))[:-1]
        rows = np.empty((count, len(output)))
        for k in range(count):
            rows[k], late = -late[-len(output) :], np.diff(late)
        return rows

    def _nonlinear_rows(self, index: int) -> Array:
        piece, run = self.task.pieces[index], self.runs[index]
        by_noise = self.structure.noise.derivatives(
            piece.outputs[0] - run, self.innovations[index], piece.gaps[0]
        )
        return self._whitened(index, self._by_denominator(run), by_noise)[0]

    @cached_property
    def _normal(self) -> Array:
        """Return the Gram matrix of the derivatives by each unknown, and the innovations."""
        parts = (
            np.vstack([rows[:-1], self._nonlinear_rows(i), self.innovations[i]])
            for i, rows in enumerate(self._rows)
        )
        return np.asarray(sum(rows @ rows.T for rows in parts))

    def _denominator(self, step: Array) -> Array:
        return self.structure.F + np.append(0.0, _as_lags(step))

    def moved(self, damping: float) -> "BoxJenkins":
        """Return the fit after one damped Gauss-Newton step."""
        gram, linear, s = self._normal, len(self.linear), self.structure
        ridge = np.where(np.arange(len(gram) - 1) < linear, 1e-13, damping)
        by_F, by_noise = np.split(
            solve_definite(gram[:-1, :-1], gram[:-1, -1], ridge)[linear:], [len(s.F) - 1]
        )
        return self.but(
            F=within(self._denominator(by_F), self.task.radius), noise=s.noise.moved(by_noise)
        )

    def retapped(self, reach: int, from_readings: bool = False) -> "BoxJenkins":
        """Choose each input's dead time and taps anew, with F linearised about this fit.

        About the readings in place of the fit's own run, this is a Steiglitz-McBride pass.
        """
        s, task, most = self.structure, self.task, self.order + 1
        low = np.maximum(s.first - reach, task.earliest)
        high = np.minimum(s.first + reach, task.latest)
        widths, gram = high - low + most, 0.0
        for i, piece in enumerate(task.pieces):
            about = piece.gaps[0].bridged(piece.outputs[0]) if from_readings else self.runs[i]
            parts = [
                self._regressors(piece, low, widths, True),
                self._by_denominator(about),
                piece.outputs,
            ]
            rows = self._whitened(i, np.vstack(parts))[0]
            gram = gram + rows @ rows.T
        assert isinstance(gram, np.ndarray)
        places, first, taps = np.cumsum(widths) - widths, s.first.copy(), s.taps.copy()

        def chosen(without: int = -1) -> Array:
            spans = (
                at + np.arange(n)
                for j, (at, n) in enumerate(zip(places + first - low, taps, strict=True))
                if j != without
            )
            return np.concatenate([*spans, np.arange(widths.sum(), len(gram) - 1)])

        for j in range(len(first)):
            own, others = np.append(places[j] + np.arange(widths[j]), len(gram) - 1), chosen(j)
            cross = gram[others][:, own]
            left = gram[own][:, own] - cross.T @ solve_definite(gram[others][:, others], cross)
            starts = np.arange(high[j] - low[j] + 1)
            scores = self.count * np.log(
                _left_by_windows(left, starts, most) + 1e-12 * gram[-1, -1]
            )
            scores += (
                self._tap_price * math.log(self.count + 1) * np.arange(most)
                + self._delay_price(low[j] + starts)[:, None]
            )
            start, extra = np.unravel_index(scores.argmin(), scores.shape)
            first[j], taps[j] = low[j] + start, extra + 1
        kept = chosen()
        step = solve_definite(gram[kept][:, kept], gram[kept, -1])[len(kept) - len(s.F) + 1 :]
        return self.but(F=within(self._denominator(step), task.radius), first=first, taps=taps)

    @property
    def numerators(self) -> list[Array]:
        """Each input's taps, from its first lag on."""
        return list(map(_as_lags, np.split(self.linear, np.cumsum(self.structure.taps))[:-1]))

    @property
    def slowest(self) -> float:
        """The largest magnitude of a pole, the integrator's aside."""
        return float(np.abs(roots(self.structure.F)).max(initial=0.0))

    def plant(self, step: Array | None = None) -> Delayed:
        """Return the dynamics after a `step` in the unknowns. The last signal is a constant 1."""
        s, linear = self.structure, len(self.linear)
        step = np.zeros(linear + len(s.F) - 1) if step is None else step
        values, F = self.linear + step[:linear], self._denominator(step[linear:][: len(s.F) - 1])
        *numerators, offset = np.split(values, np.cumsum(s.taps))
        constant = offset.sum()
        if not s.integrating:  # a ramp is the integrator's answer to a constant; an offset is plain
            constant += np.nanmean(np.concatenate(self.residuals)) * self.task.offset
        numerators = [*map(_as_lags, numerators), [constant * F.sum() * s.integrating]]
        found = _realised(F, s.integrating, numerators, [*s.first, 1])
        found.core.D[0, -1] = 0.0 if s.integrating else constant
        return found

    def uncertainty(self) -> tuple[Array, Array, Array]:
        """Return a square root of the unknowns' covariance, the gains, and a root of theirs."""
        s, linear = self.structure, len(self.linear)
        spare = max(self.count - len(self._normal) - sum(map(len, self._starts)), 1)
        root = covariance_root(self._normal[:-1, :-1]) * np.sqrt(self.loss / spare)
        places, total = np.cumsum(s.taps) - s.taps, s.F.sum() or 1e-12
        by_F = root[linear] if len(s.F) > 1 else 0.0 * root[0]
        gains = self.linear[places] / total
        return root, gains, (root[places] - np.outer(gains, by_F)) / total


def _as_lags(differences: Any) -> Array:
    """Return the polynomial Σ d_k (1 - 1/z)^k."""
    polynomial = np.zeros(len(differences))
    for value in differences[::-1]:
        polynomial[1:] -= polynomial[:-1].copy()
        polynomial[0] += value
    return polynomial


def _left_by_windows(gram: Array, starts: Array, most: int) -> Array:
    """Return the last row's square that is left after 1 to `most` rows from each start."""
    rows = np.column_stack([starts[:, None] + np.arange(most), np.full(len(starts), -1)])
    blocks, left = gram[rows[:, :, None], rows[:, None, :]], np.empty((len(starts), most))
    floor = 1e-12 * np.abs(gram.diagonal()[:-1]).max() + 1e-200
    for k in range(most):
        column = blocks[:, :, k] / np.sqrt(np.abs(blocks[:, k, k]) + floor)[:, None]
        blocks = blocks - column[:, :, None] * column[:, None, :]
        left[:, k] = blocks[:, -1, -1]
    return np.abs(left)


def _realised(F: Array, integrating: bool, numerators: list[Any], firsts: list[int]) -> Delayed:
    """Return Σ B_j/F in powers of z - 1, which keeps slow poles apart and an integrator exact."""

    def about_one(polynomial: Any) -> Array:
        shifted = np.array(polynomial, dtype=float)
        for end in range(len(shifted), 1, -1):
            shifted[:end] = np.cumsum(shifted[:end])
        return shifted

    a = np.append(about_one(F), [0.0] * integrating)
    n, columns, taps = len(a) - 1, [], []
    for signal, (b, first) in enumerate(zip(numerators, firsts, strict=True)):
        for start in range(0, len(b), n + 1):
            part, lag = list(b[start : start + n + 1]), first + start
            if lag and len(part) <= n:
                part, lag = [0.0, *part], lag - 1
            columns.append(about_one(part + [0.0] * (n + 1 - len(part))))
            taps.append((signal, lag))
    b, change = np.array(columns).T, np.eye(n, k=1)
    change[:, :1] = -a[1:, None]
    # Each state is scaled by the faster poles' distances from 1, which balances the matrix.
    distances = np.sort(np.abs(roots(F) - 1).clip(1e-6))[::-1]
    sizes = np.cumprod(np.append(1.0, distances))[:n]
    B = (b[1:] - np.outer(a[1:], b[0])) / sizes[:, None]
    core = Dynamics(np.eye(n) + change * sizes / sizes[:, None], B, np.eye(1, n), b[:1].copy())
    return Delayed(core, *np.array(taps).T)
