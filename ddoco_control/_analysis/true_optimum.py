"""The best steady state of the simulated plant itself, against which regret is counted."""

from typing import Any

import control
import numpy as np
from scipy.optimize import approx_fprime

from .._base.checks import Array
from .._costs.general import Cost
from .._data.systems import is_continuous
from .._design.limits import LimitTable, under_loads
from .._model.dynamics import Dynamics
from .._model.steady import steady_states
from .._step.target.optimiser import TargetOptimiser


class TrueOptimum:
    """Linearises the plant at a steady state and optimises there, until that no longer moves."""

    def __init__(
        self,
        plant: Any,
        origin: Array,
        scale: Array,
        m: int,
        table: LimitTable,
    ) -> None:
        self._plant = plant
        self._origin = origin
        self._scale = scale
        self._m = m
        self.table = table
        self._linear = isinstance(plant, control.StateSpace)
        if self._linear:
            self._linearise(Dynamics(plant.A, plant.B, plant.C, plant.D))
        self._last: tuple[Cost, bytes, Array] | None = None

    def __call__(self, cost: Cost, time: float, x: Array, u: Array, load: Array) -> Array:
        """Return the optimal z; the plant's present `x` and `u` are the first guess."""
        if self._last is None or self._last[0] is not cost or self._last[1] != load.tobytes():
            if self._linear:
                x = np.zeros_like(x)
                u = self._origin[: self._m]
            self._last = cost, load.tobytes(), self._search(cost, time, x, u, load)
        return self._last[2]

    def _linearise(self, dynamics: Dynamics) -> None:
        A = dynamics.A
        B = dynamics.B[:, : self._m]
        m = self._m
        self._dynamics = dynamics
        inputs, outputs = np.split(self._scale, [m])
        scaled = Dynamics(A, B, dynamics.C, dynamics.D[:, :m]).in_units(1 / inputs, 1 / outputs)
        self._states, signals = steady_states(scaled, m)
        basis = self._scale[:, None] * signals
        _, bounds, sums, ranks, _ = self.table
        self._optimiser = TargetOptimiser(
            basis, self._scale, None, bounds, 0.0, ranks=ranks, sums=sums
        )
        # The input moves to reach a rest only where the state alone cannot.
        self._to_rest = -np.linalg.pinv(np.hstack([A - np.eye(len(A)), B * dynamics.integrates]))

    def _equations(self, time: float, x: Array, inputs: Array) -> Array:
        """Return the state's change, which is zero at rest, and the outputs."""
        plant = self._plant
        change = np.ravel(plant.dynamics(time, x, inputs)) - (0 if is_continuous(plant) else x)
        return np.append(change, plant.output(time, x, inputs))

    def _search(self, cost: Cost, time: float, x: Array, u: Array, load: Array) -> Array:
        n = len(x)
        m = self._m
        cost, bounds = under_loads(cost, self.table, load)
        for _ in range(50):
            here = self._equations(time, x, np.append(u, load))
            if not self._linear:
                self._linearise(self._differences(time, x, u, load))
            _, _, C, D = self._dynamics
            rest = self._to_rest @ here[:n]
            point = np.append(u + rest[n:], here[n:] + C @ rest[:n] + D[:, :m] @ rest[n:])
            move = self._optimiser.optimum(point, cost, bounds)
            z = point + self._optimiser.basis @ move
            step = rest[:n] + self._states @ move
            settled = np.abs((z - np.append(u, here[n:])) / self._scale).max() < 1e-7
            if self._linear or settled:
                return z
            share = 1.0
            with np.errstate(all="ignore"):  # stay where the plant's equations are defined
                while (
                    share > 1e-3
                    and not np.isfinite(
                        self._equations(
                            time, x + 1.1 * share * step, np.append(u + share * (z[:m] - u), load)
                        )
                    ).all()
                ):
                    share /= 2
            x = x + share * step
            u = u + share * (z[:m] - u)
        raise ValueError("the search along the plant's steady states did not settle")

    def _differences(self, time: float, x: Array, u: Array, load: Array) -> Dynamics:
        n = len(x)
        point = np.append(x, u)
        steps = 1e-6 * np.append(1 + np.abs(x), self._scale[: self._m])

        def equations(at: Array) -> Array:
            return self._equations(time, at[:n], np.append(at[n:], load))

        # `control.linearize` takes one step for all signals, and only forward.
        slopes = np.mean([approx_fprime(point, equations, h) for h in (steps, -steps)], axis=0)
        return Dynamics(slopes[:n, :n] + np.eye(n), slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
