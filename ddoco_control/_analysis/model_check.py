"""The data-driven results, held against a true model."""

from dataclasses import dataclass, replace
from typing import Any

import control
import numpy as np
from scipy.linalg import subspace_angles

from .._base.checks import Array
from .._base.text import Row, as_html, as_text
from .._behavior.behavior import Behavior
from .._costs.quadratic import QuadraticCost
from .._data.collecting import excitation
from .._model.delays import Delayed
from .._model.dynamics import Dynamics, controllability_index, minimal, states_of
from .._model.prediction import PredictionModel
from .._model.steady import steady_states
from .loop import Designed, closed_poles, feedback_of, true_dynamics

_EXACT_TOLERANCE = 1e-6
_NOISY_TOLERANCES = (0.01, 0.25)  # the range of a tolerance that follows the error bars
_SIMULATED = 300


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """The result of `check_against_model`. Print it for each check and its tolerance.

    Attributes
    ----------
    passed : bool
        Whether every check holds.
    gain_error : float
        The error of the steady-state gain, relative, in the 2-norm. NaN for an integrating plant.
    subspace_angle : float
        The largest angle between the two manifolds, in radians, with each signal scaled by its
        standard deviation.
    prediction_error : float
        The worst output's relative error in a simulation from rest.
    tolerance : float
        What the gain error and the angle may be.
    minimal_order, controllability_index : int
        The true plant's.
    """

    passed: bool
    gain_error: float
    subspace_angle: float
    prediction_error: float
    tolerance: float
    minimal_order: int
    controllability_index: int
    _rows: tuple[Row, ...]

    def _title(self) -> str:
        return f"Check against the model: {'passed' if self.passed else 'FAILED'}"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return as_text(self._title(), self._rows)

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._rows)


def check_against_model(controller: Any, plant: Any) -> ModelCheck:
    """Compare what was learned from a record with a model, and check the paper's assumptions.

    Parameters
    ----------
    controller : DataDrivenOCOController, GradientFlowController or Behavior
        What was learned.
    plant : control.StateSpace or control.TransferFunction
        The model. Its inputs are the record's inputs, then its disturbances.

    Returns
    -------
    ModelCheck
        An exact record must agree to 1e-6. A noisy one must agree to three times its own error
        bars, kept between 1 % and 25 %.

    See Also
    --------
    check_margins : Whether the loop would hold that plant.
    Behavior.to_statespace : The plant that the record implies.

    Examples
    --------
    >>> plant = dd.plants.quadruple_tank()
    >>> behavior = dd.Behavior(dd.collect(plant, 400, seed=0))
    >>> [dd.check_against_model(behavior, gain * plant).passed for gain in (1, 1.1)]
    [True, False]
    """
    behavior = (
        controller if isinstance(controller, Behavior) else getattr(controller, "behavior", None)
    )
    if behavior is None:
        raise ValueError(
            "The first argument must be a controller or a Behavior, and the second the plant."
        )
    _, model, statistics, _ = behavior.identification
    manifold = behavior.manifold
    true = true_dynamics(behavior.identification, plant)
    m = model.m
    q = model.q
    checks = list[tuple[str, bool, str]]()
    integrates = model.integrates

    tolerance = predicted_tolerance = _EXACT_TOLERANCE
    basis = "rounding, as the record is exact"
    gain_error = scaled_error = np.nan
    if not integrates and not true.integrates:
        units = model.gain_units[:, :m]
        gain = true.rest()[1][:, :m]
        gain_error = _relative(manifold.gain - gain * units, gain * units)
        scaled_error = _relative(model.dynamics.rest()[1] - true.rest()[1], true.rest()[1])
    if not behavior.exact:
        bars = 0.0 if integrates else _relative(manifold.gain_std, manifold.gain)
        tolerance = float(np.clip(3 * bars, *_NOISY_TOLERANCES))
        predicted_tolerance = min(
            max(2 * tolerance, statistics.noise.max()), 2 * _NOISY_TOLERANCES[1]
        )
        basis = "three error bars, within 1 to 25 %, as the record is noisy"
    if not np.isnan(gain_error):
        text = f"{gain_error:.2g}, and {scaled_error:.2g} with scaled signals"
        checks.append(
            ("gain error", gain_error <= tolerance and scaled_error <= predicted_tolerance, text)
        )
    bases = model.steady.signals[:, :m], steady_states(true, m).signals[:, :m]
    angle = float(subspace_angles(*bases).max())
    checks.append(("subspace angle", angle <= predicted_tolerance, f"{angle:.2g} rad"))
    prediction_error = _prediction_error(model.dynamics, true, q)
    predicts = prediction_error <= predicted_tolerance
    checks.append(("prediction error", predicts, f"{prediction_error:.2g}"))

    design = controller.snapshot.design if isinstance(controller, Designed) else None
    stabilizer = design.settings.stabilizer if design else None
    radius = PredictionModel(replace(model, plant=Delayed.of(true)), stabilizer).dynamics.radius
    under = " under the stabilizer" if stabilizer else ""
    if design and design.gains.prestabilizing is not None:
        weights = QuadraticCost(output_weight=model.scale[q:] ** -2.0)
        ours = feedback_of(design, controller.snapshot.state, weights, False)
        radius = np.abs(closed_poles(true, ours)).max()
        under = " in closed loop"
    checks.append(("stability", radius < 1 - 1e-10, f"largest pole magnitude {radius:.6g}{under}"))
    least = minimal(true)
    order = getattr(controller, "order", behavior.order)
    # States too faint to spoil a prediction need not be found.
    checks.append(
        (
            "order",
            order >= len(least.A) or predicts,
            f"{order}; the plant's minimal order is {len(least.A)}",
        )
    )
    index = controllability_index(least.A, least.B[:, :m])
    if hasattr(controller, "horizon"):
        text = f"{controller.horizon}; the plant's controllability index is {index}"
        checks.append(("horizon", controller.horizon >= index, text))

    rows = [(name, f"{'ok' if holds else 'FAILED'}: {text}") for name, holds, text in checks]
    rows.append(
        (
            "tolerance",
            f"{tolerance:.2g} on the gain ({basis}); {predicted_tolerance:.2g} on the rest",
        )
    )
    passed = all(holds for _, holds, _ in checks)
    if not predicts and plant.isctime(strict=True):
        ramped = control.ss(plant).sample(behavior.records[0].dt, "foh")
        error = _prediction_error(model.dynamics, true_dynamics(behavior.identification, ramped), q)
        if error <= predicted_tolerance:
            cause = (
                "the record's inputs were interpolated between the samples, as python-control "
                "does for a continuous plant, and not held. Record from `plant.sample(dt)`."
            )
            rows.append(("cause", cause))
    return ModelCheck(
        passed, gain_error, angle, prediction_error, tolerance, len(least.A), index, tuple(rows)
    )


def _relative(error: Array, size: Array) -> float:
    return float(np.linalg.norm(error, 2) / (np.linalg.norm(size, 2) + 1e-300))


def _prediction_error(learned: Dynamics, true: Dynamics, inputs: int) -> float:
    growth = np.log(max(learned.radius, true.radius, 1.0))
    samples = int(np.clip(np.log(100.0) / max(growth, 1e-9), 10, _SIMULATED))
    u = excitation(inputs, samples, hold=5, seed=0)
    ours, theirs = (
        C @ states_of(A, B, u, np.zeros(len(A)))[:, :-1] + D @ u for A, B, C, D in (learned, true)
    )
    return float(
        (
            np.linalg.norm(ours - theirs, axis=1)
            / np.maximum(np.linalg.norm(theirs, axis=1), 1e-300)
        ).max()
    )
