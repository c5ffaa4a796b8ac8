"""The running state of a controller. A step makes a new one, and never changes the old."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .algebra import NUMPY, Algebra, Matrix
from .loop import Loop


class Parts(NamedTuple):
    """What the step's linear formulas act on. Inputs are scaled deviations unless noted."""

    x: Matrix  # the predicted state: the paper's corrected past, as α_t encodes it
    plan: Matrix  # û, which begins with the input applied now
    target: Matrix  # uˢ
    offset: Matrix  # the lasting prediction error of z = (u, y), in the user's units
    load: Matrix  # the latest measured disturbances
    stabilizer: Matrix  # its state, driven by the real readings
    noise: Matrix  # ê, in the user's units
    one: Matrix  # the constant 1, which makes offsets linear


class Start(NamedTuple):
    """What the first readings have yet to settle."""

    unseen: Array  # 1 for each output and disturbance whose first reading gives a bearing
    state_unknown: float  # 1 if a first error is put down to the state, 0 if to an offset
    lead: Array  # ẑ^μ less the target, for a plant that starts in motion

    def pending(self) -> "Start | None":
        return self if self.unseen.any() or self.lead.any() else None


class State(NamedTuple):
    vector: Array  # the parts, stacked
    input: Array  # to apply now, in the user's units
    curvature: Array  # that for which `replan`'s gains were made
    start: Start | None
    failures: int


class Layout:
    """Where each part lies in the state's vector."""

    def __init__(self, loop: Loop, horizon: int) -> None:
        m, p = loop.m, loop.p
        sizes = [loop.n, m * (horizon + 1), m, m + p, loop.loads, len(loop.stabilizer.A), p, 1]
        ends = np.cumsum(sizes).tolist()
        self.spans = Parts(*(slice(end - size, end) for size, end in zip(sizes, ends, strict=True)))
        self.size: int = ends[-1]

    def split(self, vector: Matrix) -> Parts:
        # CasADi reads an empty slice of a column as a row, unless it is told the columns.
        if isinstance(vector, np.ndarray):
            return Parts(*(vector[span] for span in self.spans))
        return Parts(*(vector[span, :] for span in self.spans))

    @staticmethod
    def join(parts: Parts, algebra: Algebra = NUMPY) -> Matrix:
        return algebra.stack(*parts)


def start_of(state: State, loop: Loop) -> Start:
    """Return what is yet to be settled, with zeros if nothing is."""
    return state.start or Start(np.zeros(loop.p + loop.loads), 0.0, np.zeros(loop.m + loop.p))


def flatten(state: State, loop: Loop) -> Array:
    """Return the whole state as one vector, which begins with the input."""
    start = start_of(state, loop)
    return np.hstack([state.input, state.vector, state.curvature.ravel(), *start, state.failures])


def unflatten(flat: Array, layout: Layout, loop: Loop) -> State:
    signals = loop.m + loop.p
    sizes = [loop.m, layout.size, signals**2, loop.p + loop.loads, 1, signals]
    u, vector, curvature, unseen, unknown, lead, failures = np.split(flat, np.cumsum(sizes))
    start = Start(unseen, unknown[0], lead).pending()
    return State(vector, u, curvature.reshape(signals, signals), start, int(failures[0]))
