"""Constraint tightening: how far a plan keeps back from the limits of the outputs and the sums."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._base.checks import Array
from .._model.identification import Identification
from .._model.sums import Sums
from .._step.bounds import Bounds
from .feedback.confidence import forecast_errors, peak_errors, prediction_errors
from .feedback.kinds import Feedback
from .options import Settings

_SURGE_MARGIN = 0.1  # of a level's range, at the end of the horizon


class Tightening:
    """It keeps the errors, which are slow to find and which no change of the limits alters."""

    def __init__(self, identified: Identification, feedback: Feedback, settings: Settings) -> None:
        self._identified = identified
        self._feedback = feedback
        self._horizon = settings.horizon
        self._region = settings.region

    def for_confidence(self, confidence: float | None, with_forecast: bool, coasts: bool) -> Array:
        """Return it as (sample, output)."""
        tightening = np.zeros((self._horizon + 1, self._identified.model.p))
        if confidence is None:
            return tightening
        errors = self._prediction_errors
        if with_forecast:
            errors = np.hypot(errors, self._forecast_errors)
        # A plan that coasts would come to rest at its first margin, and not at the target.
        return tightening + ndtri(confidence) * errors[-1 if coasts else 0 :]

    def for_surges(self, bounds: Bounds) -> Array:
        """It grows along the horizon, so that noise needs no sudden move."""
        prediction = self._feedback.prediction
        m = prediction.m
        ranges = (bounds.high - bounds.low)[m : m + prediction.p]
        ranges = np.where(np.isfinite(ranges), ranges, prediction.scale[m:])
        return np.outer(np.sqrt(np.linspace(0, 1, self._horizon + 1)), _SURGE_MARGIN * ranges)

    def for_peaks(self, confidence: float, sums: Sums) -> Array:
        """Return that of each of z and each sum, below a peak that is paid for."""
        first = self._prediction_errors[0]
        errors = peak_errors(self._identified, self._feedback.prediction, sums, first)
        return ndtri(confidence) * errors

    @cached_property
    def _prediction_errors(self) -> Array:
        return prediction_errors(self._identified, self._feedback, self._horizon, self._region)

    @cached_property
    def _forecast_errors(self) -> Array:
        return forecast_errors(self._identified, self._horizon)
