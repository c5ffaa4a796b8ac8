"""Signals that excite a plant, and experiments on simulated ones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, check_size, number, per_signal, whole_number
from .._base.progress import progress, working
from .record import Record
from .systems import equations


def excitation(
    inputs: int,
    samples: int,
    *,
    low: ArrayLike = -1.0,
    high: ArrayLike = 1.0,
    hold: int = 1,
    seed: Any = None,
) -> Array:
    """Make a persistently exciting signal: independent, uniformly random levels.

    Parameters
    ----------
    inputs, samples : int
        The number of signals, and their length.
    low, high : float or array_like
        The range of each signal.
    hold : int
        The number of samples for which each level is held.
    seed : int or numpy.random.Generator, optional
        Makes the signal repeatable.

    Returns
    -------
    ndarray, (inputs, samples)

    See Also
    --------
    collect : Plays such a signal on a simulated plant.

    Examples
    --------
    >>> dd.excitation(2, 500, low=20, high=80, hold=15, seed=0).shape
    (2, 500)
    """
    check_size(whole_number(samples, "samples"), whole_number(inputs, "inputs"))
    labels = [f"u[{index}]" for index in range(inputs)]
    lows = per_signal(low, labels, "low")
    highs = per_signal(high, labels, "high")
    if not (np.isfinite([lows, highs]).all() and (lows < highs).all()):
        raise ValueError("The range is empty or infinite. Give finite values with `low` < `high`.")
    level_of_sample = np.arange(samples) // whole_number(hold, "hold")
    shape = (inputs, level_of_sample[-1] + 1)
    levels = np.random.default_rng(seed).uniform(lows[:, None], highs[:, None], shape)
    return levels[:, level_of_sample]


@working("Recording")
def collect(
    plant: Any,
    samples: int,
    *,
    amplitude: ArrayLike = 1.0,
    hold: int = 1,
    noise: ArrayLike = 0.0,
    seed: Any = None,
    dt: float | None = None,
) -> Record:
    """Run an experiment on a simulated plant, from its zero state.

    Parameters
    ----------
    plant : control.InputOutputSystem
        A state space, a transfer function or a nonlinear system.
    samples : int
        The length of the record.
    amplitude : float or array_like
        Each input moves between ``-amplitude`` and ``amplitude``.
    hold : int
        The number of samples for which each level is held.
    noise : float or array_like
        The standard deviation of white noise added to each output.
    seed : int or numpy.random.Generator, optional
        Makes the experiment repeatable.
    dt : float, optional
        The sampling period, which a continuous plant needs.

    Returns
    -------
    Record

    See Also
    --------
    excitation : The signal alone, to play on hardware.

    Examples
    --------
    >>> dd.collect(dd.plants.heater_board(), 400, amplitude=30, hold=15, noise=0.1, seed=0)
    <Record: 400 samples, dt=3.0, inputs=['Q1', 'Q2'], outputs=['T1', 'T2']>
    """
    period = number(dt, "dt") if dt is not None else getattr(plant, "dt", None) or True
    update, output, states = equations(plant, period)
    random = np.random.default_rng(seed)
    reach = per_signal(amplitude, plant.input_labels, "amplitude")
    spread = per_signal(noise, plant.output_labels, "noise")
    if not (reach > 0).all() or not (spread >= 0).all():
        raise ValueError("`amplitude` must be above 0, and `noise` 0 or more.")
    inputs = excitation(plant.ninputs, samples, low=-reach, high=reach, hold=hold, seed=random)
    outputs = np.empty((plant.noutputs, samples))
    x = np.zeros(states)
    with np.errstate(over="ignore", invalid="ignore"):
        for step in progress(range(samples), "Recording"):
            outputs[:, step] = output(step, x, inputs[:, step])
            x = update(step, x, inputs[:, step])
    if not np.isfinite(outputs).all():
        raise ValueError(
            "The plant's outputs did not stay finite; it may be unstable. Use fewer samples or a "
            "smaller amplitude."
        )
    outputs += spread[:, None] * random.standard_normal(outputs.shape)
    return Record(
        inputs, outputs, period, input_labels=plant.input_labels, output_labels=plant.output_labels
    )
