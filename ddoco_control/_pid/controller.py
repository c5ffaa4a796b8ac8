"""The PID controller."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._base.checks import Array, in_order, measurement, number, per_signal, sample, start_input
from .._base.text import Row, as_html, as_text, shown
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._data.systems import system_names, timebase
from .._design.limits import Limits, as_limits, bounds_of
from .._step.actuation import check_usable
from .._step.bounds import Bounds

_FILTER_SHARE = 0.1  # of the derivative time, by default
_TRACKING_SHARE = 0.5  # of the integral time, in which the integral follows a limited input
_SETTINGS = ("gain", "integral_time", "derivative_time", "filter_time", "setpoint_weight")


class PidController:
    """A PID in the standard form, with the derivative on the reading, and anti-windup.

    ``u = gain (setpoint_weight r - y + ∫(r - y) dt / integral_time - derivative_time dy/dt)``,
    where dy/dt passes a first-order filter. Both are taken by backward differences. As for every
    controller here, a reading gives the input of the next sample.

    Parameters
    ----------
    gain : float or array_like
        Negative for a plant whose output falls as its input rises. Arrays make one loop from each
        output to the input of the same number.
    integral_time : float or array_like
        In the units of `dt`, as are the other times. Infinity is no integral action.
    derivative_time : float or array_like
        Zero is a PI.
    dt : float
        The sampling period.
    filter_time : float or array_like, optional
        The time constant of the derivative's filter. By default a tenth of `derivative_time`.
    setpoint_weight : float or array_like
        Below 1 it softens the answer to a setpoint, and leaves that to a load as it is.
    limits : Limits, optional
        On the inputs and their rates.
    input_labels, output_labels : list of str, optional
        The signals' names, by which dicts are matched.
    time_unit : str, optional
        That of `dt` and the other times, for the print. By default seconds.

    Notes
    -----
    The arguments are the attributes, and can be read but not set. The setpoint r is the
    ``output_target`` of each step's cost. A loop holds its input while its reading is lost, or
    while the cost gives its output no weight.

    See Also
    --------
    tune_pid : Finds the settings from a record.
    compare : Puts it beside other controllers.

    Examples
    --------
    >>> pid = dd.PidController(2.0, 10.0, dt=1.0, limits=dd.Limits(inputs=(0, 100)))
    >>> _ = pid.reset(50)
    >>> pid.step(20.0, dd.QuadraticCost(output_target=25)).tolist()
    [61.0]
    """

    _time_unit: str | None = None  # released pickles have none

    def __init__(
        self,
        gain: ArrayLike,
        integral_time: ArrayLike,
        derivative_time: ArrayLike = 0.0,
        *,
        dt: float,
        filter_time: ArrayLike | None = None,
        setpoint_weight: ArrayLike = 1.0,
        limits: Limits | None = None,
        input_labels: Sequence[str] | None = None,
        output_labels: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self._time_unit = None if time_unit is None else str(time_unit)
        self._dt = True if dt is True else number(dt, "dt")
        given: list[Any] = [gain, integral_time, derivative_time, filter_time, setpoint_weight]
        loops = max(np.size(np.array(one, object)) for one in (*given, input_labels, output_labels))
        self._inputs = _labels(input_labels, "u", loops)
        self._outputs = _labels(output_labels, "y", loops)
        self._scalar = loops == 1 and not any(np.ndim(one) for one in given)
        if filter_time is None:
            given[3] = _FILTER_SHARE * per_signal(derivative_time, self._inputs, "derivative_time")
        named = zip(given, _SETTINGS, strict=True)
        self._settings = np.array([per_signal(one, self._inputs, name) for one, name in named])
        _check_settings(self._settings)
        self._limited = _input_bounds(limits, self._inputs, self._outputs)
        self._bounds = self._limited or Bounds.none(loops, loops)
        self._start = np.clip(0.0, self._bounds.low[:loops], self._bounds.high[:loops])
        self.reset()

    def _setting(self, index: int) -> Any:
        return float(self._settings[index, 0]) if self._scalar else self._settings[index].copy()

    gain = property(lambda self: self._setting(0), doc="The proportional gain.")
    integral_time = property(lambda self: self._setting(1), doc="The integral time.")
    derivative_time = property(lambda self: self._setting(2), doc="The derivative time.")
    filter_time = property(lambda self: self._setting(3), doc="That of the derivative's filter.")
    setpoint_weight = property(lambda self: self._setting(4), doc="The setpoint's weight.")
    dt = property(lambda self: self._dt, doc="The sampling period.")
    time_unit = property(lambda self: self._time_unit, doc="The unit of the times, if stated.")
    input_labels = property(lambda self: list(self._inputs), doc="The inputs' names.")
    output_labels = property(lambda self: list(self._outputs), doc="The outputs' names.")

    @property
    def limits(self) -> Limits | None:
        """The limits in force, with a value for each signal."""
        return as_limits(self._limited) if self._limited else None

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._input.copy()

    def reset(self, input: ArrayLike | None = None) -> Array:
        """Start again with no bump, from a plant at rest under `input`, and return that.

        Parameters
        ----------
        input : array_like, optional
            By default the last that was given here, or else zero.

        Returns
        -------
        ndarray
        """
        if input is not None:
            self._start = start_input(input, self._inputs)
        self._input = np.clip(self._start, *self._bounds.at_start(self._start))
        self._integral = np.full(len(self._input), np.nan)  # until the first reading
        self._filtered = np.full(len(self._input), np.nan)
        return self.input

    def step(
        self,
        y: ArrayLike,
        cost: Cost,
        *,
        disturbance: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Array:
        """Return the next input.

        The arguments are those of `DataDrivenOCOController.step`. `cost` is a `QuadraticCost`,
        and `disturbance` is not used.
        """
        y = measurement(y, self._outputs, "y")
        setpoint, weighed = self._setpoints(cost)
        before = self._input if applied is None else sample(applied, self._inputs, "applied")
        gain, reset, rate, smoothing, tracking, weight = self._per_sample()
        first = np.isnan(self._filtered)
        filtered = np.where(first, y, self._filtered)
        change = smoothing * (y - filtered)
        integral = np.where(first, self._input - gain * (weight - 1) * y, self._integral)
        integral = integral + (before - self._input)  # the loop goes on from what really acted
        lost = np.isnan(y) | ~weighed
        integral = integral + np.where(lost, 0.0, gain * reset * (setpoint - y))
        wanted = np.where(lost, before, integral + gain * (weight * setpoint - y - rate * change))
        check_usable(wanted)
        self._input = np.clip(wanted, *self._bounds.after(before))
        self._integral = integral + tracking * (self._input - wanted)
        self._filtered = np.where(lost, filtered, filtered + change)
        self._filtered[~weighed] = np.nan  # so that it starts afresh, with no bump
        return self.input

    def _per_sample(self) -> tuple[Array, ...]:
        gain, integral_time, derivative_time, filter_time, weight = self._settings
        reset = self._dt / integral_time
        smoothing = self._dt / (filter_time + self._dt)
        tracking = np.minimum(reset / _TRACKING_SHARE, 1.0)
        return gain, reset, derivative_time / self._dt, smoothing, tracking, weight

    def _setpoints(self, cost: Cost) -> tuple[Array, Array]:
        """Return each output's, and whether the cost weighs it."""
        if type(cost) is not QuadraticCost:
            raise ValueError(
                f"A PID follows a setpoint, which a {type(cost).__name__} does not have. Give a "
                "QuadraticCost with an `output_target`."
            )
        target = in_order(cost.output_target, self._outputs, "output_target")
        weight = np.array(in_order(cost.output_weight, self._outputs, "output_weight", 1.0))
        weights = weight.diagonal() if weight.ndim == 2 else weight
        weighed = per_signal(weights, self._outputs, "output_weight") != 0
        return per_signal(target, self._outputs, "output_target"), weighed

    def to_statespace(
        self, cost: Cost | None = None, *, name: str | None = None
    ) -> control.StateSpace:
        """Return the controller, away from its limits, as a linear system.

        Parameters
        ----------
        cost : QuadraticCost, optional
            Not used; it is taken so that every controller has the same call.
        name : str, optional
            The system's name.

        Returns
        -------
        control.StateSpace
            From the outputs and then the setpoints ``r[i]`` to the inputs, with the sample's delay.
            It carries its own minus sign, so close the loop with ``sign=1``.
        """
        loops = [_one_loop(*own) for own in np.transpose(self._per_sample())]
        A, from_reading, from_setpoint, C = (block_diag(*part) for part in zip(*loops, strict=True))
        m = len(loops)
        names = system_names([*self._inputs, *self._outputs, *(f"r[{i}]" for i in range(m))])
        B = np.hstack([from_reading, from_setpoint])
        dt = timebase(self._dt)
        return control.ss(A, B, C, 0, dt, name=name, inputs=names[m:], outputs=names[:m])

    def __repr__(self) -> str:
        return as_text("PidController", pid_rows(self))

    def _repr_html_(self) -> str:
        return as_html("PidController", pid_rows(self))


def pid_rows(pid: PidController) -> list[Row]:
    """Return each loop's settings in the standard and the parallel form."""
    stated = shown(pid.time_unit or "s")
    unit, each = ("samples", "sample") if pid.dt is True else (stated, stated)
    settings = np.array([np.atleast_1d(getattr(pid, name)) for name in _SETTINGS])
    rows = []
    for u, y, own in zip(pid.input_labels, pid.output_labels, settings.T, strict=True):
        K, Ti, Td, Tf, weight = own
        Ki = K / Ti + 0.0
        Kd = K * Td + 0.0
        lines = [
            f"standard: K = {K:.4g}, Ti = {Ti:.4g} {unit}, Td = {Td:.4g} {unit}",
            f"parallel: Kp = {K:.4g}, Ki = {Ki:.4g} per {each}, Kd = {Kd:.4g} {unit}",
            f"derivative filter {Tf:.3g} {unit}; setpoint weight {weight:.2g}",
        ]
        rows.append((shown(f"{y} to {u}"), "\n".join(lines)))
    bounds = bounds_of(pid.limits, pid.input_labels, pid.output_labels)
    limits = bounds.describe(pid.input_labels + pid.output_labels) if bounds else "none"
    period = "not given" if pid.dt is True else f"{pid.dt:g} {unit}"
    return [*rows, ("sampling period", period), ("limits", limits)]


def _one_loop(
    gain: float, reset: float, rate: float, smoothing: float, _tracking: float, weight: float
) -> tuple[Array, ...]:
    """Return A, the B of the reading and of the setpoint, and C, of (input, integral, filter)."""
    slope = gain * rate * smoothing
    A = np.array([[0, 1, slope], [0, 1, 0], [0, 0, 1 - smoothing]])
    from_reading = np.array([[-gain * (1 + reset) - slope], [-gain * reset], [smoothing]])
    from_setpoint = np.array([[gain * (weight + reset)], [gain * reset], [0]])
    kept = np.array([True, reset > 0, rate > 0])
    return A[kept][:, kept], from_reading[kept], from_setpoint[kept], np.eye(1, kept.sum())


def _labels(labels: Sequence[str] | None, letter: str, loops: int) -> list[str]:
    names = [labels] if isinstance(labels, str) else list(labels or ())
    if labels is not None and len(names) != loops:
        raise ValueError(f"There are {len(names)} labels for {loops} loops. Give one for each.")
    return names or [f"{letter}[{index}]" for index in range(loops)]


def _check_settings(settings: Array) -> None:
    gain, integral_time, derivative_time, filter_time, weight = settings
    rules = {
        "`gain` must be finite": np.isfinite(gain),
        "`integral_time` must be above 0, or infinite for no integral": integral_time > 0,
        "`derivative_time` must be finite, and 0 or more": np.isfinite(derivative_time)
        & (derivative_time >= 0),
        "`filter_time` must be finite, and 0 or more": np.isfinite(filter_time)
        & (filter_time >= 0),
        "`setpoint_weight` must be finite, and 0 or more": np.isfinite(weight) & (weight >= 0),
    }
    for (rule, holds), values in zip(rules.items(), settings, strict=True):
        if not holds.all():
            raise ValueError(f"{rule}, not {values[holds.argmin()]:g}.")


def _input_bounds(limits: Limits | None, inputs: list[str], outputs: list[str]) -> Bounds | None:
    bounds = bounds_of(limits, inputs, outputs)
    if bounds and bounds.finite[len(inputs) :].any():
        raise ValueError(
            "A PID cannot keep output limits. Leave them out, or use DataDrivenOCOController."
        )
    return bounds
