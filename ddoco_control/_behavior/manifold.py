"""The steady states of a plant, as a record shows them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, sample
from .._costs.bill import billed
from .._costs.general import Cost
from .._data.record import Record
from .._design.constraints import check_straight
from .._design.limits import Limits, check_reach, limits_of, table_of, under_loads
from .._model.curves import STRAIGHT
from .._model.model import Model
from .._numerics.qp import SolverFailure
from .._step.target.optimiser import TargetOptimiser


class SteadyState(NamedTuple):
    """Inputs, and the outputs at which they hold the plant."""

    inputs: Array
    outputs: Array


class SteadyStateManifold:
    """All steady states of a plant: Lemma 1 of the paper. Get it from `Behavior.manifold`.

    Where the record has measured disturbances, they are held at `operating_disturbance` unless
    another value is given. With curves, `gain` and `matrix` hold at the operating point.
    """

    _curves = STRAIGHT  # released pickles have none

    def __init__(self, model: Model, gain_std: Array, record: Record) -> None:
        self._record = record
        self._gain_std = gain_std
        # Released pickles hold these attributes, so their names stay.
        m = model.m
        q = model.q
        signals = model.scale[model.z, None] * model.steady.signals
        self._m = m
        self._curves = model.curves.of(model.z)
        self._origin = model.centre[model.z]
        self._scale = model.scale[model.z]
        self._load = model.centre[m:q]
        self._integrating = model.integrates
        self._basis = signals[:, :m]
        self._shift = signals[:, m:] / model.scale[m:q]

    @property
    def matrix(self) -> Array:
        """Lemma 1's ``S`` with orthonormal rows: ``S (z - operating point) = 0`` at rest."""
        return np.linalg.qr(self._basis, mode="complete")[0][:, self._m :].T

    @property
    def basis(self) -> Array:
        """Orthonormal columns along the steady states, (inputs + outputs, inputs)."""
        return np.linalg.qr(self._basis)[0]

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
        along = self.basis
        change = self._curves.linearised(z) - self._origin
        return self._split(self._curves.in_user_units(self._origin + along @ (along.T @ change)))

    def optimum(
        self, cost: Cost, *, limits: Limits | None = None, disturbance: ArrayLike | None = None
    ) -> SteadyState:
        """Return the steady state of least cost.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost, Tariff or your own
            If many steady states share the least cost, one near the operating point is chosen.
        limits : Limits, optional
            Limits on inputs, outputs and sums. With ranks, they may conflict.
        disturbance : array_like, optional
            The measured disturbances.

        Returns
        -------
        SteadyState
        """
        record = self._record
        point = self._origin
        load = self._load
        if disturbance is not None:
            load = sample(disturbance, record.disturbance_labels, "disturbance")
            point = point + self._shift @ (load - self._load)
        table = table_of(limits_of(limits, record), record)
        check_straight(table.sums, self._curves)
        check_reach(table, self._curves, point, self._basis, self._scale, load)
        cost, bounds = under_loads(billed(cost, record, table.sums), table, load)
        bounds = bounds.linearised(self._curves)
        optimiser = TargetOptimiser(
            self._basis, self._scale, None, bounds, 0.0, self._curves, table.ranks, table.sums
        )
        try:
            move = optimiser.optimum(point, cost, bounds)
        except SolverFailure as failure:
            raise ValueError(
                f"No optimum: {failure}. Check the cost's and limits' sizes."
            ) from None
        return self._split(self._curves.in_user_units(point + self._basis @ move))

    def _split(self, z: Array) -> SteadyState:
        return SteadyState(z[: self._m], z[self._m :])

    def __repr__(self) -> str:
        return f"<SteadyStateManifold: {self._record.input_labels} to {self._record.output_labels}>"
