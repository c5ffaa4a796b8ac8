"""A valve that does not follow its command: backlash and stiction."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array

KINDS = ("backlash", "stiction")


class LostMotion(NamedTuple):
    input: int
    kind: str
    width: float

    def applied(self, inputs: Array) -> Array:
        moved = inputs.copy()
        moved[self.input] = positions(inputs[self.input], self.kind, np.array([self.width]))[0]
        return moved


def positions(command: Array, kind: str, widths: Array) -> Array:
    """Return the valve's position for each width, (width, time).

    With backlash it is dragged along, half the width behind. With stiction it stays until the
    command is the width away, and then jumps there.
    """
    changes = np.diff(command, prepend=np.nan) != 0
    levels = command[changes]
    found = np.empty((len(levels), len(widths)))
    position = np.full(len(widths), levels[0])
    lowest = levels[:, None] - widths / 2
    highest = levels[:, None] + widths / 2
    for k, level in enumerate(levels.tolist()):
        if kind == "backlash":
            position = np.minimum(np.maximum(position, lowest[k]), highest[k])
        else:
            position[np.abs(position - level) > widths] = level
        found[k] = position
    return found[np.cumsum(changes) - 1].T
