"""A long ARX model, held to smooth and decaying responses, and then reduced.

The kernel is the tuned-correlated one, and its three numbers maximise the marginal likelihood. So
the record itself sets how much is learned, however few its samples are beside its signals.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._checks import Array
from .._model.dynamics import Dynamics
from .experiments import Piece

_MOST_LAGS, _MOST_REGRESSORS, LARGEST_ORDER = 40, 240, 30
_DECAYS, _OUTPUT_SHARES = (0.3, 0.6, 0.8, 0.92), (0.1, 1.0, 10.0)
_RIDGES = np.geomspace(1e-8, 1e4, 49)


class Regularised:
    """y_t = Σ A_k y_{t-k} + Σ B_k u_{t-lags-k} + offset + e, each output with its own kernel."""

    def __init__(self, pieces: Sequence[Piece], lags: Array, offset: bool, radius: float) -> None:
        self._p, self._q, self._radius = len(pieces[0].outputs), len(lags), radius
        signals, longest = self._p + self._q, max(piece.length for piece in pieces)
        self._depth = depth = max(min(_MOST_LAGS, _MOST_REGRESSORS // signals, longest // 5), 2)
        rows, wanted = (
            np.hstack(parts) for parts in zip(*(self._rows(p, lags) for p in pieces), strict=True)
        )
        self.coefficients, self.roots = np.zeros((self._p, len(rows))), []
        self.offsets = np.zeros(self._p)
        spectra: dict[bytes, list[tuple[Array, Array]]] = {}
        for i, y in enumerate(wanted):
            seen = np.isfinite(y)
            X, y = rows[:, seen], y[seen]
            means, mean = X.mean(axis=1) * offset, y.mean() * offset
            X, y = X - means[:, None], y - mean
            if seen.tobytes() not in spectra:
                gram = X @ X.T
                spectra[seen.tobytes()] = [
                    self._spectrum(gram, d, s, depth) for d in _DECAYS for s in _OUTPUT_SHARES
                ]
            self.coefficients[i], root = _most_likely(spectra[seen.tobytes()], X @ y, y)
            self.offsets[i] = mean - self.coefficients[i] @ means
            self.roots.append(root)

    def _rows(self, piece: Piece, lags: Array) -> tuple[Array, Array]:
        depth, length = self._depth, piece.length
        y = np.array(
            [gaps.bridged(row) for gaps, row in zip(piece.gaps, piece.outputs, strict=True)]
        )
        signals = np.vstack(
            [np.pad(y, ((0, 0), (depth, 0)), mode="edge")[:, :-1], piece.late(lags, depth - 1)]
        )
        late = np.lib.stride_tricks.sliding_window_view(signals, length, axis=1)[:, ::-1]
        start = 1 if piece.stepped else min(depth, max(length // 10, 1))
        return late.reshape(-1, length)[:, start:], piece.outputs[:, start:]

    def _spectrum(self, gram: Array, decay: float, share: float, depth: int) -> tuple[Array, Array]:
        """Return the regressors' strengths under a kernel, and each direction's coefficients."""
        steps = np.sqrt(decay ** np.arange(depth) * np.append(np.full(depth - 1, 1 - decay), 1))
        sizes = np.sqrt(np.repeat([share, 1.0], [self._p, self._q]))
        root = np.kron(np.diag(sizes), np.triu(np.ones((depth, depth))) * steps)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        return np.maximum(values, 0.0), root @ vectors

    def dynamics(self, coefficients: Array) -> Dynamics:
        """Return the model in observer form. Its last input is the constant 1."""
        p, depth = self._p, self._depth
        parts = coefficients.reshape(p, -1, depth).transpose(2, 0, 1)
        own, B = parts[:, :, :p].copy(), np.pad(parts[:, :, p:], ((0, 1), (0, 0), (0, 1)))
        B[0, :, -1] = self.offsets
        A = np.eye(p * depth, k=p)
        A[:, :p] = own.reshape(-1, p)
        if (radius := np.abs(np.linalg.eigvals(A)).max()) > self._radius:
            own *= ((self._radius / radius) ** np.arange(1, depth + 1))[:, None, None]
            A[:, :p] = own.reshape(-1, p)
        return Dynamics(A, (B[1:] + own @ B[0]).reshape(p * depth, -1), np.eye(p, p * depth), B[0])

    def draw(self, normal: Sequence[Array]) -> Array:
        return self.coefficients + [root @ x for root, x in zip(self.roots, normal, strict=True)]

    def gain_std(self) -> Array:
        p, depth = self._p, self._depth
        sums = self.coefficients.reshape(p, -1, depth).sum(axis=2)
        through = np.linalg.pinv(np.eye(p) - sums[:, :p])
        signals = np.vstack([through @ sums[:, p:], np.eye(self._q)])
        own = [
            np.sum((signals.T @ root.reshape(len(signals), depth, -1).sum(axis=1)) ** 2, axis=1)
            for root in self.roots
        ]
        return np.sqrt(through**2 @ own)


def _most_likely(spectra: list[tuple[Array, Array]], cross: Array, y: Array) -> tuple[Array, Array]:
    """Return the posterior mean under the likeliest kernel and ridge, and its covariance's root."""
    found = []
    for values, basis in spectra:
        along, damped = basis.T @ cross, values + _RIDGES[:, None]
        left = np.maximum(y @ y - (along**2 / damped).sum(axis=1), 1e-12 * (y @ y) + 1e-200)
        misfit = len(y) * np.log(left) + np.log(damped / _RIDGES[:, None]).sum(axis=1)
        k = misfit.argmin()
        found.append((misfit[k], basis @ (along / damped[k]), basis, left[k] / len(y) / damped[k]))
    _, mean, basis, variances = min(found, key=lambda one: one[0])
    return mean, basis * np.sqrt(variances)


def truncated(dynamics: Dynamics, order: int | None, tolerance: float) -> Dynamics:
    """Return stable dynamics with `order` balanced states, or those above the tolerance."""
    A, B, C, D = dynamics

    def root(A: Array, B: Array) -> Array:
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(A, B @ B.T, "bilinear"))
        return vectors * np.sqrt(np.maximum(values, 0.0))

    reach, sight = root(A, B), root(A.T, C.T)
    left, sizes, right = np.linalg.svd(sight.T @ reach)
    kept = order or int(np.clip((sizes > tolerance * min(sizes[0], 1.0)).sum(), 1, LARGEST_ORDER))
    weights = 1 / np.sqrt(sizes[:kept] + 1e-14 * sizes[0] + 1e-200)
    into, out = (left[:, :kept] * weights).T @ sight.T, reach @ right[:kept].T * weights
    small = Dynamics(into @ A @ out, into @ B, C @ out, D)
    # The steady-state gain is kept, by the least change of B that does so.
    reached = small.C @ np.linalg.inv(np.eye(kept) - small.A)
    change = np.linalg.lstsq(reached, dynamics.rest()[1] - small.rest()[1], rcond=1e-2)[0]
    return small._replace(B=small.B + change)
