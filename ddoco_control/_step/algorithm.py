"""One step in NumPy, from state to state: Algorithm 1, and what we add around it."""

import copy
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._costs.bill import Bill
from .._costs.outlook import Outlook, Reader
from .._costs.preview import Preview
from .._numerics.qp import SolverFailure
from .actuation import Actuation, check_usable
from .adaptation import Adaptation, curves_in
from .bounds import Bounds, bounds_ahead, next_bounds
from .equations import Equations, Sample
from .estimator import Estimator
from .levels import with_switches
from .plan.planner import Planner
from .state import State, cleared
from .supervision.supervisor import Supervisor
from .target.descent import Descent


class Algorithm(NamedTuple):
    """The parts of a step. It changes no argument. `kernel/step.c` takes the same steps in C."""

    equations: Equations
    estimator: Estimator
    descent: Descent
    planner: Planner
    supervisor: Supervisor
    actuation: Actuation
    tightening: Array | None  # of the limits of each output and sum, at each planned sample
    adaptation: Adaptation | None = None

    def in_force(self, state: State) -> "Algorithm":
        """Return the parts with the inputs' gains as this state has learned them."""
        if self.adaptation is None:
            return self
        prediction = copy.copy(self.equations.prediction)
        optimiser = copy.copy(self.descent.optimiser)
        prediction.curves = optimiser.curves = curves_in(state, self.adaptation.curves)
        equations = self.equations._replace(prediction=prediction)
        return self._replace(
            equations=equations,
            descent=self.descent._replace(optimiser=optimiser),
            planner=self.planner.on(equations),
            supervisor=self.supervisor._replace(prediction=prediction),
            actuation=self.actuation._replace(prediction=prediction),
        )

    def step(self, state: State, sample: Sample) -> State:
        return self.in_force(state)._step(state, sample)  # noqa: SLF001

    def coast(self, state: State, sample: Sample) -> State:
        """Return the next state of a design that is not in use: it only keeps its estimates."""
        return self.in_force(state)._coast(state, sample)  # noqa: SLF001

    def _step(self, state: State, sample: Sample) -> State:
        state, sample = self._as_it_acted(state, sample)
        if sample.outlook is None and isinstance(sample.cost, Bill):  # its plan is a preview's
            sample = sample._replace(outlook=self._steady_outlook(state, sample.cost))
        bounds = self.bounds_ahead(state, sample.outlook)
        if sample.outlook is not None:
            sample = sample._replace(cost=sample.outlook.last_cost)
        try:
            after, z_hat = self._papers_step(state, sample, bounds)
        except SolverFailure:  # no target was found, so the shifted plan is followed
            after = self.estimator.advanced(state, sample)._replace(failures=state.failures + 1)
            z_hat = self.estimator.predict_steady_state(after)
        after = self.supervisor.judged(after, state, sample, z_hat)
        if self.adaptation:
            after = self.adaptation.updated(after, state, sample.measured)
        wanted = self.equations.input.dot(after.linear)
        limits = next_bounds(state, sample.outlook)
        after = self.actuation.applying(cleared(after, "drift"), wanted, limits)
        if self.planner.problem is None:
            return after
        return self.actuation.with_active_inputs(after, state.input, limits)

    def _papers_step(self, state: State, sample: Sample, bounds: Bounds) -> tuple[State, Array]:
        """Return α + β and ẑ. Of α and β only the state and the planned inputs are kept."""
        estimator = self.estimator
        state = estimator.with_readings(state, sample.measured)
        e_hat = estimator.estimate_noise(state, sample.y)  # (5)
        alpha = estimator.alpha_step(state, e_hat, sample.y)  # (6)
        alpha = estimator.with_forecast(alpha, sample)  # ours, for a preview
        z_hat = estimator.predict_steady_state(alpha)  # (7)
        z_s = self.descent.gradient_step(alpha, z_hat, sample.cost, bounds)  # (8)
        return self.planner.beta_step(alpha, z_s, sample, bounds), z_hat  # (9) to (11)

    def _coast(self, state: State, sample: Sample) -> State:
        state, sample = self._as_it_acted(state, sample._replace(outlook=None))
        held = state.plan[: len(state.target)]
        state = state._replace(target=held, plan=np.tile(held, len(self.equations.grid.nodes)))
        alpha = self.supervisor.off_duty(self.estimator.advanced(state, sample), sample.logged)
        wanted = self.equations.input.dot(alpha.linear)
        check_usable(wanted)
        u = self.equations.prediction.curves.in_user_units(wanted)
        return cleared(alpha, "ramp", "drift", "excess", "active")._replace(input=u)

    def bounds_ahead(self, state: State, outlook: Outlook | None) -> Bounds:
        return bounds_ahead(state, outlook, self.equations.prediction.curves, self.tightening)

    def _steady_outlook(self, state: State, bill: Bill) -> Outlook | None:
        prediction = self.equations.prediction
        reader = Reader(prediction.m, prediction.p, 0, self.equations.grid.horizon + 1)
        return reader.outlook(Preview(), bill, np.zeros(0), next_bounds(state, None))

    def _as_it_acted(self, state: State, sample: Sample) -> tuple[State, Sample]:
        if sample.applied is not None:
            state = self.actuation.overruled(state, sample.applied)
        return with_switches(self.actuation.levels, state), self.estimator.screened(state, sample)
