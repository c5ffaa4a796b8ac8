"""Reasons not to trust a fit, in words."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array, quoted
from .._data.record import Record, labels_of, stacked
from .._model.model import Model
from .identification import FitStatistics
from .search import enough_samples

_MATTERS = 0.1  # beside the largest effect on the same output
_TIME_CONSTANTS = 5


def time_constant(model: Model) -> float:
    """Return the slowest time constant that shows in a step response, in samples."""
    dynamics = model.plant.undelayed()
    A, _, C, _ = dynamics
    if dynamics.radius >= 1 or dynamics.integrates:
        return np.inf
    left, gain = dynamics.rest()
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
    notes = _left_out(records, statistics)
    if statistics.exact:
        return notes + _no_gain(records[0], model)
    if model.dynamics.radius < 1 and not model.dynamics.integrates:
        notes += _uncertain_gain(records, model, statistics)
    elif not model.dynamics.integrates:
        notes.append(
            f"The plant is unstable: the fit has a pole of magnitude {model.dynamics.radius:.4g}. "
            "If you know it to be stable, record for longer, and within a range where it is linear."
        )
    else:
        slopes, errors = gains(model, statistics)
        unsure = model.integrating & ~(np.abs(slopes) > 5 * errors).any(axis=1)
        if names := [records[0].output_labels[i] for i in np.flatnonzero(unsure)]:
            notes.append(
                f"Output {quoted(names)} is taken to integrate, but the record is short, or too "
                "noisy, to be sure. If it settles, give `integrating=False`, or record for longer."
            )
    return notes + _poor_fit(records[0], model, statistics)


def _left_out(records: Sequence[Record], statistics: FitStatistics) -> list[str]:
    notes = []
    for label in records[0].output_labels:
        if found := [one for one in statistics.outliers if one.output == label]:
            rows = [
                f"{one.row} ({one.value:g})"
                + f" of experiment {one.experiment}" * (len(records) > 1)
                for one in found[:8]
            ]
            more = f" and {len(found) - 8} more" if len(found) > 8 else ""
            notes.append(
                f"Bad readings of {label!r} are left out of the fit: row {', row '.join(rows)}"
                f"{more}, counting samples from 0. `.outliers` lists them; check the sensor."
            )
    return notes


def _no_gain(record: Record, model: Model) -> list[str]:
    if model.dynamics.integrates:
        return []
    still = np.abs(model.dynamics.rest()[1][:, : model.m]).max(axis=1) < 1e-7
    if not still.any():
        return []
    names = [label for label, unmoved in zip(record.output_labels, still, strict=True) if unmoved]
    return [
        f"The steady-state gain to {quoted(names)} is zero, so no input can hold it at a setpoint. "
        "Check that inputs and outputs are not swapped, and that the log is not of a loop at a "
        "constant setpoint."
    ]


def _uncertain_gain(
    records: Sequence[Record], model: Model, statistics: FitStatistics
) -> list[str]:
    labels, q = labels_of(records[0]), model.dynamics.B.shape[1]
    m, notes = len(records[0].inputs), []
    gain, units = model.dynamics.rest()[1], model.gain_units
    error = 2 * statistics.gain_std / units
    matters = np.abs(gain) + error >= _MATTERS * np.abs(gain).max(axis=1, keepdims=True)
    unsure = (np.abs(gain) < error) & matters
    remedies = {
        range(m): "Record for longer, with longer holds, or give `operating_point`.",
        range(m, q): "Log a span in which that disturbance varies more, or leave it out.",
    }
    for columns, remedy in remedies.items():
        pairs = [
            f"{labels[j]!r} to {labels[q + i]!r} ({gain[i, j] * units[i, j]:.3g} ± "
            f"{statistics.gain_std[i, j]:.2g})"
            for i, j in np.argwhere(unsure)
            if j in columns
        ]
        more = f" and {len(pairs) - 6} more" if len(pairs) > 6 else ""
        if pairs:
            notes.append(
                f"The gain from {', from '.join(pairs[:6])}{more} is not distinguishable from "
                f"zero: even its sign is uncertain. {remedy}"
            )
    weakest = np.linalg.svd(gain[:, :m], compute_uv=False)[-1]
    if not unsure[:, :m].any() and weakest < np.linalg.norm(error[:, :m], 2) / 2:
        notes.append(
            "The effect of one combination of the inputs is not distinguishable from zero, so "
            "holding every output at a setpoint may take huge inputs. Give the cost an "
            "`input_weight`, or use `limits`."
        )
    slowest, samples = time_constant(model), sum(map(len, records))
    if statistics.regularised and samples < enough_samples(q):
        notes.append(
            f"The record is short for {q} inputs and disturbances, so the fit is regularised, and "
            f"its gains lean toward zero. Record at least {enough_samples(q)} samples."
        )
    if samples < _TIME_CONSTANTS * slowest:
        notes.append(
            f"The record is short: it spans {samples / slowest:.1f} of the slowest time constant "
            f"({slowest:.0f} samples), so the gains are extrapolated. Record at least "
            f"{2 * _TIME_CONSTANTS * slowest:.0f} samples, or give `operating_point`."
        )
    return notes


def _poor_fit(record: Record, model: Model, statistics: FitStatistics) -> list[str]:
    labels, q, notes = labels_of(record), model.q, []
    if little := [labels[q + i] for i in np.flatnonzero(statistics.noise > 0.7)]:
        notes.append(
            f"The fit explains less than half of the variance of {quoted(little)}: the inputs do "
            "little beside noise, drift or an unmeasured load. Check the columns, and record with "
            "larger moves."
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


def gains(model: Model, statistics: FitStatistics) -> tuple[Array, Array]:
    """Return the gains and their standard deviations; for an output that integrates, its slopes."""
    if not model.dynamics.integrates:
        return model.dynamics.rest()[1] * model.gain_units, statistics.gain_std
    slow = np.array([1e-6])
    factor = np.where(model.integrating, 1j * slow, 1.0)[:, None] * model.gain_units
    gain, *drawn = (
        (plant.response(slow)[0] * factor).real for plant in (model.plant, *statistics.draws)
    )
    return gain, np.std([gain, *drawn], axis=0)
