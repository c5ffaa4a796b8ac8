"""The loads that repeat, as oscillators: how they are learned, and the input that meets them."""

import numpy as np

from ..._base.checks import Array
from ..._model.cycle import Cycle, Oscillators, as_state
from ..._model.dynamics import Dynamics, response
from ..._model.model import Model
from ..._model.prediction import PredictionModel
from ..tuning.frequencies import norms
from ..tuning.gains import Tuning
from .loads import load_model

_MEMORY = 7.0  # cycles, over which a change of the loads is learned
_INTRUSION = 0.1  # by which the learning may change the innovations, away from its own waves
_JUDGED = np.geomspace(1e-4, np.pi, 120)  # frequencies
_WEAKEST = 0.01  # a scaled response below this is not worth inverting
_LARGEST_WAVE = 3.0  # of the input, in standard deviations of the record


def oscillators_for(
    cycle: Cycle, model: Model, prediction: PredictionModel, tuning: Tuning, controlled: Array
) -> Oscillators:
    """The feedforward keeps the waves out of the `controlled` outputs, and no others."""
    A, C = cycle.oscillators()
    inputs = _feedforward(cycle, prediction, controlled)
    F, G, _, _ = prediction.planned
    states = response(Dynamics(F, G, np.eye(len(F)), 0 * G), cycle.frequencies) @ inputs
    return Oscillators(A, _learning(cycle, model, tuning), C, _on_state(inputs), _on_state(states))


def _on_state(maps: Array) -> Array:
    """Turn (wave, row, output) maps of the complex amplitudes into one real map of the state."""
    return as_state(maps.conj().transpose(2, 0, 1)).T


def _feedforward(cycle: Cycle, prediction: PredictionModel, controlled: Array) -> Array:
    """Return each wave's planned input, for a unit amplitude at each output."""
    m = prediction.m
    scaled = prediction.planned.in_units(np.ones(m), 1 / prediction.scale)
    plant = response(scaled, cycle.frequencies)[:, m:] * controlled[:, None]
    strengths = norms(plant)
    sizes = np.linalg.norm(cycle.amplitudes[controlled], axis=0)
    weights = np.maximum(sizes * strengths / _LARGEST_WAVE - strengths**2, _WEAKEST**2)
    back = plant.conj().swapaxes(1, 2)
    return -np.linalg.solve(back @ plant + weights[:, None, None] * np.eye(m), back)


def _learning(cycle: Cycle, model: Model, tuning: Tuning) -> Array:
    """The estimator takes a share of any wave for a state or a load, so each gain undoes that.

    Where it takes nearly all, such a gain would change the tuned loop. That wave is learned more
    slowly, and the feedback meets it in any case.
    """
    frequencies = cycle.frequencies
    loads = load_model(model, tuning.offset_free)
    L = tuning.observer
    to_innovations = Dynamics(loads.A - L @ loads.C, L, -loads.C, np.eye(model.p))
    undone = np.linalg.inv(response(to_innovations, frequencies))
    elsewhere = response(to_innovations, _JUDGED)
    spacing = 2 * np.pi / cycle.periods.max()
    distances = np.maximum(np.abs(_JUDGED - frequencies[:, None]), spacing / 2)
    intrusions = (norms(undone[:, None] @ elsewhere) / distances).max(axis=1)
    rates = np.minimum(1 / (_MEMORY * _periods_of(cycle)), _INTRUSION / 2 / intrusions)
    gains = (2 * rates * np.exp(1j * frequencies))[:, None, None] * undone
    return as_state(gains.swapaxes(0, 1))


def _periods_of(cycle: Cycle) -> Array:
    """Return the shortest period of which each wave is a harmonic."""
    turns = np.outer(cycle.frequencies, cycle.periods) / (2 * np.pi)
    whole = np.isclose(turns, np.round(turns))
    return np.where(whole, cycle.periods, cycle.periods.max()).min(axis=1)
