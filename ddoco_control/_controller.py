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
from ._behavior import Behavior, describe
from ._checks import Array, measurement, number, sample, start_input, warn, whole_number
from ._control import starting
from ._control.algorithm import Algorithm
from ._control.limits import Limits
from ._control.linear import linear_form
from ._control.options import Options, design_for, too_short
from ._control.runners import NOT_TAKEN, runner_for
from ._control.state import AugmentedState
from ._control.weights import Weights
from ._costs.general import Cost
from ._data.record import Record
from ._export import block_diagram, c_code, storage
from ._export.files import write_atomically
from ._export.storage import Snapshot
from ._identify.screening import ShortRecordError, check_alike, experiments
from ._manifold import SteadyState, SteadyStateManifold
from ._runtime.packing import REFUSED, SOLVER_FAILED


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
        The paper's γ. By default the step is scaled by the cost's Hessian.
    weights : Weights or array_like, optional
        The paper's Q. By default each input is weighed by its standard deviation in the record.
    solver : {"pinv", "casadi"}, optional
        The β-step in closed form, or as a QP. Limits need the QP.
    feedback : float, optional
        From 0 to 1: how fast a lasting prediction error is removed. 0 is the paper, and the
        default for an exact record.
    limits : Limits, optional
        Limits on inputs, rates and outputs.
    replan : bool
        Re-optimise the whole plan under the cost's Hessian, where the paper adds the smallest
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
        if isinstance(record, Snapshot):  # a copy, or a saved controller
            self._behavior = Behavior(record.design.found)
            self._adopt(record)
            return
        order = None if order is None else whole_number(order, "order")
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        self._behavior = record if isinstance(record, Behavior) else _learn(record, order, horizon)
        options = Options(
            order, horizon, step_size, weights, solver, feedback, limits, replan, stabilizer
        )
        design = design_for(self._behavior.identification, options)
        self._adopt(Snapshot(design, starting.at_rest(design, None)))

    def _adopt(self, snapshot: Snapshot) -> None:
        self._runner = runner_for(Algorithm(snapshot.design), snapshot.state)
        self._design, self._settings = snapshot.design, snapshot.design.settings
        self._record, self._quick_step = snapshot.design.record, self._runner.quick_step

    @property
    def snapshot(self) -> Snapshot:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return Snapshot(self._design, self._runner.state)

    @property
    def _parts(self) -> AugmentedState:
        return self._design.equations.layout.split(self._runner.state.vector)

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
        outcome = self._quick_step(y, cost, disturbance, applied)
        if type(outcome) is ndarray:
            return outcome
        if outcome == NOT_TAKEN or outcome & REFUSED:
            record = self._record
            measured = measurement(y, record.output_labels, "y")
            if record.disturbance_labels or disturbance is not None:
                known = measurement(disturbance, record.disturbance_labels, "disturbance")
                measured = np.concatenate((measured, known))
            acted = None if applied is None else sample(applied, record.input_labels, "applied")
            outcome = self._runner.step(measured, cost, acted)
            if not isinstance(outcome, int):
                return outcome
        if outcome & SOLVER_FAILED:
            warn(
                "The QP solver failed, so the controller follows its last feasible plan. "
                "`controller.solver_failures` counts these steps."
            )
        return self.input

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
            self._runner.state = starting.at_rest(self._design, u)
        elif input is not None:
            raise ValueError(
                "Give `input` for a plant at rest, or `past` for a moving one, not both."
            )
        else:
            check_alike(past, self._record, "`past`")
            if regularization is not None:
                regularization = number(regularization, "regularization", zero_allowed=True)
            self._runner.state = starting.from_past(self._design, past, regularization)
        return self.input

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._parts.input.copy()

    @property
    def target(self) -> SteadyState:
        """The steady state that the plan leads to: the paper's zˢ."""
        equations = self._design.equations
        z = equations.target @ self._runner.state.vector[: equations.layout.linear]
        return SteadyState(*np.split(z, [self._design.prediction.m]))

    @property
    def noise_estimate(self) -> Array:
        """The latest reading less its prediction: the paper's ê."""
        return self._parts.noise.copy()

    @property
    def solver_failures(self) -> int:
        """The steps since the last reset on which the QP failed, and the last plan was followed."""
        return int(self._parts.failures[0])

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
        """The paper's γ, or None for the step scaled by the Hessian."""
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
        return block_diagram.block(Algorithm(self._design), self._runner.state, cost, name)

    def to_statespace(self, cost: Cost, *, name: str | None = None) -> control.StateSpace:
        """Return the running controller, away from its limits, as a linear system.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost or your own
            One that is not quadratic is expanded at its best steady state.
        name : str, optional
            The system's name.

        Returns
        -------
        control.StateSpace
            Minimal and in deviations, with the signals of `to_iosys`. It carries its own minus
            sign, so close the loop with `control.interconnect`, or with ``sign=1``.

        See Also
        --------
        check_margins : The margins of that loop.
        """
        form = linear_form(Algorithm(self._design), self._runner.state, cost)
        readings = len(self._record.outputs) + len(self._record.disturbances)
        names = block_diagram.signal_names(self._record, form.B.shape[1] - readings)
        return control.ss(*form, self._record.dt, name=name, **names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the design and the running state, for `load_controller`.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.
        """
        write_atomically({Path(path): storage.to_bytes(*self.snapshot)})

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
        return c_code.generate(
            Algorithm(self._design), self._runner.state, cost, Path(folder), name
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the versioned file, so that it too opens in later releases.
        return _restored, (storage.to_bytes(*self.snapshot),)

    def __copy__(self) -> "DataDrivenOCOController":
        return _resumed(self.snapshot)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DataDrivenOCOController":
        return self.__copy__()  # the parts that are shared never change

    def _rows(self) -> list[_report.Row]:
        rows = describe(self._behavior) + self._design.rows()
        if self._settings.bounds or self._settings.solver == "casadi":
            rows.append(("solver failures", str(self.solver_failures)))
        return rows + [("warning", note) for note in self._behavior.notes]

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
    return _resumed(storage.read(Path(path)))


def _restored(data: bytes) -> DataDrivenOCOController:
    """Pickles name this function, so it must stay where it is."""
    return _resumed(storage.from_bytes(data, "The pickle"))


def _resumed(snapshot: Any) -> DataDrivenOCOController:
    return DataDrivenOCOController(snapshot)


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
