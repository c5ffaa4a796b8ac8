"""What the parts of a step share: its linear maps, and the sample that it is given."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._costs.general import Cost
from .._costs.outlook import Outlook
from .._model.cycle import Oscillators
from .._model.prediction import PredictionModel
from .grid import Grid
from .state import StateLayout


class Equations(NamedTuple):
    """Each matrix acts on the state's `linear` parts, in NumPy and in C alike."""

    prediction: PredictionModel
    grid: Grid
    layout: StateLayout
    output: Array  # Y^{n+1}(α + β), this sample's predicted reading
    input: Array  # u_t = U^{n+1}(α + β), with the feedback's share
    planned_input: Array  # and without it
    expected_noise: Array  # the error filter's prediction of ê, which stands in for a lost reading
    advance: Array  # the α-step, which gives the next parts from `x` to `repeated`
    target: Array  # zˢ, which is also the next ẑ^μ, since every plan ends at rest there
    z_hat: Array  # the same, with the loads filtered, as the cost sees it
    load_filter_lag: Array  # the difference
    plan_error: Array  # these three are those parts, less their values at rest at the target
    state_error: Array
    previous_error: Array
    oscillators: Oscillators
    first_reading: list[Array]  # the change for a unit error: at rest, and from an unknown state
    first_disturbance: Array


class Sample(NamedTuple):
    """A step's arguments, checked and in the record's order."""

    y: Array
    cost: Cost
    disturbance: Array | None = None
    applied: Array | None = None
    outlook: Outlook | None = None
    repeated: Array | None = None  # marks the readings that are only an analyser's last again

    @property
    def measured(self) -> Array:
        """The outputs, and then the disturbances."""
        return self.y if self.disturbance is None else np.concatenate([self.y, self.disturbance])

    @property
    def logged(self) -> Array:
        """The same, with NaN only for what is really lost."""
        measured = self.measured.copy()
        if self.repeated is not None:
            measured[np.flatnonzero(self.repeated)] = 0.0
        return measured
