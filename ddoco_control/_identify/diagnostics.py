"""Reasons not to trust a fit, in words."""

from collections.abc import Sequence

import numpy as np

from .._checks import quoted
from .._data.record import Record, labels_of, stacked
from .._model.model import Model
from .identification import FitStatistics

_MATTERS = 0.1  # beside the largest effect on the same output
_TIME_CONSTANTS = 5


def time_constant(model: Model) -> float:
    """Return the slowest time constant that shows in a step response, in samples."""
    A, _, C, _ = model.dynamics
    if model.dynamics.radius >= 1:
        return np.inf
    left, gain = model.dynamics.rest()
    size = np.maximum(np.abs(gain).max(axis=1), np.abs(C @ left).max(axis=1)) + 1e-300
    slowest, step = 0.0, 0
    # After three time constants a step response is within e⁻³ of its end.
    for later in np.unique(np.geomspace(1, 1e7, 240).astype(int)):
        left = np.linalg.matrix_power(A, int(later - step)) @ left
        step, remaining = later, (np.abs(C @ left).max(axis=1) / size).max()
        if remaining > np.exp(-3):
            slowest = later / 3
        elif remaining < 1e-9:
            break
    return slowest


def missing_values(records: Sequence[Record]) -> list[str]:
    lost = sum(np.isnan(stacked(record)).sum(axis=1) for record in records)
    names = [
        label
        for label, count in zip(labels_of(records[0]), np.atleast_1d(lost), strict=True)
        if count
    ]
    if not names:
        return []
    return [
        f"{np.sum(lost)} values are missing (NaN) in {quoted(names)}. Missing outputs are left out "
        "of the fit, and the record is split into experiments where an input is missing."
    ]


def diagnose(records: Sequence[Record], model: Model, statistics: FitStatistics) -> list[str]:
    if statistics.exact:
        return []
    if model.dynamics.radius >= 1:
        return [
            "The fit is unstable or integrating, so its gain has no error bars. If the plant is "
            "stable, the record is too short beside its slowest time constant: record for longer."
        ]
    labels, q = labels_of(records[0]), model.dynamics.B.shape[1]
    m, notes = len(records[0].inputs), []
    gain, units = model.dynamics.rest()[1], model.gain_units
    error = 2 * statistics.gain_std / units
    matters = np.abs(gain) + error >= _MATTERS * np.abs(gain).max(axis=1, keepdims=True)
    unsure = [
        f"{labels[j]!r} to {labels[q + i]!r} ({gain[i, j] * units[i, j]:.3g} ± "
        f"{statistics.gain_std[i, j]:.2g})"
        for i, j in np.argwhere((np.abs(gain) < error) & matters)
    ]
    if unsure:
        more = f" and {len(unsure) - 6} more" if len(unsure) > 6 else ""
        notes.append(
            f"The gain from {', from '.join(unsure[:6])}{more} is not distinguishable from zero: "
            "even its sign is uncertain. Record for longer, with longer holds, or give "
            "`operating_point`."
        )
    elif np.linalg.svd(gain[:, :m], compute_uv=False)[-1] < np.linalg.norm(error[:, :m], 2) / 2:
        notes.append(
            "The effect of one combination of the inputs is not distinguishable from zero, so "
            "holding every output at a setpoint may take huge inputs. Give the cost an "
            "`input_weight`, or use `limits`."
        )
    slowest, samples = time_constant(model), sum(map(len, records))
    if samples < _TIME_CONSTANTS * slowest:
        notes.append(
            f"The record is short: it spans {samples / slowest:.1f} of the slowest time constant "
            f"({slowest:.0f} samples), so the gains are extrapolated. Record at least "
            f"{2 * _TIME_CONSTANTS * slowest:.0f} samples, or give `operating_point`."
        )
    # A low percentage alone may only mean that the output was nearly still in that span.
    poor = ~(statistics.held_out_fit >= 50) & (statistics.held_out_error > 0.2)
    if poor.any():
        fits = ", ".join(
            f"{labels[q + i]!r} {statistics.held_out_fit[i]:.0f} %" for i in np.flatnonzero(poor)
        )
        notes.append(
            f"The fit predicts held-out samples poorly ({fits}). Noise, an unmeasured disturbance "
            "or a nonlinearity is large beside the inputs' effect: record a designed experiment "
            "with larger moves, or measure the disturbance."
        )
    return notes
