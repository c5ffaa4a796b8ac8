"""A record's model under some settings: all that a controller's gains are made from."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._identify.identification import Identification
from .._identify.screening import pieces_of
from .._model.dynamics import Dynamics
from .._report import Row
from .._runtime import extension
from .equations import Equations
from .estimator import offset_estimator
from .limits import Bounds
from .objectives import Objective, Replanning, SmallestCorrection
from .prediction import PredictionModel
from .terminal import Terminal, rank_tolerance
from .weights import Weights, correction_norm


class Settings(NamedTuple):
    order: int
    horizon: int
    step_size: float | None
    weights: Weights | Array | None
    solver: str | None  # None is the fastest that is installed
    feedback: float
    bounds: Bounds | None
    replan: bool
    stabilizer: Dynamics | None


class Design:
    """It never changes, so copies of a controller share it."""

    def __init__(self, found: Identification, settings: Settings) -> None:
        self.found, self.settings, self.record = found, settings, found.records[0]
        self.exact = found.statistics.exact
        self.prediction = PredictionModel(found.model, settings.stabilizer)
        self.estimator = offset_estimator(self.prediction, settings.feedback, settings.stabilizer)
        self.equations = Equations(self.prediction, self.estimator, settings.horizon)
        self.terminal = Terminal(self.prediction, settings.horizon, rank_tolerance(found))

    @property
    def solver(self) -> str:
        if self.settings.solver in (None, "compiled"):
            in_numpy = "pinv" if self.settings.bounds is None else "casadi"
            return "compiled" if extension.Kernel else in_numpy
        return str(self.settings.solver)

    @cached_property
    def objective(self) -> Objective:
        settings, norm = self.settings, None
        if settings.replan:
            return Replanning(self.equations, self.terminal, self.exact)
        if settings.weights is not None:
            norm = correction_norm(
                settings.weights, self.prediction, self.terminal, self.pieces(), settings.order,
                self.exact and not settings.stabilizer,
            )  # fmt: skip
        return SmallestCorrection(self.equations, self.terminal, norm)

    def pieces(self) -> list[Array]:
        """Return the record as scaled deviations from the operating point."""
        return [self.found.model.scaled(piece) for piece in pieces_of(self.found.records)]

    def rows(self) -> list[Row]:
        """Describe every setting in force."""
        settings, record = self.settings, self.record
        weights = str(settings.weights)
        if settings.replan:
            weights = "not used, since `replan` weighs by the cost"
        elif settings.weights is None:
            weights = "each input by its standard deviation in the record"
        elif isinstance(settings.weights, np.ndarray):
            weights = "the given {} by {} matrix".format(*settings.weights.shape)
        step = f"{settings.step_size:g}" if settings.step_size else "scaled by the cost's Hessian"
        peak = f"peak input {self.terminal.peak:.2g} times a move of the target"
        solver = "compiled (the C kernel)"
        if self.solver != "compiled":
            solver = f"{self.solver} (NumPy{'' if extension.Kernel else '; no kernel was built'})"
        feedback = f"{settings.feedback:.3g}"
        if not settings.feedback and not settings.stabilizer:
            feedback = (
                "none at all: no reading changes an input, as in the paper, so a load or a wrong "
                "gain leaves an offset"
            )
        labels = record.input_labels + record.output_labels
        return [
            ("order", str(settings.order)),
            ("horizon", f"{settings.horizon} ({peak})"),
            ("step size", step),
            ("weights", weights),
            ("replan", "yes" if settings.replan else "no"),
            ("solver", solver),
            ("feedback", feedback),
            ("limits", settings.bounds.describe(labels) if settings.bounds else "none"),
            (
                "stabilizer",
                f"{len(settings.stabilizer.A)} states" if settings.stabilizer else "none",
            ),
        ]
