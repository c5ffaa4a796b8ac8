"""All that a design does otherwise for an exact record than for a fit."""

from typing import NamedTuple

from .._model.identification import Identification

LEAST_NOISE = 2e-3  # of an output's standard deviation: no real sensor is perfect


class Defaults(NamedTuple):
    feedback: float  # its rate beside a stabilizer
    closes_loop: bool  # whether a stable plant gets feedback unasked
    open_horizon: bool  # whether a horizon of ours has a terminal cost, and grows for a preview
    on_hankel: bool  # whether the paper's assumptions on order, horizon and excitation bind
    least_noise: float  # that the feedback is tuned for
    travel_price: float  # half the input's travel is worth 0.7 times this share of the error
    shared_gains: bool  # whether the tuning first tries the same weights for all signals
    least_weight: float | None  # an input's, over its weight through the outputs; None by the fit


_EXACT = Defaults(
    feedback=0.0,
    closes_loop=False,
    open_horizon=False,
    on_hankel=True,
    least_noise=LEAST_NOISE,
    travel_price=0.0,
    shared_gains=True,
    least_weight=0.01,
)
_FITTED = Defaults(
    feedback=0.05,  # averages some twenty readings
    closes_loop=True,
    open_horizon=True,
    on_hankel=False,
    least_noise=5e-4,  # the record shows the sensor's noise
    travel_price=0.04,
    shared_gains=False,
    least_weight=None,
)


def defaults_for(identified: Identification) -> Defaults:
    return _EXACT if identified.statistics.exact else _FITTED
