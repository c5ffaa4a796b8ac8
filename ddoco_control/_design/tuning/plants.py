"""The plants that a tuned loop must hold: the fit, and those that the record leaves possible."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.identification import Identification, well_shown
from ..defaults import defaults_for

# At the very ends of a range over which the dynamics vary, a bound of 1.6 becomes one of 2.
_LEEWAY_AT_ENDS = 5 / 3
_LEEWAY_UNSTIRRED = 3.0  # those plants are the worst that can be, and no likely ones
_LARGEST_GAIN_ERROR = 0.6  # of the steady-state gain: no loop holds plants of either sign


class UncertainPlants(NamedTuple):
    errors: Array  # each plant less the fit, which is first: (plant, frequency, output, input)
    leeway: Array  # the factor by which each one's peak, less 1, may pass the bound's
    sign_open: bool  # whether a likely one has a gain of the other sign

    @classmethod
    def of(cls, identified: Identification, frequencies: Array, fit: Array) -> "UncertainPlants":
        statistics = identified.statistics
        errors, sign_open = _drawn_errors(identified, frequencies, fit)
        leeway = np.ones(len(errors))
        leeway[len(leeway) - statistics.unstirred :] = _LEEWAY_UNSTIRRED
        local = statistics.variation.plants if statistics.variation else []
        responses = [one.plant.response(frequencies)[..., : fit.shape[2]] for one in local]
        return cls(errors, leeway, sign_open).with_range(responses, fit)

    def with_range(self, plants: Sequence[Array], fit: Array) -> "UncertainPlants":
        """Add the plants along a logged range, from one end to the other."""
        if not plants:
            return self
        leeway = np.r_[self.leeway, _LEEWAY_AT_ENDS, [1.0] * len(plants[2:]), _LEEWAY_AT_ENDS]
        return self._replace(errors=np.vstack([self.errors, plants - fit]), leeway=leeway)


def noise_to_tune_for(identified: Identification, unit: float = 1.0) -> Array:
    """Return the noise to tune for, on scaled outputs whose typical size is `unit`."""
    least = defaults_for(identified).least_noise
    return np.maximum(identified.statistics.sensor_noise, least * unit)


def _drawn_errors(identified: Identification, frequencies: Array, fit: Array) -> tuple[Array, bool]:
    """Return each likely plant less the fit, which is first; and whether any has the other sign."""
    model = identified.model
    samples = sum(map(len, identified.records))
    steady = int(frequencies.searchsorted(1 / samples)) * model.integrates
    per_gain = np.linalg.pinv(fit[steady], 1e-6)
    # A slow mode leaves the size of a gain open long after its sign is clear.
    shown = int(frequencies.searchsorted(1 / well_shown(samples, identified.statistics)))
    per_shown = np.linalg.pinv(fit[shown], 1e-6)
    errors = [0 * fit]
    sign_open = False
    for draw in identified.statistics.draws:
        error = draw.response(frequencies)[..., : model.m] - fit
        gain_error = np.abs(np.linalg.eigvals(error[steady] @ per_gain)).max()
        sign_open |= min(gain_error, np.abs(np.linalg.eigvals(error[shown] @ per_shown)).max()) > 1
        too_large = gain_error > _LARGEST_GAIN_ERROR
        errors.append(_cut_back(error, fit, steady) if too_large else error)
    return np.array(errors), bool(sign_open)


def _cut_back(error: Array, fit: Array, steady: int) -> Array:
    """Limit the slow part of a model error to what a loop can hold."""
    relative = np.abs(np.linalg.eigvals(error @ np.linalg.pinv(fit, 1e-6))).max(axis=1)
    beyond = (relative > _LARGEST_GAIN_ERROR) | (np.arange(len(relative)) < steady)
    shrunk = np.minimum(_LARGEST_GAIN_ERROR / relative, 1)
    return error * np.where(np.logical_and.accumulate(beyond), shrunk, 1.0)[:, None, None]
