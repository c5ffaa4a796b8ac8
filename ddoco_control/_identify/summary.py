"""The figures by which an engineer knows a fitted plant."""

import numpy as np

from .._base.checks import Array
from .._data.record import duration, labels_of
from .._model.delays import Delayed
from .._model.dynamics import integrators
from .._model.identification import FitStatistics, Identification
from .._model.model import Model
from .._model.times import time_constant

_SLOW = 1e-9  # radians a sample


def slow_gains(plant: Delayed, counts: Array | None = None) -> Array:
    """Return the gains; for an output with `counts` integrators, those of that derivative."""
    if counts is None:
        counts = integrators(plant.core)
    slow = np.array([_SLOW ** (1 / max(counts.max(), 1))])
    return (plant.response(slow)[0] * (1j * slow) ** counts[:, None]).real


def gains(model: Model, statistics: FitStatistics) -> tuple[Array, Array]:
    """Return the gains and their standard deviations; for an output that integrates, its slopes."""
    if not model.integrates:
        return model.plant.undelayed().rest()[1] * model.gain_units, statistics.gain_std
    plants = model.plant, *statistics.draws
    gain, *drawn = (slow_gains(one, model.integrators) * model.gain_units for one in plants)
    return gain, np.std([gain, *drawn], axis=0)


def response_spread(
    model: Model, statistics: FitStatistics, frequencies: Array
) -> tuple[Array, Array]:
    """Return the scaled response and its standard deviation, as (frequency, output, signal)."""
    fitted = model.plant.response(frequencies)
    errors = [draw.response(frequencies) - fitted for draw in statistics.draws] or [0 * fitted]
    return fitted, np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))


def variation_in_words(identified: Identification) -> str:
    """Say how far the gain, the slowest lag and the dead time change over the logged range."""
    variation = identified.statistics.variation
    assert variation
    ends = [identified.local(variation.plants[end]) for end in (0, -1)]
    m = identified.model.m
    record = identified.records[0]
    label = labels_of(record)[variation.signal]
    low, high = (end.model.centre[variation.signal] for end in ends)
    first, last = (
        np.linalg.norm(gains(*end[1:3])[0][:, :m] / identified.model.gain_units[:, :m])
        for end in ends
    )
    parts = [f"the gain changes by a factor of {last / first:.2g}"]
    if not identified.model.integrates:
        lags = (duration(time_constant(end.model.plant), record) for end in ends)
        parts.append("the time constant goes from {} to {}".format(*lags))
    delays = [end.statistics.delay[:, :m].max() for end in ends]
    if abs(delays[0] - delays[1]) > 1:
        parts.append("the dead time from {} to {}".format(*(duration(d, record) for d in delays)))
    return f"as {label!r} goes from {low:.4g} to {high:.4g}, {', '.join(parts)}"
