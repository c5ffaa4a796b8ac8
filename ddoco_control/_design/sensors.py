"""What the loop makes of sensors that were slow in the record."""

import numpy as np

from .._base.checks import Array
from .._data.record import Record
from .._step.estimator import SlowSensors
from .options import Settings
from .tuning.gains import Tuning

_SHORTEST_TIMEOUT = 10  # samples
_PATIENCE = 1.5  # times its longest gap, after which a slow sensor is lost


def timeouts_for(settings: Settings, record: Record, dominant_time: float) -> Array:
    """Return the samples with no reading after which each sensor is lost."""
    count = len(record.outputs) + len(record.disturbances)
    if settings.sensor_timeout:
        return np.full(count, float(settings.sensor_timeout))
    longest = np.ones(count) if settings.habits is None else settings.habits[1]
    return np.maximum(np.ceil(_PATIENCE * longest), max(round(dominant_time), _SHORTEST_TIMEOUT))


def slow_sensors(settings: Settings, tuning: Tuning | None, p: int) -> SlowSensors | None:
    if settings.habits is None:
        return None
    _, longest, held = settings.habits[:, :p]
    weights = None if tuning is None else tuning.reading_weights
    return SlowSensors(held * (longest - 1), np.ones(p) if weights is None else weights)
