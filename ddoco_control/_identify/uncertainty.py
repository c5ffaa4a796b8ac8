"""Error bars on a fitted gain that allow for coloured residuals."""

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from .._checks import Array
from .output_error import Fit, solve_definite


def gain_std(fit: Fit) -> Array:
    """Return the standard deviation of each steady-state gain.

    To first order a gain's error is a weighted sum of the noise. The noise is taken to be
    autoregressive like the residuals, so that the sum's variance follows from its innovations.
    """
    normal, mixing = fit.linearise(), fit.mixing()
    sensitivity = solve_definite(normal.matrix, fit.gain_derivative().T, 1e-11)
    filters, covariance = _noise_model(fit)
    variance = np.zeros(sensitivity.shape[1])
    for rows, start, residual in zip(fit.features(), normal.starts, fit.residuals, strict=True):
        per_feature = mixing @ np.vstack([-start[:, :-1] @ sensitivity, sensitivity])
        counted = fit.weights[:, None] * np.isfinite(residual)
        for entry in range(len(variance)):
            influence = (counted * (per_feature[:, :, entry] @ rows))[:, ::-1]
            shaped = np.array(
                [lfilter([1.0], a, h) for a, h in zip(filters, influence, strict=True)]
            )
            variance[entry] += np.sum(shaped * (covariance @ shaped))
    # The fit absorbs part of the noise, the more so the fewer independent samples there are.
    independent, unknowns = independent_samples(fit), len(normal.vector)
    variance *= 1 + unknowns / max(independent - unknowns, unknowns / 3)
    return np.sqrt(variance).reshape(fit.D.shape)


def independent_samples(fit: Fit) -> float:
    """Return how many white residuals would carry as much information as these."""
    residuals = np.nan_to_num(np.hstack(fit.residuals))
    memory = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / (fit.errors + 1e-300)
    memory = np.clip(memory, 0.0, 0.98)
    return float(fit.counts @ ((1 - memory) / (1 + memory)))


def _noise_model(fit: Fit) -> tuple[list[Array], Array]:
    """Return each output's whitening filter, and the covariance of the innovations."""
    residuals = np.nan_to_num(np.hstack(fit.residuals))
    length = residuals.shape[1]
    filters = []
    for row in residuals:
        lags = range(min(12, length // 10) + 1)
        correlation = np.array([row[lag:] @ row[: length - lag] for lag in lags]) / length
        correlation[0] = correlation[0] * (1 + 1e-9) + 1e-300
        candidates = [np.ones(1)] + [
            np.append(1.0, -solve_toeplitz(correlation[:lag], correlation[1 : lag + 1]))
            for lag in lags[1:]
        ]
        akaike = [length * np.log(a @ correlation[: len(a)]) + 2 * len(a) for a in candidates]
        filters.append(candidates[int(np.argmin(akaike))])
    innovations = np.array(
        [lfilter(a, [1.0], row) for a, row in zip(filters, residuals, strict=True)]
    )
    return filters, innovations @ innovations.T / np.sqrt(np.outer(fit.counts, fit.counts))
