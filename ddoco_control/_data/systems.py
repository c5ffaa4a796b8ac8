"""Any python-control system as a sampled plant, and names that python-control accepts."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from .._base.checks import Array
from .time.column import in_time_unit

# Logged clocks wobble, so a record's period is only this close to the nominal one.
PERIOD_TOLERANCE = 0.01

_AT_REST = 1e-6  # of the state's change at zero
_INTEGRATING = 1e-11  # of the fastest mode's rate


class SampledPlant(NamedTuple):
    """A plant's two equations, as functions of (step, state, input)."""

    update: Callable[[int, Array, Array], Array]
    output: Callable[[int, Array, Array], Array]
    states: int


class Period(float):
    """A record's period, which python-control takes as equal to any within our tolerance.

    `control.interconnect` compares periods by `numpy.isclose`, and has no tolerance to set.
    """

    def __array_function__(self, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
        def bare(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(bare, value))
            return float(value) if isinstance(value, Period) else value

        if function is np.isclose and len(args) == 2 and not kwargs:
            kwargs = {"rtol": PERIOD_TOLERANCE, "atol": 0.0}
        return function(*bare(args), **{name: bare(value) for name, value in kwargs.items()})


def timebase(dt: float | bool) -> float | bool:
    """Return a record's period for a python-control system."""
    return True if dt is True else Period(dt)


def is_continuous(plant: Any) -> bool:
    """With ``dt=None``, python-control steps a linear system and integrates a nonlinear one."""
    if isinstance(plant, control.StateSpace) or not plant.nstates:
        return bool(plant.isctime(strict=True))
    return bool(plant.isctime())


def check_period(found: Any, dt: float | bool, what: str, unit: str | None = None) -> None:
    """Refuse two sampling periods that are both stated, and differ."""
    if found is True or found is None or dt is True:
        return
    if abs(found - dt) > PERIOD_TOLERANCE * dt:
        theirs, ours = (f"{period:g} {unit or ''}".rstrip() for period in (found, dt))
        raise ValueError(
            f"{what} has dt = {theirs}, but the record has dt = {ours}. Sample both at one rate."
        )


def check_same_period(one: Any, record: Any, what: str) -> None:
    """The same for two things that have a `dt`, and may each have a `time_unit`."""
    units = [getattr(own, "time_unit", None) for own in (one, record)]
    found = in_time_unit(getattr(one, "dt", True), *units)
    check_period(found, getattr(record, "dt", True), what, units[1] if all(units) else None)


def check_finite(system: Any, name: str) -> None:
    """Slycot never returns from some systems that hold NaN."""
    parts = []
    if isinstance(system, control.TransferFunction):
        parts = [one for side in (system.num, system.den) for row in side for one in row]
    elif isinstance(system, control.StateSpace):
        parts = [system.A, system.B, system.C, system.D]
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError(f"{name} holds NaN or an infinity. Check how it was made.")


def sampled(plant: Any, dt: float | bool) -> Any:
    """Check a plant against the record's period; a linear one becomes a discrete state space."""
    if not isinstance(plant, control.InputOutputSystem):
        raise ValueError(
            f"The plant must be a python-control system, not a {type(plant).__name__}. "
            "Make one with `control.ss`, `control.tf` or `control.nlsys`."
        )
    check_finite(plant, "The plant")
    if isinstance(plant, control.TransferFunction):
        plant = control.ss(plant)
    if not is_continuous(plant):
        check_period(plant.dt, dt, "The plant")
    elif dt is True:
        raise ValueError(
            "The plant is continuous, as is a `nlsys` with dt=None, and no sampling period is "
            "known. Give `dt`, or make the plant discrete."
        )
    elif isinstance(plant, control.StateSpace):
        return plant.sample(dt)
    return plant


def check_signals(plant: Any, record: Any, *, unmeasured: bool = False) -> None:
    """Refuse a plant whose signals are not the record's; it may have `unmeasured` inputs too."""
    inputs = record.input_labels + record.disturbance_labels
    outputs = record.output_labels
    enough = plant.ninputs > len(inputs) if unmeasured else plant.ninputs == len(inputs)
    reordered = any(
        ours != theirs and sorted(ours) == sorted(theirs)
        for ours, theirs in ((inputs, plant.input_labels), (outputs, plant.output_labels))
    )
    if not enough or plant.noutputs != len(outputs) or reordered:
        raise ValueError(
            f"The plant has the inputs {plant.input_labels} and outputs {plant.output_labels}, "
            f"but the record has {inputs} and {outputs}. Give it the record's inputs, then one "
            "for each disturbance, and the record's outputs, in that order."
        )


def equations(plant: Any, dt: float | bool) -> SampledPlant:
    """Return the plant's equations with the input held over each period."""
    plant = sampled(plant, dt)
    period = float(dt)
    if isinstance(plant, control.StateSpace):
        A = plant.A
        B = plant.B
        C = plant.C
        D = plant.D
        return SampledPlant(lambda _, x, u: A @ x + B @ u, lambda _, x, u: C @ x + D @ u, len(A))

    def update(step: int, x: Array, u: Array) -> Array:
        start = step * period
        if not is_continuous(plant):
            return np.ravel(plant.dynamics(start, x, u))
        span = (start, start + period)
        solved = solve_ivp(plant.dynamics, span, x, "LSODA", args=(u,), rtol=1e-9, atol=1e-11)
        if not solved.success:
            raise ValueError(
                f"The plant cannot be integrated at step {step}: {solved.message} Check its "
                "equations at this state, or limit the inputs."
            )
        return solved.y[:, -1]

    if plant.nstates is None:
        raise ValueError("The plant does not say how many states it has. Pass it `states=`.")
    return SampledPlant(
        update, lambda k, x, u: np.ravel(plant.output(k * period, x, u)), plant.nstates
    )


def state_at_rest(plant: Any, inputs: Array) -> Array | None:
    """Return a steady state under constant inputs, sought from zero; or None if none is found."""

    def change(x: Array) -> Array:
        return np.ravel(plant.dynamics(0.0, x, inputs)) - (0 if is_continuous(plant) else x)

    state = np.zeros(plant.nstates)
    with np.errstate(all="ignore"):
        push = np.linalg.norm(change(state))
        if not 0 < push < np.inf:
            return state if push == 0 else None
        if isinstance(plant, control.StateSpace):
            slopes = plant.A - np.eye(len(state)) * (not is_continuous(plant))
            state = np.linalg.lstsq(slopes, -change(state), rcond=_INTEGRATING)[0]
        else:
            state = least_squares(change, state, x_scale="jac", gtol=None).x
        return state if np.linalg.norm(change(state)) < _AT_REST * push else None


def system_names(labels: Sequence[str]) -> list[str]:
    """Return distinct names without what python-control reads as a path, a sign or a range."""
    names: list[str] = []
    for label in labels:
        name = re.sub(r"^-|\.|(?<=[\[\d]):(?=\d*\]$)", "_", label) or "_"
        while name in names or (name != label and name in labels):
            name += "_"
        names.append(name)
    return names
