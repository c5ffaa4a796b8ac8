"""An observer with loads, and a copy for each input's share of it. `kernel/observers.c` in C."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.model import Model


class Watch(NamedTuple):
    """The observers' state, in the order of its parts in `Parts`, which explains them."""

    observed: Array
    observers: Array
    innovations: Array
    baseline: Array
    has_baseline: Array
    smoothed: Array


class Observers(NamedTuple):
    """If the inputs' gains are g times the model's, the innovation is ν = Σ (g - 1) r + loads.

    That holds for any plant, stable or not, and whichever readings are lost.
    """

    model: Model
    innovate: Array  # gives ν, and then each input's share r of the prediction
    advance: Array  # gives the observers' next states
    smoothing: float  # the rate of the filter on ν and r

    @property
    def sizes(self) -> list[int]:
        """Those of a `Watch`."""
        signals = len(self.model.scale)
        shares = len(self.innovate)
        return [signals, len(self.advance), shares, signals, signals, shares]

    def after(self, watch: Watch, signals: Array, repeated: Array) -> Watch:
        """Take one sample of (u, d, y), and what a cycle of the loads added to y."""
        model = self.model
        scaled = (signals - model.centre) / model.scale
        scaled[len(scaled) - len(repeated) :] -= repeated
        seen = ~np.isnan(scaled)
        baseline = np.where(seen & (watch.has_baseline == 0), scaled, watch.baseline)
        observed = np.where(seen, scaled - baseline, watch.observed)
        known = np.concatenate([observed, watch.observers])
        read = np.tile(seen[model.q :], model.m + 1)
        innovations = self.innovate[:, : len(known)].dot(known) * read
        return Watch(
            observed,
            self.advance.dot(np.append(known, innovations)),
            innovations,
            baseline,
            np.maximum(watch.has_baseline, seen),
            watch.smoothed + self.smoothing * (innovations - watch.smoothed),
        )
