"""PID loops in the frequency domain, on the fit and on the plants that they must also hold."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._design.tuning.frequencies import grid, inverse, peaks, time_weights
from .._design.tuning.plants import UncertainPlants, noise_to_tune_for
from .._model.dynamics import AT_ONE
from .._model.identification import Identification
from .._model.model import Model

UNSTABLE = 1e3  # the peak that stands for a loop that is not stable
_ALONG_CURVES = np.linspace(0.1, 0.9, 5)  # shares of the logged range


class PidSettings(NamedTuple):
    """On scaled signals, with times in samples. Each has an entry for each loop, or each trial."""

    gain: Array
    integral_time: Array
    derivative_time: Array
    filter_time: Array

    def response(self, z: Array, setpoint_weight: Array | None = None) -> Array:
        """Return that to the reading, less its sign; or, given its weight, that to the setpoint."""
        z = z[:, None]
        integral = z / (z - 1) / self.integral_time
        if setpoint_weight is not None:
            return self.gain * (setpoint_weight + integral) / z
        derivative = (
            self.derivative_time * (z - 1) / ((1 + self.filter_time) * z - self.filter_time)
        )
        return self.gain * (1 + integral + derivative) / z


class Achieved(NamedTuple):
    error: float  # integral absolute error after a unit load at each input
    peaks: Array  # of the sensitivity for each plant, with any leeway taken off
    jitter: Array  # of each input


class Loops:
    """`plants` is (plant, frequency, output, input), with the fit first."""

    def __init__(self, identified: Identification) -> None:
        model = identified.model
        coarse = grid(identified)
        self.frequencies = np.union1d(coarse, np.sqrt(coarse[1:] * coarse[:-1])[coarse[1:] < 0.3])
        self.z = np.exp(1j * self.frequencies)
        self._times = time_weights(self.frequencies)
        self._widths = np.trapezoid(np.eye(len(self.frequencies)), self.frequencies) / np.pi
        self.noise = noise_to_tune_for(identified)
        fit = model.plant.response(self.frequencies)[..., : model.m]
        plants = UncertainPlants.of(identified, self.frequencies, fit)
        errors, self.leeway, _ = plants.with_range(_along_curves(model, fit), fit)
        self.plants = fit + errors
        poles = np.linalg.eigvals(model.plant.core.A)
        at_one = np.abs(poles - 1) < np.sqrt(AT_ONE) / 100
        # By Nyquist's criterion: the turn of det(I + L), from zero frequency to the highest.
        self.plant_turn = np.pi * (np.sum((np.abs(poles) > 1) & ~at_one) + at_one.sum() / 2)
        self.integrates = model.integrating

    def step_responses(self, transfer: Array) -> Array:
        """Return each entry's step response, weighted so that a sum over time is its integral."""
        stepped = transfer.reshape(len(self.z), -1) / (1 - 1 / self.z)[:, None]
        return self._times @ stepped.real

    def _turns_right(self, determinants: Array, turn: float) -> Array:
        """`determinants` has the frequency along its last axis."""
        turned = np.angle(determinants[..., 1:] / determinants[..., :-1]).sum(axis=-1)
        return np.abs(turned - turn) < np.pi / 2

    def achieved(self, settings: PidSettings) -> Achieved:
        """Of all the loops together."""
        C = settings.response(self.z)
        m = C.shape[1]
        returned = np.eye(m) + self.plants * C[:, None, :]
        S = inverse(returned)
        largest = peaks(S)
        if m > 1:
            largest = np.maximum(largest, peaks(C[:, :, None] * S / C[:, None, :]))
        determinants = returned[..., 0, 0] if m == 1 else np.linalg.det(returned)
        stable = self._turns_right(determinants, self.plant_turn + m * np.pi / 2)
        largest = np.where(stable, 1 + (largest - 1) / self.leeway, UNSTABLE)
        jitter = np.sqrt(self._widths @ (np.abs(C[:, :, None] * S[0]) ** 2 @ self.noise**2))
        error = np.abs(self.step_responses(S[0] @ self.plants[0])).sum()
        return Achieved(float(error) + 1e-100, largest, jitter + 1e-100)

    def alone(self, loop: int, trials: PidSettings) -> tuple[Array, Array, Array]:
        """Return the error, the peak and the jitter of many trials of one loop, on the fit."""
        C = trials.response(self.z)
        plant = self.plants[0, :, loop, loop, None]
        S = 1 / (1 + plant * C)
        alone = self.plants.shape[2] == 1
        turn = self.plant_turn if alone else np.pi / 2 * self.integrates[loop]
        stable = self._turns_right(1 / S.T, turn + np.pi / 2)
        errors = np.abs(self.step_responses(S * plant)).sum(axis=0)
        jitter = self.noise[loop] * np.sqrt(self._widths @ np.abs(C * S) ** 2)
        return errors, np.where(stable, np.abs(S).max(axis=0), UNSTABLE), jitter

    def setpoint_errors(self, settings: PidSettings, weights: Array) -> Array:
        """Return the integral error after a step in each loop's setpoint, (weight, loop)."""
        C = settings.response(self.z)
        m = C.shape[1]
        plant = self.plants[0]
        answer = inverse(np.eye(m) + plant * C[:, None, :]) @ plant
        none, full = (
            self.step_responses(np.eye(m) - answer * settings.response(self.z, own)[:, None, :])
            for own in (np.zeros(m), np.ones(m))
        )
        errors = none + weights[:, None, None] * (full - none)
        return np.abs(errors).sum(axis=1).reshape(-1, m, m).sum(axis=1)


def _along_curves(model: Model, fit: Array) -> list[Array]:
    """A PID straightens nothing, so it meets every slope of the logged range."""
    curves = model.curves.of(model.z)
    if not curves:
        return []
    m = model.m
    centre = model.centre[model.z]
    plants = []
    for share in _ALONG_CURVES:
        # Each signal is taken along its range in the way that it moves as the first input rises.
        ways = np.append(np.ones(m), np.sign((fit[0, :, 0] * (1 + 1j)).real))
        values = centre.copy()
        for i, curve in curves.bent:
            ends = curve.values[[0, -1]]
            values[i] = curve.inverse(
                ends[0] + np.ptp(ends) * (share if ways[i] > 0 else 1 - share)
            )
        slopes = curves.slopes(values)
        plants.append(fit * slopes[:m] / slopes[m:, None])
    return plants
