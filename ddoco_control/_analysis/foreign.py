"""A user's own controller, or a python-control system, as a run meets it."""

import copy
import inspect
import re
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag

from .._base.checks import Array, quoted
from .._costs.general import Cost
from .._data.systems import check_finite, check_period, equations, is_continuous, system_names
from .._model.dynamics import Dynamics

_TRIAL_POINTS = 4  # at which a nonlinear system is tried for feedthrough


class Terminals(NamedTuple):
    """The names of a plant's signals."""

    inputs: list[str]
    outputs: list[str]
    disturbances: list[str]


def is_controller(given: Any) -> bool:
    return hasattr(given, "step") and hasattr(given, "input") and not isinstance(given, type)


def takes(controller: Any, keyword: str) -> bool:
    parameters = inspect.signature(controller.step).parameters
    return keyword in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def copy_of(controller: Any) -> Any:
    try:
        return copy.deepcopy(controller)
    except (TypeError, RuntimeError, NotImplementedError) as error:
        raise ValueError(
            f"A run takes a copy, so as to leave the {type(controller).__name__} as it is, but it "
            f"cannot be copied ({error}). Give its class a `__deepcopy__`."
        ) from None


def period_of(system: Any) -> float | bool | None:
    """Return the period of a plant or a controller, or None if it has none."""
    if isinstance(system, control.InputOutputSystem):
        return None if is_continuous(system) or system.dt is None else system.dt
    if hasattr(system, "behavior"):
        return system.behavior.records[0].dt
    return getattr(system, "dt", True)


def input_count(controller: Any) -> int:
    is_system = isinstance(controller, control.InputOutputSystem)
    return controller.noutputs if is_system else np.size(controller.input)


def proper(system: Any, name: str) -> control.StateSpace:
    check_finite(system, name)
    try:
        return control.ss(system)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} has no state-space form ({error}). Give a derivative a filter, and linearise "
            "what is not linear."
        ) from None


def wiring(system: Any, plant: Terminals, name: str) -> Array:
    """Return the matrix that gives a system's inputs from (y, d, r).

    Those are the errors, or (r, y). A system that is named as ours are has y, any d, and any r.
    """
    m, p, q = map(len, plant)
    labels = system.input_labels
    names = system_names(plant.inputs + plant.outputs + plant.disturbances)
    setpoints = [one for one in labels if re.fullmatch(r"r(\[\d+\])?", one)]
    measured = labels[: len(labels) - len(setpoints)]
    is_named = measured + setpoints == labels and len(measured) >= p
    if not setpoints:
        is_named = system.output_labels + labels in (names, names[: m + p])
    if is_named and measured != names[m : m + len(measured)] and set(measured) == set(names[m:]):
        raise ValueError(
            f"{name} has the signals {quoted(measured)}, and the plant has them in the order "
            f"{quoted(names[m:])}. Give both the same order."
        )
    y, d, r = np.split(np.eye(p + q + (len(setpoints) if is_named else p)), [p, p + q])
    if is_named:  # a disturbance that the plant lacks stays at rest
        fed = np.vstack([y, np.eye(len(measured) - p, q) @ d, r])
    else:
        fed = np.vstack([r, y]) if system.ninputs == 2 * p else r - y
    if (system.noutputs, system.ninputs) != (m, len(fed)):
        raise ValueError(
            f"{name} sets {system.noutputs} inputs from {system.ninputs} signals, but the plant "
            f"has the inputs {quoted(plant.inputs)} and the outputs {quoted(plant.outputs)}. Give "
            "each controller those signals: the errors r - y, or (r, y)."
        )
    return fed


def timed(system: control.StateSpace, readings: int, dt: float | bool) -> Dynamics:
    """Return a design from its readings and setpoints, sampled. Any feedthrough acts late."""
    if system.nstates and is_continuous(system):
        if dt is True:
            raise ValueError(
                "A controller is continuous, and the plant's sampling period is not known. Give "
                "the plant or the record a `dt`."
            )
        system = system.sample(float(dt), "tustin" if system.D[:, :readings].any() else "zoh")
    A, B, C, D = control.ssdata(system)
    if not D.any():
        return Dynamics(A, B, C, D)
    m = len(C)
    setpoints = B.shape[1] - readings
    if not D[:, :readings].any():  # only the setpoints need wait
        late = np.block([[A, B[:, readings:]], [np.zeros((setpoints, len(A) + setpoints))]])
        fed = block_diag(B[:, :readings], np.eye(setpoints))
        return Dynamics(late, fed, np.hstack([C, D[:, readings:]]), 0 * D)
    late = np.block([[A, np.zeros((len(A), m))], [C, np.zeros((m, m))]])
    return Dynamics(late, np.vstack([B, D]), np.eye(m, len(late), len(A)), 0 * D)


class SystemController:
    """Steps a python-control system from its zero state, with the timing of `compare`."""

    def __init__(self, system: Any, plant: Terminals, dt: float | bool) -> None:
        name = "The controller"
        check_period(period_of(system), dt, name)
        self.dt = dt
        self.input_labels, self.output_labels, self._disturbances = plant
        self._fed = wiring(system, plant, name)
        self._readings = len(plant.outputs) + len(plant.disturbances)
        if isinstance(system, control.LTI):
            system = control.ss(*timed(proper(system, name) * self._fed, self._readings, dt), dt)
            self._fed = np.eye(system.ninputs)
        self._system = system
        _, output, states = equations(system, dt)
        self._sample = 0
        self._state = np.zeros(states)
        self._signals = np.zeros(self._fed.shape[1])
        self.input = output(0, self._state, self._fed @ self._signals)
        trials = np.random.default_rng(0).normal(size=(_TRIAL_POINTS, system.ninputs))
        self._is_late = any((output(0, self._state, one) != self.input).any() for one in trials)

    def step(self, y: Array, cost: Cost, disturbance: Array | None = None) -> Array:
        """A lost reading is replaced by the last one."""
        loads = np.zeros(len(self._disturbances)) if disturbance is None else disturbance
        signals = np.concatenate([y, loads, self._setpoints(cost)])
        self._signals = np.where(np.isnan(signals), self._signals, signals)
        given = self._fed @ self._signals
        update, output, _ = equations(self._system, self.dt)
        before = self._state
        self._state = update(self._sample, before, given) if len(before) else before
        self.input = output(self._sample, before if self._is_late else self._state, given)
        self._sample += 1
        return self.input

    def _setpoints(self, cost: Any) -> Array:
        count = len(self._signals) - self._readings
        given = getattr(cost, "output_target", getattr(cost, "parameters", None)) if count else 0.0
        if given is None or np.size(given) not in (1, count):
            raise ValueError(
                f"A python-control system needs {count} setpoints. Give a QuadraticCost, whose "
                "`output_target` they are."
            )
        return given + np.zeros(count)
