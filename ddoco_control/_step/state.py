"""The one table of the running state. NumPy, C, the block and the saved file all follow it.

`setup.py` runs this file, so it imports nothing from the package.
"""

from collections.abc import Mapping
from enum import Enum
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")


class Role(Enum):
    MEMORY = "a later input depends on it"
    NOTE = "it serves the start, a preview or a report, so a block does without it"
    ALARM = "it changes an input only through a fallback"
    DETECTOR = "the same, and it exists only where the plant's answer is watched"
    LIMIT = "only the user changes it, and it may be infinite"


class Part(NamedTuple):
    """`size` reads alike in Python and in C, in the dimensions of `StateLayout`.

    It is None where the design's matrices alone fix it. A file that lacks the part gets `initial`.
    """

    size: str | None
    role: Role = Role.MEMORY
    initial: float = 0.0


class Parts(NamedTuple, Generic[Value]):
    """The parts of one vector, in order: as arrays, as slices, or as rows of the identity."""

    # The step's linear maps act on the parts before `input`. Those up to `plan` are scaled.
    x: Annotated[Value, Part(None)]  # the predicted state: the paper's corrected past
    estimate: Annotated[Value, Part(None)]  # the error filter's η
    previous: Annotated[Value, Part(None)]  # the last planned input, if moves have a weight
    cycle: Annotated[Value, Part(None)]  # the waves of the loads that repeat, if they are foreseen
    repeated: Annotated[Value, Part(None)]  # and what they added to the latest readings
    disturbance: Annotated[Value, Part("q", Role.NOTE)]  # the latest, or a forecast's last
    forecast: Annotated[Value, Part("q * depth", Role.NOTE)]  # at each sample, less that
    target: Annotated[Value, Part("m")]  # the planned input of zˢ
    plan: Annotated[Value, Part("m * nodes")]  # û, which begins with the input applied now
    noise: Annotated[Value, Part("p", Role.NOTE)]  # ê
    one: Annotated[Value, Part("1", Role.NOTE, 1.0)]  # makes offsets linear

    input: Annotated[Value, Part("m")]  # to apply now
    readings: Annotated[Value, Part("p + q", Role.NOTE)]  # the latest that were not lost
    unseen: Annotated[Value, Part("p + q", Role.NOTE)]  # 1 until the signal's first reading
    state_unknown: Annotated[Value, Part("1", Role.NOTE)]  # 0 if a first error is an offset
    drift: Annotated[Value, Part("m + p", Role.NOTE)]  # ẑ^μ less the target, at a moving start
    failures: Annotated[Value, Part("1", Role.NOTE)]  # of the QP
    bias: Annotated[Value, Part("q", Role.NOTE)]  # the forecasts' lasting error
    predicted: Annotated[Value, Part("q + 1", Role.NOTE)]  # the last forecast of now; 1 if any
    excess: Annotated[Value, Part("m + p + sums", Role.NOTE)]  # of the target over each limit
    active: Annotated[Value, Part("m + p + sums", Role.NOTE)]  # the `Side`s that hold each back
    status: Annotated[Value, Part("1", Role.ALARM)]
    missing: Annotated[Value, Part("p + q", Role.ALARM)]  # samples since each reading
    divergence: Annotated[Value, Part("2", Role.ALARM)]  # samples out of reach; 1 once reported
    ramp: Annotated[Value, Part("1", Role.ALARM)]  # samples left of a bumpless transfer
    unlimited_target: Annotated[Value, Part("p * supervised", Role.ALARM)]  # of the outputs
    stranded: Annotated[Value, Part("p * supervised", Role.NOTE)]  # samples far off; < 0 if below
    deviations: Annotated[Value, Part("p * tolerates", Role.NOTE)]  # from the cost's setpoints
    deviating: Annotated[Value, Part("p * tolerates", Role.NOTE)]  # samples beyond the tolerance

    # These exist only with a slow sensor, with levels, and with `adapt`.
    stale: Annotated[Value, Part("p * slow")]  # samples since each new reading
    last_logged: Annotated[Value, Part("p * slow")]  # and its value
    level: Annotated[Value, Part("m * switches", initial=-1.0)]  # of each input that last acted
    dwell_left: Annotated[Value, Part("m * switches")]  # samples for which it must yet stand
    gain_ratio: Annotated[Value, Part("m * adapts", initial=1.0)]
    curves: Annotated[Value, Part("3 * KNOTS * curved * adapts")]  # with those ratios
    gain_observers: Annotated[Value, Part(None)]  # a `Watch` of the input, and the plan's
    gain_products: Annotated[Value, Part("(m + 1) * (m + 1) * adapts")]  # of the shares and answer
    gain_trial: Annotated[Value, Part("m * adapts", initial=1.0)]  # the ratios that fit those
    plan_products: Annotated[Value, Part("2 * m * adapts")]  # of its share with itself, and with r
    input_means: Annotated[Value, Part("m * adapts")]
    gain_age: Annotated[Value, Part("adapts")]  # for how long those observers have run
    ringing: Annotated[Value, Part("m * adapts")]  # for how long another gain has been clear
    at_range_end: Annotated[Value, Part("m * adapts", Role.NOTE)]

    # The fault detector's. Its observers act on the first three, and `low` ends them.
    observed: Annotated[Value, Part("m + q + p", Role.DETECTOR)]  # scaled, less `baseline`
    observers: Annotated[Value, Part(None, Role.DETECTOR)]
    innovations: Annotated[Value, Part("(m + 1) * p", Role.DETECTOR)]  # ν; each input's share r
    baseline: Annotated[Value, Part("m + q + p", Role.DETECTOR)]  # each signal's first value
    has_baseline: Annotated[Value, Part("m + q + p", Role.DETECTOR)]
    smoothed: Annotated[Value, Part("(m + 1) * p", Role.DETECTOR)]  # the innovations, filtered
    mean_squares: Annotated[Value, Part("1 + 2 * suspects", Role.DETECTOR)]
    evidence: Annotated[Value, Part("1", Role.DETECTOR)]  # samples that an actuator looked faulty
    pending: Annotated[Value, Part("suspects", Role.DETECTOR)]  # samples left to answer a setpoint
    setpoint_change: Annotated[Value, Part("p", Role.DETECTOR)]
    filtered_target: Annotated[Value, Part("p", Role.DETECTOR)]
    filtered_unlimited: Annotated[Value, Part("p", Role.DETECTOR)]
    standstills: Annotated[Value, Part("p * standstill", Role.DETECTOR)]
    swings: Annotated[Value, Part("p * swing", Role.DETECTOR)]
    excursion: Annotated[Value, Part("3", Role.DETECTOR)]
    fault: Annotated[Value, Part("3", Role.DETECTOR)]  # its kind, its signal, and if it died down

    low: Annotated[Value, Part("m + p + sums", Role.LIMIT)]  # on z = (u, y), and on its sums
    high: Annotated[Value, Part("m + p + sums", Role.LIMIT)]
    rates: Annotated[Value, Part("m", Role.LIMIT)]

    hessian: Any = None  # the cost's, when the plan's gains were made; it is not in the vector

    @property
    def linear(self: "Parts[Any]") -> NDArray[Any]:
        return np.concatenate(self[:_LINEAR])

    @property
    def vector(self: "Parts[Any]") -> NDArray[Any]:
        return np.concatenate(self[:-1])


State = Parts[NDArray[Any]]
_HINTS = get_type_hints(Parts, include_extras=True)
PARTS: dict[str, Part] = {name: _HINTS[name].__metadata__[0] for name in Parts._fields[:-1]}
_LINEAR = Parts._fields.index("input")


def names_of(*roles: Role) -> list[str]:
    return [name for name, part in PARTS.items() if part.role in roles]


def cleared(state: State, *names: str) -> State:
    return state._replace(**{name: np.zeros(len(getattr(state, name))) for name in names})


class StateLayout:
    """Where each part lies in the vector."""

    def __init__(self, dimensions: Mapping[str, int], sizes: Mapping[str, int]) -> None:
        """`sizes` has those that the table leaves open. `sizes.c` has the same `dimensions`."""
        spans = []
        self.size = 0
        for name, part in PARTS.items():
            size = sizes[name] if part.size is None else eval(part.size, dict(dimensions))
            exists = part.role is not Role.DETECTOR or dimensions["supervised"]
            spans.append(slice(self.size, self.size + size * exists))
            self.size = spans[-1].stop
        self.spans = Parts(*spans)
        self.linear: int = self.spans.input.start

    def split(self, vector: NDArray[Any], hessian: NDArray[Any] | None = None) -> State:
        """Return views of the vector."""
        return Parts._make([*map(vector.__getitem__, self.spans[:-1]), hessian])

    def with_linear(self, state: State, linear: NDArray[Any]) -> State:
        return Parts._make([*map(linear.__getitem__, self.spans[:_LINEAR]), *state[_LINEAR:]])


def state_macros() -> list[tuple[str, str]]:
    """Return the table for C: the members of `Tables`, and a list for the checks of sizes."""
    entries = []
    for name, part in PARTS.items():
        factor = "supervised * " * (part.role is Role.DETECTOR)
        entries.append(f"PART({name}, {factor}({part.size or 0}))")
    members = ", ".join(f"at_{name}" for name in PARTS)
    return [("STATE_OFFSETS", members), ("STATE_PARTS", " ".join(entries))]
