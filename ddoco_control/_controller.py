"""The controller that users hold: a design, and a running state."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import control
import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from . import _report
from ._behavior import Behavior
from ._checks import Array, measurement, number, sample, start_input, whole_number
from ._core import starting
from ._core.algorithm import Algorithm
from ._core.design import Design, choose, too_short
from ._core.limits import Limits
from ._core.runner import Runner
from ._core.state import State
from ._core.weights import Weights
from ._costs.general import Cost
from ._data.record import Record
from ._export import block_diagram, c_code, storage
from ._export.files import write_atomically
from ._identify.screening import ShortRecordError, check_alike, experiments
from ._manifold import SteadyState, SteadyStateManifold


class DataDrivenOCOController:
    """Drives a recorded plant to the best steady state of a cost that may change at every step.

    This is Algorithm 1 of Nonhoff and Müller, "Online convex optimization for data-driven control
    of dynamical systems". An option left at None is chosen from the record, and shown by `print`.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        All that the controller knows of the plant.
    order : int, optional
        The paper's n. See `Behavior`.
    horizon : int, optional
        The paper's μ: the steps in which a plan comes to rest. By default the shortest that needs
        no large inputs.
    step_size : float, optional
        The paper's γ. By default the step is scaled by the cost's curvature.
    weights : Weights or array_like, optional
        The paper's Q. By default each input is weighed by its spread in the record.
    solver : {"pinv", "casadi"}, optional
        The β-step in closed form, or as a QP. Limits need the QP.
    feedback : float, optional
        From 0 to 1: how fast a lasting prediction error is removed. 0 is the paper, and the
        default for an exact record.
    limits : Limits, optional
        Limits on inputs, rates and outputs.
    replan : bool
        Re-optimise the whole plan under the cost's curvature, where the paper adds the smallest
        correction. `weights` then plays no part.
    stabilizer : control.StateSpace or control.TransferFunction, optional
        From the outputs' deviations to an input that is added to the plan's. One with feedthrough
        acts a sample late. See `design_stabilizer`.
    """

    def __init__(
        self,
        record: Record | Sequence[Record] | Behavior,
        *,
        order: int | None = None,
        horizon: int | None = None,
        step_size: float | None = None,
        weights: Weights | ArrayLike | None = None,
        solver: str | None = None,
        feedback: float | None = None,
        limits: Limits | None = None,
        replan: bool = False,
        stabilizer: Any = None,
    ) -> None:
        order = None if order is None else whole_number(order, "order")
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        behavior = record if isinstance(record, Behavior) else _learn(record, order, horizon)
        design = choose(
            behavior._records,
            behavior._model,
            behavior._evidence,
            order=order,
            horizon=horizon,
            step_size=step_size,
            weights=weights,
            solver=solver,
            feedback=feedback,
            limits=limits,
            replan=replan,
            stabilizer=stabilizer,
        )
        if limits is not None:
            behavior.manifold._check_reach(design.settings.bounds)
        self._assemble(behavior, design)

    def _assemble(self, behavior: Behavior, design: Design, state: State | None = None) -> None:
        self._behavior, self._settings, self._record = (
            behavior,
            design.settings,
            behavior._records[0],
        )
        self._algorithm = Algorithm(design)
        self._runner = Runner(self._algorithm, state or starting.at_rest(self._algorithm, None))
        self._outputs_only = not self._record.disturbance_labels

    @property
    def _state(self) -> State:
        return self._runner.state

    def step(
        self,
        y: ArrayLike,
        cost: Cost,
        *,
        disturbance: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Array:
        """Take one sample's reading and cost, and return the next input.

        Parameters
        ----------
        y : array_like
            The outputs measured while `input` was applied. NaN is a lost reading.
        cost : QuadraticCost, CasadiCost or your own
            That sample's cost. Your own needs ``value(u, y)`` and ``gradient(u, y)``.
        disturbance : array_like, optional
            That sample's measured disturbances, if the record has any. NaN keeps the last value.
        applied : array_like, optional
            The input that really acted, if it was not `input`.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If an argument is unusable. The controller is then as it was.
        """
        if type(y) is ndarray and disturbance is None and applied is None and self._outputs_only:
            if (u := self._runner.quick_step(y, cost)) is not None:
                return u
        record = self._record
        measured = measurement(y, record.output_labels, "y")
        if record.disturbance_labels or disturbance is not None:
            measured = np.concatenate(
                (measured, measurement(disturbance, record.disturbance_labels, "disturbance"))
            )
        if applied is not None:
            return self._runner.step(
                measured, cost, sample(applied, record.input_labels, "applied")
            )
        u = self._runner.quick_step(measured, cost)
        return self._runner.step(measured, cost) if u is None else u

    def reset(
        self,
        input: ArrayLike | None = None,
        *,
        past: Record | None = None,
        regularization: float | None = None,
    ) -> Array:
        """Start again, and return the input to apply now.

        Parameters
        ----------
        input : array_like, optional
            The input under which the plant is at rest. With neither this nor `past`, the start
            is the operating point, and with `feedback` the first reading corrects it.
        past : Record, optional
            The latest samples of a moving plant. Its last input is held for one more sample.
        regularization : float, optional
            The paper's λ, for its second initialisation from the last `order` samples of `past`.

        Returns
        -------
        ndarray
        """
        if past is None:
            if regularization is not None:
                raise ValueError("`regularization` applies to a start from `past`. Give that too.")
            u = None if input is None else start_input(input, self._record.input_labels)
            self._runner.state = starting.at_rest(self._algorithm, u)
        elif input is not None:
            raise ValueError(
                "Give `input` for a plant at rest, or `past` for a moving one, not both."
            )
        else:
            check_alike(past, self._record, "`past`")
            if regularization is not None:
                regularization = number(regularization, "regularization", zero_allowed=True)
            self._runner.state = starting.from_past(self._algorithm, past, regularization)
        return self.input

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._state.input.copy()

    @property
    def target(self) -> SteadyState:
        """The steady state that the plan leads to: the paper's zˢ."""
        algorithm = self._algorithm
        z = algorithm.equations.target(algorithm.layout.split(self._state.vector))
        return SteadyState(z[: algorithm.loop.m], z[algorithm.loop.m :])

    @property
    def noise_estimate(self) -> Array:
        """The latest reading less its prediction: the paper's ê."""
        return self._state.vector[self._algorithm.layout.spans.noise].copy()

    @property
    def solver_failures(self) -> int:
        """The steps since the last reset on which the QP failed, and the last plan was followed."""
        return self._state.failures

    @property
    def behavior(self) -> Behavior:
        """What the record says about the plant."""
        return self._behavior

    @property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return self._behavior.manifold

    @property
    def order(self) -> int:
        """The paper's n: as given, or else as found."""
        return self._settings.order

    @property
    def horizon(self) -> int:
        """The paper's μ."""
        return self._settings.horizon

    @property
    def step_size(self) -> float | None:
        """The paper's γ, or None for the step scaled by curvature."""
        return self._settings.step_size

    @property
    def feedback(self) -> float:
        """How fast a lasting prediction error is removed."""
        return self._settings.feedback

    @property
    def limits(self) -> Limits | None:
        """The limits in force, with a value for each signal."""
        return self._settings.bounds.as_limits() if self._settings.bounds else None

    def to_iosys(self, cost: Cost, *, name: str | None = None) -> control.NonlinearIOSystem:
        """Return the controller as a block for `control.interconnect`.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost or your own
            The block's inputs ``r[i]`` replace its ``output_target``, or its parameters.
        name : str, optional
            The block's name.

        Returns
        -------
        control.NonlinearIOSystem
            From the outputs, the disturbances and ``r[i]`` to the inputs. Its zero state is the
            controller as it is now.
        """
        return block_diagram.block(Algorithm(self._algorithm.design), self._state, cost, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the design and the running state, for `load_controller`.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.
        """
        write_atomically({Path(path): self._saved()})

    def generate_c(
        self, folder: str | os.PathLike[str], cost: Cost, name: str = "ddoco"
    ) -> tuple[Path, Path]:
        """Write the controller as C99 that starts from its present state.

        Parameters
        ----------
        folder : str or path
            Made if need be.
        cost : QuadraticCost or CasadiCost
            The C step's parameters replace its ``output_target``, or its parameters.
        name : str
            A C identifier, which names the two files and begins each public name in them.

        Returns
        -------
        header, source : path
        """
        return c_code.generate(self._algorithm, self._state, cost, Path(folder), name)

    def _saved(self) -> bytes:
        return storage.to_bytes(self._behavior, self._algorithm, self._state)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the versioned file, so that it too opens in later releases.
        return _restored, (self._saved(),)

    def __copy__(self) -> "DataDrivenOCOController":
        return _assembled(self._behavior, self._algorithm.design, self._state)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DataDrivenOCOController":
        return self.__copy__()  # the parts that are shared never change

    def _rows(self) -> list[_report.Row]:
        rows = self._behavior._rows()
        doubts = [row for row in rows if row[0] == "warning"]
        failures = (
            [("solver failures", str(self.solver_failures))]
            if self._settings.solver == "casadi"
            else []
        )
        return rows[: len(rows) - len(doubts)] + self._algorithm.design.rows() + failures + doubts

    def __repr__(self) -> str:
        return _report.as_text("DataDrivenOCOController", self._rows())

    def _repr_html_(self) -> str:
        return _report.as_html("DataDrivenOCOController", self._rows())


def load_controller(path: str | os.PathLike[str]) -> DataDrivenOCOController:
    """Load a saved controller, which goes on as if it had never stopped.

    Parameters
    ----------
    path : str or path
        A file written by `DataDrivenOCOController.save`.

    Returns
    -------
    DataDrivenOCOController

    Raises
    ------
    ValueError
        If the file is cut, damaged, of another kind, or from a newer release.
    """
    return _assembled(*storage.read(Path(path)))


def _restored(data: bytes) -> DataDrivenOCOController:
    """Pickles name this function, so it must stay where it is."""
    return _assembled(*storage.from_bytes(data, "The pickle"))


def _assembled(behavior: Behavior, design: Design, state: State) -> DataDrivenOCOController:
    controller = object.__new__(DataDrivenOCOController)
    controller._assemble(behavior, design, state)
    return controller


def _learn(record: Record | Sequence[Record], order: int | None, horizon: int | None) -> Behavior:
    try:
        return Behavior(record, order=order)
    except ShortRecordError as short:
        if order is None and horizon is None:
            raise
        # Name the length that the whole design needs, and not only its first stage.
        first = experiments(record)[0]
        inputs = len(first.inputs) + len(first.disturbances)
        whole = too_short(short.samples, inputs, order or 1, horizon or order or 1)
        noisy = f" ({short.needed} if it is noisy)" if short.needed > whole.needed else ""
        raise ShortRecordError(short.samples, whole.needed, whole.purpose + noisy) from None
