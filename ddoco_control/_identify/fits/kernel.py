"""A long ARX model, held to smooth and decaying responses, and then reduced.

The kernel is the tuned-correlated one, and its three numbers maximise the marginal likelihood. So
the record itself sets how much is learned, however few its samples are beside its signals.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import slycot

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import Dynamics, spectral_radius
from .criterion import LEAST_VARIANCE, Criterion
from .pieces import Piece
from .scoring import Errors, Evidence

_MOST_LAGS = 40
_MOST_REGRESSORS = 240
_LARGEST_ORDER = 30
_TRUNCATION = 0.003  # a balanced state this weak, beside the strongest, is dropped
_DECAYS = (0.1, 0.3, 0.6, 0.8, 0.92)
_OUTPUT_SHARES = (0.01, 0.1, 1.0, 10.0)  # the outputs' coefficients' variance, beside the inputs'
_RIDGES = np.geomspace(1e-8, 1e4, 49)
_KERNEL_UNKNOWNS = 3


class _Spectrum(NamedTuple):
    """The regressors' strengths under one kernel, and each direction's coefficients."""

    strengths: Array
    basis: Array


class _Posterior(NamedTuple):
    mean: Array
    root: Array  # of the covariance
    square: float  # of the errors, with the prior's share
    complexity: float  # the log determinant by which the data narrow the prior


class KernelFit:
    """y_t = Σ A_k y_{t-k} + Σ B_k u_{t-lags-k} + offset + e, each output with its own kernel."""

    def __init__(self, pieces: Sequence[Piece], lags: Array, offset: bool) -> None:
        self._lags = lags
        self._offset = offset
        self._p = len(pieces[0].outputs)
        self._q = len(lags)
        self._radius = float(np.exp(-1 / sum(piece.length for piece in pieces)))
        longest = max(piece.length for piece in pieces)
        affordable = _MOST_REGRESSORS // (self._p + self._q)
        self._depth = max(min(_MOST_LAGS, affordable, longest // 5), 2)
        regressors, readings = zip(*map(self._rows, pieces), strict=True)
        self._solve(np.hstack(regressors), np.hstack(readings))

    def _rows(self, piece: Piece) -> tuple[Array, Array]:
        """Return the regressors and the readings, but for the first few, whose past is unknown."""
        depth = self._depth
        y = [gaps.bridged(row) for gaps, row in zip(piece.gaps, piece.outputs, strict=True)]
        past = np.pad(y, ((0, 0), (depth, 0)), mode="edge")[:, :-1]
        signals = np.vstack([past, piece.late(self._lags, depth - 1)])
        late = np.lib.stride_tricks.sliding_window_view(signals, piece.length, axis=1)[:, ::-1]
        start = min(depth // 2, max(piece.length // 30, 1))
        return late.reshape(-1, piece.length)[:, start:], piece.outputs[:, start:]

    def _solve(self, regressors: Array, readings: Array) -> None:
        self._posteriors = []
        self._counts = np.isfinite(readings).sum(axis=1)
        self._offsets = np.zeros(self._p)
        spectra: dict[bytes, list[_Spectrum]] = {}  # outputs with the same gaps share theirs
        for i, row in enumerate(readings):
            seen = np.isfinite(row)
            count = max(seen.sum(), 1)
            means = regressors[:, seen].sum(axis=1) / count * self._offset
            mean = row[seen].sum() / count * self._offset
            X = regressors[:, seen] - means[:, None]
            y = row[seen] - mean
            if seen.tobytes() not in spectra:
                spectra[seen.tobytes()] = self._spectra(X @ X.T)
            self._posteriors.append(_most_likely(spectra[seen.tobytes()], X @ y, y))
            self._offsets[i] = mean - self._posteriors[i].mean @ means
        self.coefficients = np.array([posterior.mean for posterior in self._posteriors])
        self.roots = [posterior.root for posterior in self._posteriors]

    def _spectra(self, gram: Array) -> list[_Spectrum]:
        depth = self._depth
        spectra = []
        for decay in _DECAYS:
            steps = decay ** np.arange(depth) * np.append(np.full(depth - 1, 1 - decay), 1)
            of_one_signal = np.triu(np.ones((depth, depth))) * np.sqrt(steps)
            for share in _OUTPUT_SHARES:
                sizes = np.sqrt(np.repeat([share, 1.0], [self._p, self._q]))
                root = np.kron(np.diag(sizes), of_one_signal)
                strengths, vectors = np.linalg.eigh(root.T @ gram @ root)
                spectra.append(_Spectrum(np.maximum(strengths, 0.0), root @ vectors))
        return spectra

    def evidence(
        self, criteria: Sequence[Criterion], plant: Dynamics, residuals: Array
    ) -> Evidence:
        """Its complexity is that of the marginal likelihood, which a count only approximates."""
        errors = []
        complexity = 0.0
        for i, (criterion, posterior) in enumerate(zip(criteria, self._posteriors, strict=True)):
            errors.append(Errors(criterion, posterior.square, self._counts[i], 0, [residuals[i]]))
            complexity += posterior.complexity + criterion.price(_KERNEL_UNKNOWNS + self._offset)
        return Evidence(
            errors,
            np.linalg.eigvals(plant.A),
            np.maximum(self._lags - 1, 0),
            lambda: plant,
            extrapolated=len(plant.A) * (self._q + self._p),
            complexity=complexity,
        )

    def _dynamics(self, coefficients: Array) -> Dynamics:
        """Return the model in observer form, made stable. Its last input is the constant 1."""
        p = self._p
        depth = self._depth
        parts = coefficients.reshape(p, -1, depth).transpose(2, 0, 1)
        own = parts[:, :, :p].copy()
        B = np.pad(parts[:, :, p:], ((0, 1), (0, 0), (0, 1)))
        B[0, :, -1] = self._offsets
        # A sample of each lag goes into the dynamics, which then have no feedthrough.
        late = np.append(self._lags > 0, False)
        B[:, :, late] = np.roll(B[:, :, late], 1, axis=0)
        A = np.eye(p * depth, k=p)
        A[:, :p] = own.reshape(-1, p)
        if (radius := spectral_radius(A)) > self._radius:
            own *= ((self._radius / radius) ** np.arange(1, depth + 1))[:, None, None]
            A[:, :p] = own.reshape(-1, p)
        return Dynamics(A, (B[1:] + own @ B[0]).reshape(p * depth, -1), np.eye(p, p * depth), B[0])

    def plant(self, coefficients: Array, order: int | None) -> Delayed:
        whole = self._dynamics(coefficients)
        A, B, C, D = truncated(whole._replace(B=whole.B[:, :-1], D=whole.D[:, :-1]), order)
        offsets = whole.rest()[1][:, -1]
        affine = Dynamics(A, np.pad(B, ((0, 0), (0, 1))), C, np.column_stack([D, offsets]))
        return Delayed.of(affine, np.append(np.maximum(self._lags - 1, 0), 0))

    def draw(self, normal: Sequence[Array]) -> Array:
        return self.coefficients + [root @ x for root, x in zip(self.roots, normal, strict=True)]

    def gain_std(self) -> Array:
        p = self._p
        sums = self.coefficients.reshape(p, -1, self._depth).sum(axis=2)
        through = np.linalg.pinv(np.eye(p) - sums[:, :p])
        at_rest = np.vstack([through @ sums[:, p:], np.eye(self._q)])  # each signal, for each input
        summed = (root.reshape(len(at_rest), self._depth, -1).sum(axis=1) for root in self.roots)
        variances = [np.sum((at_rest.T @ root) ** 2, axis=1) for root in summed]
        return np.sqrt(through**2 @ variances)


def _most_likely(spectra: list[_Spectrum], cross: Array, y: Array) -> _Posterior:
    """Return the posterior under the likeliest kernel and ridge."""
    count = max(len(y), 1)
    found = []
    for strengths, basis in spectra:
        along = basis.T @ cross
        damped = strengths + _RIDGES[:, None]
        squares = np.maximum(y @ y - (along**2 / damped).sum(axis=1), LEAST_VARIANCE * count)
        complexities = np.log(damped / _RIDGES[:, None]).sum(axis=1)
        misfits = count * np.log(squares) + complexities
        k = misfits.argmin()
        root = basis * np.sqrt(squares[k] / count / damped[k])
        posterior = _Posterior(basis @ (along / damped[k]), root, squares[k], complexities[k])
        found.append((misfits[k], posterior))
    return min(found, key=lambda pair: pair[0])[1]


def truncated(dynamics: Dynamics, order: int | None) -> Dynamics:
    """Return stable dynamics with `order` balanced states, or with those that matter."""
    A, B, C, D = dynamics
    sizes = len(A), B.shape[1], len(C)
    # `control.balred` would balance a discrete system as a continuous one.
    strengths = slycot.ab09ad("D", "B", "N", *sizes, A.copy(), B.copy(), C.copy())[-1]
    matter = (strengths > _TRUNCATION * min(strengths[0], 1.0)).sum()
    wanted = min(order or int(np.clip(matter, 1, _LARGEST_ORDER)), len(A))
    with warnings.catch_warnings():  # that the minimal order is lower
        warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
        kept, A, B, C, _ = slycot.ab09ad(
            "D", "B", "N", *sizes, A.copy(), B.copy(), C.copy(), wanted
        )
    spare = (0, wanted - kept)
    small = Dynamics(np.pad(A, spare), np.pad(B, (spare, (0, 0))), np.pad(C, ((0, 0), spare)), D)
    # The steady-state gain is kept by the least change of B, unless that would be another plant.
    reached = small.C @ np.linalg.inv(np.eye(wanted) - small.A)
    change = np.linalg.lstsq(reached, dynamics.rest()[1] - small.rest()[1], rcond=1e-2)[0]
    is_slight = np.linalg.norm(change) < np.linalg.norm(small.B)
    return small._replace(B=small.B + change * is_slight)
