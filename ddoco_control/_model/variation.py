"""Dynamics that change with one measured signal, as linear plants at some of its values."""

from typing import NamedTuple

from .._checks import Array
from .curves import Curves
from .delays import Delayed
from .model import Model


class LocalPlant(NamedTuple):
    """On the scaled signals of the model that is fitted to the whole record."""

    point: Array  # a steady state, (inputs, disturbances, outputs)
    plant: Delayed
    draws: list[Delayed]  # within its uncertainty, and a little way to either side

    def model(self, whole: Model) -> Model:
        """Return the plant about its own point, where its curves are then tangent."""
        centre = whole.curves.in_user_units(whole.centre + whole.scale * self.point)
        each = [curve and curve.tangent_at(centre[i]) for i, curve in enumerate(whole.curves.each)]
        scale = whole.scale / whole.curves.slopes(centre)
        return Model(self.plant, centre, scale, whole.m, Curves(each))


class Variation(NamedTuple):
    signal: int  # among (inputs, disturbances, outputs)
    plants: list[LocalPlant]  # as that signal rises through its logged range
