"""The step to which a signal was rounded. Rounding is noise, with a variance of step² / 12."""

import numpy as np

from ..._base.checks import Array

_SAMPLED = 20_000


def resolution(values: Array) -> float:
    """Return the step of a sensor, or of the digits with which its readings were written."""
    values = values[np.isfinite(values)][:_SAMPLED]
    levels = np.unique(values)
    if len(levels) < 2:
        return 0.0
    size = np.abs(values).max()
    levels_recur = 2 * len(levels) < len(values)
    if levels_recur:
        return float(np.diff(levels).min())
    some = levels[:: len(levels) // 50 + 1]
    single_precision = np.array_equal(some.clip(-1e30, 1e30).astype(np.float32), some)
    steps = [(1.2e-7 if single_precision else 1e-13) * size]
    tens = 10.0 ** np.floor(np.log10(np.abs(some) + 1e-30 * size))
    places = 10.0 ** -np.arange(1, 11)[:, None]
    for units in (tens.max() * places, tens * places):  # decimals, and significant figures
        whole = np.abs(some / units - np.round(some / units)).max(axis=1) < 1e-4
        steps.append(units[whole].max(initial=0.0))
    return float(max(steps))


def of_inputs(steps: Array, inputs: Array, fewest_levels: int) -> Array:
    """Return the steps, of which the first are these inputs', with those limited.

    An input with fewer levels in its range was set to them, and not rounded.
    """
    coarsest = np.ptp(inputs, axis=1) / fewest_levels
    return np.append(np.minimum(steps[: len(inputs)], coarsest), steps[len(inputs) :])


def rounding_errors(signals: Array, steps: Array, seed: int = 0) -> Array:
    """Return errors such as rounding leaves: one stays for as long as its value does."""
    errors = _generator(seed).uniform(-0.5, 0.5, signals.shape)
    changed = np.diff(signals, prepend=np.nan) != 0
    since = np.maximum.accumulate(changed * np.arange(signals.shape[1]), axis=1)
    return steps[:, None] * np.take_along_axis(errors, since, axis=1)


def dequantised(readings: Array, steps: Array, seed: int) -> Array:
    """Spread each reading evenly over the values that would be rounded to it.

    A quiet, coarse sensor repeats itself. A likelihood would take that for a process with almost no
    noise, and each step of the sensor for a large event.
    """
    return readings + steps[:, None] * _generator(seed).uniform(-0.5, 0.5, readings.shape)


def _generator(seed: int) -> np.random.Generator:
    """Return a stream of its own: a plain seed may be the very one that made the record's input."""
    return np.random.default_rng([seed, *b"rounding"])
