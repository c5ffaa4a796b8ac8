"""A plant's dynamics with its units and its operating point, and how they vary with a signal."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .curves import STRAIGHT, Curves
from .delays import Delayed
from .dynamics import Dynamics, integrators, observability
from .steady import SteadyStates, steady_states

MOST_POINTS = 5  # at which a plant is linearised


@dataclass(frozen=True, eq=False)
class Model:
    """x⁺ = A x + B (u, d), y = C x + D (u, d), on signals less `centre` and over `scale`.

    Signals come in the order inputs u, measured disturbances d, outputs y. One with a curve is
    linearised first; at the operating point that changes neither its value nor its slope.
    """

    plant: Delayed
    centre: Array  # a steady state, in the user's units
    scale: Array  # each signal's standard deviation in the record
    m: int  # the number of inputs
    curves: Curves = STRAIGHT

    @cached_property
    def dynamics(self) -> Dynamics:
        """With a state for each sample of dead time."""
        return self.plant.expanded()

    @property
    def order(self) -> int:
        return len(self.plant.core.A)

    @cached_property
    def integrates(self) -> bool:
        return self.plant.core.integrates

    @cached_property
    def integrators(self) -> Array:
        return integrators(self.plant.core)

    @property
    def integrating(self) -> Array:
        return self.integrators > 0

    @property
    def q(self) -> int:
        """The number of inputs and measured disturbances."""
        return len(self.centre) - self.p

    @property
    def p(self) -> int:
        return len(self.plant.core.C)

    @property
    def z(self) -> Array:
        """Where the paper's z = (u, y) lies among the signals."""
        return np.r_[: self.m, self.q : self.q + self.p]

    @property
    def gain_units(self) -> Array:
        """What turns a scaled gain into the user's units."""
        return self.scale[self.q :, None] / self.scale[: self.q]

    @cached_property
    def steady(self) -> SteadyStates:
        return steady_states(self.dynamics, self.m)

    @cached_property
    def lag(self) -> int:
        """How many samples fix the state: the observability index."""
        A, _, C, _ = self.dynamics
        powers = observability(A, C, len(A))
        for lag in range(-(-len(A) // len(C)), len(A)):
            seen = powers[:lag].reshape(-1, len(A))
            if np.linalg.matrix_rank(seen, 1e-9 * np.abs(powers).max()) == len(A):
                return lag
        return len(A)

    def scaled(self, signals: Array) -> Array:
        return (self.curves.linearised(signals) - self.centre[:, None]) / self.scale[:, None]

    def readings(self, scaled: Array) -> Array:
        """Return scaled outputs, (output, time), in the user's units."""
        outputs = slice(self.q, None)
        straight = self.centre[outputs, None] + self.scale[outputs, None] * scaled
        return self.curves.of(outputs).in_user_units(straight)

    def next_state(self, _time: float, x: Array, given: Array, _parameters: object) -> Array:
        """With `outputs`, the plant in the user's units, as python-control takes it."""
        return self.dynamics.A @ x + self.dynamics.B @ self._drive(given)

    def outputs(self, _time: float, x: Array, given: Array, _parameters: object) -> Array:
        scaled = self.dynamics.C @ x + self.dynamics.D @ self._drive(given)
        return self.readings(scaled[:, None])[:, 0]

    def _drive(self, given: Array) -> Array:
        return (self.curves.linearised(given) - self.centre[: self.q]) / self.scale[: self.q]

    def unscaled_dynamics(self) -> Dynamics:
        """Return the dynamics of deviations in the user's units."""
        return self.dynamics.in_units(self.scale[: self.q], self.scale[self.q :])

    def scaled_dynamics(self, dynamics: Dynamics) -> Dynamics:
        """Return another plant's dynamics on this model's scaled signals."""
        return dynamics.in_units(1 / self.scale[: self.q], 1 / self.scale[self.q :])


class LocalPlant(NamedTuple):
    """On the scaled signals of the model that is fitted to the whole record."""

    point: Array  # a steady state, (inputs, disturbances, outputs)
    plant: Delayed
    draws: list[Delayed]  # within its uncertainty, and a little way to either side

    def model(self, whole: Model) -> Model:
        """Return the plant about its own point, where its curves are then tangent."""
        centre = whole.curves.in_user_units(whole.centre + whole.scale * self.point)
        each = [curve and curve.tangent_at(centre[i]) for i, curve in enumerate(whole.curves.each)]
        scale = whole.scale / whole.curves.slopes(centre)
        return Model(self.plant, centre, scale, whole.m, Curves(each))


class Variation(NamedTuple):
    signal: int  # among (inputs, disturbances, outputs)
    plants: list[LocalPlant]  # as that signal rises through its logged range
