"""The baseline of the paper's second experiment."""

from collections.abc import Sequence

import control
import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, measurement, number, sample, start_input
from .._behavior.behavior import Behavior
from .._behavior.manifold import SteadyStateManifold
from .._costs.general import Cost, expand, gradient_per_parameter, matched
from .._data.record import Record
from .._data.systems import timebase
from .._design.feedback.stabilizing import check_stable
from .._design.limits import Limits, as_limits, bounds_of
from .._export.block_diagram import signal_names
from .._model.curves import STRAIGHT
from .._step.actuation import check_usable


class GradientFlowController:
    """Gradient descent on the input, from the measured outputs and the record's steady-state gain.

    The update is ``u ← u - η (∇ᵤL(u, ỹ) + Gᵀ ∇ᵧL(u, ỹ))``, after Bianchin, Vaquero, Cortés and
    Dall'Anese, "Online stochastic optimization for unknown linear systems: data-driven synthesis
    and controller analysis". It ignores the plant's dynamics, so η must be small.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        An experiment on a stable plant.
    step_size : float
        η.
    order : int, optional
        As for `Behavior`.
    limits : Limits, optional
        Input and rate limits, onto which each input is projected.
    """

    _curves = STRAIGHT  # released pickles have none

    def __init__(
        self,
        record: Record | Sequence[Record] | Behavior,
        *,
        step_size: float,
        order: int | None = None,
        limits: Limits | None = None,
    ) -> None:
        self._step_size = number(step_size, "step_size")
        self._behavior = behavior = (
            record if isinstance(record, Behavior) else Behavior(record, order=order)
        )
        self._record = first = behavior.records[0]
        model = behavior.identification.model
        check_stable(behavior.identification)
        self._gain = behavior.manifold.gain
        self._curves = model.curves.of(model.z)
        self._scale = model.scale[model.z]
        self._bounds = bounds_of(limits, first.input_labels, first.output_labels)
        if self._bounds and self._bounds.finite[model.m :].any():
            raise ValueError(
                "GradientFlowController cannot keep output limits. Leave them out, or use "
                "DataDrivenOCOController."
            )
        self.reset()

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._input.copy()

    @property
    def behavior(self) -> Behavior:
        """What the record says about the plant."""
        return self._behavior

    @property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return self._behavior.manifold

    @property
    def limits(self) -> Limits | None:
        """The limits in force, with a value for each signal."""
        return as_limits(self._bounds) if self._bounds else None

    def reset(self, input: ArrayLike | None = None) -> Array:
        """Start again from `input`, by default the operating point's, and return it."""
        point = self.manifold.operating_point
        u = point.inputs if input is None else start_input(input, self._record.input_labels)
        outputs = point.outputs + self._gain @ (self._curves.linearised(u) - point.inputs)
        self._reading = self._curves.of(slice(len(u), None)).in_user_units(outputs)
        self._input = np.clip(u, *self._bounds.at_start(u)) if self._bounds else u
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

        The arguments are those of `DataDrivenOCOController.step`. A lost reading is replaced by the
        last one, and `disturbance` is not used: this method sees it through the outputs.
        """
        record = self._record
        y = measurement(y, record.output_labels, "y")
        y = np.where(np.isnan(y), self._reading, y)
        u = self._input if applied is None else sample(applied, record.input_labels, "applied")
        by_input, by_output = np.split(
            expand(matched(cost, record), np.append(u, y), len(u), self._scale)[0], [len(u)]
        )
        of_inputs, of_outputs = np.split(self._curves.slopes(np.append(u, y)), [len(u)])
        gain = self._gain * of_inputs / of_outputs[:, None]
        wanted = u - self._step_size * (by_input + gain.T @ by_output)
        check_usable(wanted)
        self._input = np.clip(wanted, *self._bounds.after(u)) if self._bounds else wanted
        self._reading = y
        return self.input

    def to_statespace(self, cost: Cost, *, name: str | None = None) -> control.StateSpace:
        """Return the update as a linear system, about the operating point.

        Its signals are those of `DataDrivenOCOController.to_statespace`.
        """
        record = self._record
        m = len(record.inputs)
        cost = matched(cost, record)
        point = np.concatenate(self.manifold.operating_point)
        descent = -self._step_size * np.hstack([np.eye(m), self._gain.T])
        by_input, by_output = np.hsplit(descent @ expand(cost, point, m, self._scale)[1], [m])
        by_parameter = descent @ gradient_per_parameter(cost, point, m)
        B = np.hstack([by_output, np.zeros((m, len(record.disturbances))), by_parameter])
        names = signal_names(record, by_parameter.shape[1])
        dt = timebase(record.dt)
        return control.ss(np.eye(m) + by_input, B, np.eye(m), 0, dt, name=name, **names)

    def __repr__(self) -> str:
        return f"<GradientFlowController: step size {self._step_size:g}>"
