"""The one criterion by which every candidate is scored: -2 log of its evidence. Less is better.

It is Schwarz's approximation, N log σ² + k log N, for N innovations of variance σ² and k unknowns.
A difference of 6 is odds of 20 to 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import AT_ONE, Dynamics, response, split
from ..._model.times import pole_times
from .noise import Noise
from .pieces import Piece

LEAST_VARIANCE = 1e-13  # of an innovation: below it, a fit's own rounding would choose the model

_RARE = 12.0  # the price of an unstable pole, and of an integrator behind another
_INTEGRATING = 8.0  # that of any integrator: a lag that the readings allow is the plainer one
# A rival explanation must win by far more than 6, since no real plant is quite of the model's kind,
# and whatever is left over gives a spare unknown something to follow, at every reading.
DECISIVE = 25.0
_FOR_EACH_READING = 0.05
RULED_OUT = 1e9  # the price of what the user has stated to be false

_DRIFT_PRIOR = 10.0  # that prior weighs as much as this many independent readings of the drift
_SLOW_UNKNOWNS = 3  # an offset, and a slow mode's gain and initial state
_SLOW = 10.0  # a mode may be drift if the record spans fewer of its time constants
_SHOWN_CYCLES = 2  # in the record, of the slowest wave that it shows
_KEPT_GAIN = (0.5, 4.0)  # the range of factors by which a slow mode changes a gain and no more
_FAINT = 0.3  # the response of modes that grow or outlast the record, beside the others'
_OVERTURNING_SHARE = 0.85  # to which such a mode must cut the innovations' variance
_FOR_EVER = 256  # times the span that a record shows well
SETTLING = 5  # time constants, after which a mode has died down


class Criterion(NamedTuple):
    """For one output. Every candidate answers for the same readings, so that scores compare."""

    readings: int
    unaided_variance: float  # of a prediction with no plant: the mean, or the last reading
    variance: float = math.inf  # of the readings
    spacing: float = 1.0  # samples from one reading to the next

    @classmethod
    def of(cls, pieces: Sequence[Piece], output: int) -> "Criterion":
        rows = [piece.gaps[output].kept(piece.outputs[output]) for piece in pieces]
        levels = np.concatenate(rows)
        changes = np.concatenate([np.diff(row) for row in rows])
        variance = min(levels.var(), np.mean(changes**2)) if len(changes) else 1.0
        spread = float(levels.var()) if len(changes) else 1.0
        spacing = sum(piece.length for piece in pieces) / max(len(levels), 1)
        return cls(len(levels), float(variance) + LEAST_VARIANCE, spread, spacing)

    def misfit(self, square: float, count: int) -> float:
        """Return -2 log likelihood of `count` innovations. Other readings are predicted unaided."""
        variance = square / max(count, 1) + LEAST_VARIANCE
        unaided = max(self.unaided_variance, variance)
        return count * math.log(variance) + (self.readings - count) * math.log(unaided)

    def price(self, unknowns: float) -> float:
        return unknowns * math.log(self.readings + 1)

    def score(self, square: float, count: int, unknowns: float) -> float:
        """Return the misfit and the price of the unknowns.

        The clearer the plant stands above the noise, the more closely the record fixes each one,
        and the more it costs, as under Zellner's prior. The last term is Hurvich and Tsai's, for a
        short record.
        """
        clarity = max(self.unaided_variance / (square / max(count, 1) + LEAST_VARIANCE), 1.0)
        price = self.price(unknowns) + unknowns * math.log(clarity)
        few = 2 * unknowns * (unknowns + 1) / max(count - unknowns - 1, 0.1)
        return self.misfit(square, count) + price + few

    def delay_price(self, delay: Array) -> Array:
        """Sparse readings can tell fewer dead times apart."""
        return dead_time_price(delay / round(self.spacing))

    @property
    def samples(self) -> float:
        return self.readings * self.spacing

    @property
    def overruling(self) -> float:
        """By how much a fit must win, to overrule a plainer one or the user's word."""
        return DECISIVE + _FOR_EACH_READING * self.readings

    def drift_price(self, residuals: Sequence[Array]) -> float:
        """Return the prior's price on what a free run leaves of the readings.

        A noise model that drifts excuses any slow error at almost no cost. But a log is taken when
        the inputs' effect stands out, so of two models that predict alike, the likelier one blames
        less on drift.
        """
        errors = np.concatenate(residuals)
        errors = errors[np.isfinite(errors)]
        left = min(errors.var() if len(errors) else 1.0, self.variance)
        return _DRIFT_PRIOR * math.log(left + LEAST_VARIANCE)

    def pole_price(self, poles: Array, integrators: int, behind_another: int) -> float:
        """Return the prior's price on modes that the record does not see settle.

        Such a mode can follow any trend, while a test is mostly run until the plant has settled.
        """
        time_constants = pole_times(np.abs(poles))
        price = 2 * float(np.log1p((SETTLING * time_constants / self.samples) ** 2).sum())
        grows = bool(np.abs(poles).max(initial=0.0) > 1)
        outlasting = float(np.sum(1 / (1 + (self.samples / time_constants) ** 2)))  # and so as rare
        return price + _INTEGRATING * (integrators + outlasting) + _RARE * (grows + behind_another)

    def extrapolation_price(self, poles: Array, unknowns: float) -> float:
        """Return a further price on a free form's unknowns, if the record is too short for it.

        Its gains are then extrapolated, which lags and dead times do better.
        """
        spanned = np.abs(1 - poles).min(initial=1.0) * self.samples
        return self.price(unknowns / 2) * float(SETTLING / max(spanned, SETTLING)) ** 4

    def is_unsettled(self, poles: Array | complex, spans: float = _SLOW) -> Array:
        """Say which poles grow, or have fewer than so many time constants in the record."""
        return (np.abs(poles) > 1) | self._is_slow(poles, spans)

    def overturning_price(self, plant: Dynamics, lags: Array, may_settle: Array) -> Array:
        """Return the prior's price on each output that faint, unsettled modes would rule.

        Such a mode can follow a drift or a nonlinearity, and gain a little at every reading. It
        would give the plant another sign, or an endless rise. An output that `may_settle` is not
        stated to have one. `lags` are the poles that are no integrators.
        """
        try:
            # A mode that grows quickly follows no drift. A pendulum's rightly cancels its gain.
            gain, added, shares = self._parts(plant, self._is_slow)
            poles = np.linalg.eigvals(plant.A)
            kinds = [kind for kind in (self._is_endless, self._creeps) if kind(poles).any()]
            endless = [self._parts(plant, kind) for kind in kinds]
        except np.linalg.LinAlgError:  # poles too close to the edge to be sorted
            return np.zeros(len(plant.C))
        size = np.sum(np.abs(gain) ** 2, axis=1) + 1e-200
        along = 1 + np.sum(added * gain.conj(), axis=1).real / size
        factor = np.linalg.norm(added + gain, axis=1) / np.sqrt(size)
        overturned = (shares < 1) & ((along < _KEPT_GAIN[0]) | (factor > _KEPT_GAIN[1]))
        overturned |= any(own.any() and shown.max() < _FAINT for _, own, shown in endless)
        overturned |= self._bends_to_any_trend(lags, len(plant.C))
        overturned = (overturned & may_settle) | turns_back(plant, self.samples / _SLOW)
        return overturned * (_RARE - self.readings * math.log(_OVERTURNING_SHARE))

    def _is_slow(self, pole: Array | complex, spans: float = _SLOW) -> Array:
        return np.abs(1 - pole) * self.samples < spans

    def _is_endless(self, pole: Array | complex) -> Array:
        return self.is_unsettled(pole, 1.0)

    def _bends_to_any_trend(self, lags: Array, outputs: int) -> bool:
        """Say whether an output has three modes too slow to be shown, of which two never die down.

        They cancel, so that none looks faint. Two alone may be a mechanism's integrators.
        """
        slow = lags[self._is_slow(lags, 2 * np.pi * _SHOWN_CYCLES)]
        return len(slow) > 2 * outputs and self._is_endless(np.abs(slow)).sum() > outputs

    def _creeps(self, pole: Array | complex) -> Array:
        """Such a mode may hide beside one that plainly grows."""
        return (np.abs(pole) > 1 + AT_ONE) & self._is_slow(pole)

    def _parts(
        self, plant: Dynamics, is_suspect: Callable[[complex], Array]
    ) -> tuple[Array, Array, Array]:
        """Return the gains of the other modes and of the suspects, and how much the latter show."""
        parts = split(plant, lambda pole: not is_suspect(pole))[:2]
        frequencies = np.array([0.01, 2 * np.pi * _SHOWN_CYCLES]) / self.samples
        (gain, shown), (added, of_others) = (response(part, frequencies) for part in parts)
        shares = np.linalg.norm(of_others, axis=1) / (np.linalg.norm(shown, axis=1) + 1e-200)
        return gain, added, shares


def turns_back(plant: Dynamics, after: float) -> Array:
    """Mark the outputs whose step response takes the other sign, later than so many samples.

    A ramp or a curve can be fitted so. An inverse response is over long before a record ends.
    """
    A, B, C, D = plant
    if plant.grows:
        return np.zeros(len(C), bool)
    n, q = B.shape
    held = np.block([[A, B], [np.zeros((q, n)), np.eye(q)]])
    early = np.linalg.matrix_power(held, round(after))
    late = np.linalg.matrix_power(early, _FOR_EVER)
    shown, final = (C @ power[:n, n:] + D for power in (early, late))
    return np.sum(shown * final, axis=1) < -np.sum(shown**2, axis=1) / 2


def notch_price(noise: Noise) -> float:
    """Return the price of a noise model that is quieter at zero frequency than its innovations.

    Such a notch fixes the slowest unknowns more closely than the record does, and they then follow
    the noise. Each costs the logarithm of the variance that the notch takes from it.
    """
    depth = abs(noise.D.sum()) / (abs(noise.C.sum()) + 1e-12)
    return _SLOW_UNKNOWNS * 2 * math.log(max(depth, 1.0))


def dead_time_price(delay: Array) -> Array:
    """Return -2 log of the prior odds on dead times of whole samples, against none.

    A long one is the best of many, and under a periodic input it mimics a short one. So the prior
    falls as a power of the dead time at first, and then geometrically.
    """
    late = np.maximum(delay, 0)
    return 2.0 * (late > 0) + 3 * np.log1p(late) + late / 4
