"""The form of a state-space model of all outputs: its matrices, its integrators and its noise."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from .noise import Noise, polynomials_of
from .predictor import NoisyPlant

_QUIETEST = -14.0  # the log of a noise's size
_LOUDEST = 5.0
_LONGEST_STEP = 1.5  # in a log or an angle, over which the innovations are far from linear
_LARGEST_ANGLE = 6.0
_MARGIN = 1e-4  # of a pole from the unit circle, on the side where it is stated to be
_ROUNDING = 1e-9  # of a sensor's variance, on each state, so that the predictor corrects them all


class Upsets(NamedTuple):
    """What moves the outputs unseen. Sizes are logs of standard deviations."""

    at_inputs: float  # white noise
    load: tuple[float, ...]  # drifting at the inputs: one size or each one's, and an angle; or none
    sensors: Array  # the innovation of each output's own noise
    noises: tuple[Noise, ...]  # and its colour

    @property
    def vector(self) -> Array:
        angles = [noise.angles for noise in self.noises]
        return np.concatenate([[self.at_inputs], self.load, self.sensors, *angles])

    def moved(self, step: Array) -> "Upsets":
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        ends = np.cumsum([1, len(self.load), len(self.sensors)])
        (at_inputs,), load, sensors, angles = np.split(self.vector + step, ends)
        load = np.append(load[:-1].clip(_QUIETEST, _LOUDEST), load[-1:].clip(0.0, _LARGEST_ANGLE))
        ends = np.cumsum([len(noise.angles) for noise in self.noises])
        noises = map(Noise, np.split(angles.clip(-_LARGEST_ANGLE, _LARGEST_ANGLE), ends[:-1]))
        at_inputs = np.clip(at_inputs, _QUIETEST, _LOUDEST)
        return Upsets(at_inputs, tuple(load), sensors.clip(_QUIETEST, _LOUDEST), tuple(noises))


class Integrators(NamedTuple):
    """The last states of a model, whose poles stay at 1.

    The `first` sum the other states and the inputs, and the `second` sum the first in turn.
    """

    first: int
    second: int
    shown: tuple[int, ...]  # how many in a row each output has

    @property
    def total(self) -> int:
        return self.first + self.second


class StateForm(NamedTuple):
    plant: Dynamics  # its last input is the constant 1
    lags: Array  # of each other input
    feedthrough: bool
    integrators: Integrators
    upsets: Upsets

    @property
    def order(self) -> int:
        return len(self.plant.A)

    @property
    def free_poles(self) -> Array:
        free = self.order - self.integrators.total
        return np.linalg.eigvals(self.plant.A[:free, :free])

    @property
    def matrix(self) -> Array:
        """[[A, B], [C, D]], whose entries are the plant's unknowns."""
        A, B, C, D = self.plant
        return np.vstack([np.hstack([A, B]), np.hstack([C, D])])

    def moved(self, of_plant: Array, of_upsets: Array) -> "StateForm":
        plant = parts_of(self.matrix + of_plant, self.order)
        return self._replace(plant=plant, upsets=self.upsets.moved(of_upsets))

    def kept_to(self, unstable: bool | None, gains: Array) -> "StateForm":
        """Return the nearest form that has the stated stability, and gains within their bounds."""
        form = self
        if unstable is not None:
            radius = np.abs(self.free_poles).max(initial=_MARGIN)
            allowed = max(radius, 1 + _MARGIN) if unstable else min(radius, 1 - _MARGIN)
            free = slice(self.order - self.integrators.total)
            A = self.plant.A.copy()
            A[free, free] *= allowed / radius
            form = self._replace(plant=self.plant._replace(A=A))
        if np.isinf(gains).all() or self.integrators.total:
            return form
        return form._replace(plant=_with_gains(form.plant, gains))


def _with_gains(plant: Dynamics, bounds: Array) -> Dynamics:
    """Bring the gains within their bounds by the least change of B."""
    A, B, C, D = plant
    reached = C @ np.linalg.pinv(np.eye(len(A)) - A, 1e-15)
    B = B.copy()
    for j, (low, high) in enumerate(bounds.transpose(2, 0, 1)):
        stated = np.isfinite(low) | np.isfinite(high)
        gains = reached @ B[:, j] + D[:, j]
        missing = gains.clip(low, high) - gains
        B[:, j] += np.linalg.lstsq(reached[stated], missing[stated], rcond=None)[0]
    return plant._replace(B=B)


def gain_changes(plant: Dynamics, changes: Dynamics) -> Array:
    """Return the gains' change for each small change of the plant: (change, output, input)."""
    A, B, C, _ = plant
    through = np.linalg.inv((1 + 1e-12) * np.eye(len(A)) - A)
    by_states = C @ through @ (changes.B + changes.A @ through @ B)
    return (by_states + changes.C @ through @ B + changes.D)[..., :-1]


def parts_of(matrix: Array, n: int) -> Dynamics:
    return Dynamics(
        matrix[..., :n, :n], matrix[..., :n, n:], matrix[..., n:, :n], matrix[..., n:, n:]
    )


def free_entries(form: StateForm) -> Array:
    """Mark the entries of [[A], [C]] that the integrators leave free."""
    n = form.order
    _, second, shown = form.integrators
    free = n - form.integrators.total
    levels = np.repeat([0, 1, 2], [free, n - free - second, second])
    of_A = (levels[:, None] > levels) | (levels == 0)
    return np.vstack([of_A, np.array(shown)[:, None] >= levels])


def directions(form: StateForm, offset: bool) -> tuple[Array, Array]:
    """Return the changes of `matrix` that change the plant: those of A and C, and the linear ones.

    A change of the states' basis or origin does not, so they are taken square to those. These are
    McKelvey and Helmersson's local coordinates, which suit any poles.
    """
    A, B, C, _ = form.plant
    n, p = len(A), len(C)
    shape = form.matrix.shape
    free = free_entries(form).ravel()
    identity = np.eye(n)
    of_basis = np.vstack([np.kron(identity, A.T) - np.kron(A, identity), -np.kron(C, identity)])
    if n and not free.all():
        of_basis = of_basis[free] @ null_space(of_basis[~free], 1e-10)
    square = null_space(of_basis.T, 1e-10).T if n else np.zeros((0, 0))
    entries = np.zeros((len(square), len(free)))
    entries[:, free] = square
    of_poles = np.zeros((len(square), *shape))
    of_poles[:, :, :n] = entries.reshape(len(square), n + p, n)

    linear = np.zeros(shape, bool)
    linear[: n + p * form.feedthrough, n:-1] = True
    of_inputs = np.zeros((linear.sum(), *shape))
    of_inputs[:, linear] = np.eye(linear.sum())
    of_offsets = np.zeros((p * offset, *shape))
    if offset:
        of_offsets[:, :, -1] = np.linalg.svd(np.vstack([A - identity, C]))[0][:, n:].T
    return of_poles, np.concatenate([of_inputs, of_offsets])


def noisy_plants(form: StateForm, matrices: Array, vectors: Array) -> NoisyPlant:
    """Return the plant with the states of its noise, for each of these values of its unknowns."""
    upsets = form.upsets
    n = form.order
    p = len(upsets.sensors)
    q = len(form.lags)
    loads = q * bool(upsets.load)
    size = n + loads + sum(noise.order for noise in upsets.noises)
    ends = np.cumsum([1, len(upsets.load), p, *(len(noise.angles) for noise in upsets.noises)])
    at_inputs, load, sensors, *angles, _ = np.split(vectors, ends, axis=1)
    plant = parts_of(matrices, n)
    shapes = [(size, size), (size, q + 1), (p, size), (size, p), (size, size)]
    A, B, C, E, Q = (np.zeros((len(matrices), *shape)) for shape in shapes)
    A[:, :n, :n] = plant.A
    B[:, :n] = plant.B
    C[:, :, :n] = plant.C
    pushed = plant.B[..., :q] * np.exp(at_inputs[..., None])
    Q[:, :n, :n] = pushed @ pushed.transpose(0, 2, 1)
    Q[:, :n, :n] += _ROUNDING**2 * np.eye(n)
    if loads:
        own = slice(n, n + q)
        A[:, :n, own] = plant.B[..., :q]
        C[:, :, own] = plant.D[..., :q]
        A[:, own, own] = np.tanh(load[:, -1, None, None]) * np.eye(q)
        Q[:, own, own] = np.exp(2 * load[:, :-1, None]) * np.eye(q)
    first = n + loads
    for i, (noise, own_angles) in enumerate(zip(upsets.noises, angles, strict=True)):
        if k := noise.order:
            own = slice(first, first + k)
            zeros, poles = polynomials_of(own_angles[:, :k]), polynomials_of(own_angles[:, k:])
            A[:, own, own] = np.eye(k, k=1)
            A[:, own, first] = -poles[:, 1:]
            E[:, own, i] = (zeros - poles)[:, 1:]
            C[:, i, first] = 1.0
            first += k
    return NoisyPlant(A, B, C, plant.D, E, Q, np.exp(2 * sensors[..., None]) * np.eye(p))
