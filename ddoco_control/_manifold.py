"""The steady states of a plant, as a record shows them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import linprog

from ._checks import Array, quoted, sample
from ._core.descent import Descent
from ._core.limits import Bounds, Limits, bounds_of
from ._core.qp import SolverFailure
from ._costs.general import Cost
from ._data.record import Record
from ._identify.dynamics import Model


class SteadyState(NamedTuple):
    """Inputs, and the outputs at which they hold the plant."""

    inputs: Array
    outputs: Array


class SteadyStateManifold:
    """All steady states of a plant: Lemma 1 of the paper. Get it from `Behavior.manifold`.

    Where the record has measured disturbances, they are held at `operating_disturbance` unless
    another value is given.
    """

    def __init__(self, model: Model, gain_std: Array, record: Record) -> None:
        self._record, self._gain_std = record, gain_std
        m, q = len(record.inputs), model.dynamics.B.shape[1]
        own = np.r_[:m, q : len(model.centre)]
        self._m, self._origin, self._scale = m, model.centre[own], model.scale[own]
        self._load = model.centre[m:q]
        self._relation = relation = model.relation[:, own]
        self._integrating = (
            np.linalg.svd(relation[:, m:], compute_uv=False)[-1] < 1e-10 * np.abs(relation).max()
        )
        per_load = -model.relation[:, m:q] / model.scale[m:q]
        if self._integrating:
            basis, shift = null_space(relation), np.linalg.pinv(relation) @ per_load
        else:
            gains = np.linalg.solve(relation[:, m:], np.hstack([-relation[:, :m], per_load]))
            basis, shift = np.hsplit(np.vstack([np.eye(m, q), gains]), [m])
        self._basis, self._shift = self._scale[:, None] * basis, self._scale[:, None] * shift

    @property
    def matrix(self) -> Array:
        """Lemma 1's ``S`` with orthonormal rows: ``S (z - operating point) = 0`` at rest."""
        return np.linalg.qr(self._basis, mode="complete")[0][:, self._m :].T

    @property
    def gain(self) -> Array:
        """The steady-state gain, (outputs, inputs)."""
        if self._integrating:
            raise ValueError("The plant is integrating, so its gain is infinite. Use `.matrix`.")
        return self._basis[self._m :] / self._scale[: self._m]

    @property
    def gain_std(self) -> Array:
        """The standard deviation of each entry of `gain`; zero for an exact record."""
        return self._gain_std[:, : self._m].copy()

    @property
    def disturbance_gain(self) -> Array:
        """The steady-state gain of the measured disturbances, (outputs, disturbances)."""
        return self._shift[self._m :].copy()

    @property
    def disturbance_gain_std(self) -> Array:
        """The standard deviation of each entry of `disturbance_gain`."""
        return self._gain_std[:, self._m :].copy()

    @property
    def operating_point(self) -> SteadyState:
        """The steady state from which deviations count."""
        return self._split(self._origin.copy())

    @property
    def operating_disturbance(self) -> Array:
        """The measured disturbances at the operating point."""
        return self._load.copy()

    def project(self, u: ArrayLike, y: ArrayLike) -> SteadyState:
        """Return the steady state nearest to inputs `u` and outputs `y`, in your units."""
        record = self._record
        z = np.append(sample(u, record.input_labels, "u"), sample(y, record.output_labels, "y"))
        along = np.linalg.qr(self._basis)[0]
        return self._split(self._origin + along @ (along.T @ (z - self._origin)))

    def optimum(
        self, cost: Cost, *, limits: Limits | None = None, disturbance: ArrayLike | None = None
    ) -> SteadyState:
        """Return the steady state of least cost.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost or your own
            If many steady states share the least cost, one near the operating point is chosen.
        limits : Limits, optional
            Limits on inputs and outputs.
        disturbance : array_like, optional
            The measured disturbances.

        Returns
        -------
        SteadyState
        """
        record, anchor = self._record, self._origin
        if disturbance is not None:
            load = sample(disturbance, record.disturbance_labels, "disturbance")
            anchor = anchor + self._shift @ (load - self._load)
        bounds = bounds_of(limits, record.input_labels, record.output_labels)
        self._check_reach(bounds, anchor if disturbance is not None else None)
        try:
            move = Descent(self._basis, self._scale, None, bounds, margin=0.0).optimum(anchor, cost)
        except SolverFailure as failure:
            raise ValueError(
                f"No optimum: {failure}. Check the cost's and limits' sizes."
            ) from None
        return self._split(anchor + self._basis @ move)

    def _check_reach(self, bounds: Bounds | None, anchor: Array | None = None) -> None:
        """Refuse limits that leave no steady state, naming the outputs that cannot comply."""
        m, p = self._m, len(self._origin) - self._m
        if bounds is None or not bounds.finite[m:].any():
            return
        anchor = self._origin if anchor is None else anchor
        basis, yielding = self._basis / self._scale[:, None], np.eye(m + p)[:, m:]
        rows = np.block([[basis, -yielding], [-basis, -yielding]])
        room = np.append(bounds.high - anchor, anchor - bounds.low) / np.tile(self._scale, 2)
        finite = np.isfinite(room)
        free: Any = [(None, None)] * m + [(0, None)] * p
        least = linprog(np.r_[np.zeros(m), np.ones(p)], rows[finite], room[finite], bounds=free)
        excess = least.x[m:] if least.success else bounds.finite[m:]
        if names := [
            n for n, e in zip(self._record.output_labels, excess, strict=True) if e > 1e-7
        ]:
            raise ValueError(
                f"The limits leave no steady state: output {quoted(names)} cannot rest within its "
                "limits while the other signals keep theirs. Widen the limits."
            )

    def _split(self, z: Array) -> SteadyState:
        return SteadyState(z[: self._m], z[self._m :])

    def __repr__(self) -> str:
        return f"<SteadyStateManifold: {self._record.input_labels} to {self._record.output_labels}>"
