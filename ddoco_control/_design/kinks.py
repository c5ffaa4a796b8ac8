"""A kink in a cost that should be smooth. Newton's step stalls there, short of the optimum."""

import numpy as np

from .._base.checks import Array, quoted, warn
from .._costs.symbolic import CasadiCost
from .design import Design

_REACH = 4.0  # standard deviations of the record, each way
_HALVINGS = 30
_JUMP = 1e-2  # of the gradient's change over the whole reach, which is left after those


def warn_of_kinks(design: Design, cost: CasadiCost, z: Array) -> None:
    """Look along each signal from z, in the user's units."""
    if cost.compiled.smooth:
        return
    moves = _REACH * np.diag(design.prediction.scale)
    labels = design.record.input_labels + design.record.output_labels
    m = design.prediction.m
    if kinked := [
        name
        for name, move in zip(labels, moves, strict=True)
        if _jumps(cost, m, z - move, z + move)
    ]:
        warn(
            f"The cost has a kink in {quoted(kinked)}, where the loop may stop short of the "
            "optimum. Write that term as a `Tariff`, which is solved exactly, or round it off."
        )


def _jumps(cost: CasadiCost, m: int, start: Array, end: Array) -> bool:
    """Halve the way, keeping the half over which the slope changes more."""
    way = end - start

    def slope(share: float) -> float:
        return float(cost.compiled.expand(start + share * way, m, cost.parameters)[1] @ way)

    low, high = 0.0, 1.0
    whole = abs(slope(high) - slope(low))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        in_first = abs(slope(middle) - slope(low)) > abs(slope(high) - slope(middle))
        low, high = (low, middle) if in_first else (middle, high)
    return abs(slope(high) - slope(low)) > _JUMP * whole > 0
