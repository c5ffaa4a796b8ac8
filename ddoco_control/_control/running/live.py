"""A design at work: its state, and whatever steps that. A schedule has one for each point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array, measurement, sample
from ..._costs.general import Cost, matched
from ..._costs.preview import Preview
from ..._data.record import Record, stacked, unstacked
from ..._runtime.thresholds import AT_LIMIT
from ..design.design import Design
from ..design.options import check_may_be_limited
from ..limits import Bounds, Limits, Side, bounds_of, confidence_of, manual_of, ranks_of
from ..state import State
from .algorithm import Algorithm
from .previews import Previews
from .runners import Running, runner_for
from .starting import lengthened, taking_over


class Snapshot(NamedTuple):
    """All that makes a running design."""

    design: Design
    state: State
    history: Array  # rows of (inputs, disturbances, outputs), oldest first


class Sample(NamedTuple):
    """A step's arguments, checked and in the record's order."""

    y: Array
    cost: Cost
    disturbance: Array | None
    applied: Array | None


class LiveLoop:
    def __init__(self, snapshot: Snapshot) -> None:
        design = snapshot.design
        self.design = design
        self.running = Running(snapshot.state, snapshot.history)
        self.runner = runner_for(Algorithm(design), self.running)
        self.parts = design.equations.layout.split(self.running.vector)
        self._previews = Previews(self.running, design)

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.design, self.running.state, self.running.history.samples())

    @property
    def history(self) -> Record | None:
        samples = self.running.history.samples()
        return unstacked(samples.T, self.design.record) if len(samples) else None

    def checked(self, y: Any, cost: Cost, disturbance: Any, applied: Any) -> Sample:
        record = self.design.record
        cost = matched(cost, record)
        y = measurement(y, record.output_labels, "y")
        if record.disturbance_labels or disturbance is not None:
            disturbance = measurement(disturbance, record.disturbance_labels, "disturbance")
        applied = None if applied is None else sample(applied, record.input_labels, "applied")
        return Sample(y, cost, disturbance, applied)

    def step(self, given: Sample, preview: Preview | None) -> Array | int:
        """Return the next input or, if the user should hear of something, the step's bits."""
        outlook = None
        if preview is not None:
            outlook = self._previews.outlook(preview, given.cost, given.disturbance)
        runner = self.runner if outlook is None else self._previews.runner(self.design, outlook)
        hessian = self.running.hessian
        try:
            return runner.step(*given, outlook)
        finally:
            if self.running.hessian is not hessian:  # the other runner's gains were for that
                (self._previews if outlook is None else self.runner).forget()

    @property
    def quick_step_ahead(self) -> Callable[..., Any]:
        return self._previews.quick_step(self.design.settings.longest_horizon)

    def seeing(self, preview: Preview | None, cost: Cost) -> "LiveLoop":
        """Return this loop or, if the horizon is ours to choose, one that sees the preview out."""
        design = self.design
        settings = design.settings
        if preview is None or settings.longest_horizon is None:
            return self
        horizon = self._previews.horizon_for(preview, cost, settings.longest_horizon)
        if horizon == settings.horizon:
            return self
        longer = Design(design.identified, settings._replace(horizon=horizon), design.gains)
        vector = lengthened(self.parts, design.equations.grid, longer.equations.grid)
        state = State(vector, self.running.hessian)
        return LiveLoop(Snapshot(longer, state, self.running.history.samples()))

    def prepare(self, cost: Cost, preview: Preview | None) -> None:
        outlook = None if preview is None else self._previews.outlook(preview, cost, None)
        if outlook is None:
            self.runner.prepare(cost)
        else:
            self._previews.runner(self.design, outlook).prepare(cost)

    def restart(self, state: State) -> None:
        self.running.vector[:], self.running.hessian = state
        self.running.history.marks[:] = 0
        self.runner.forget()
        self._previews.forget()

    def note_test(self, acted: Array) -> None:
        """A test's signal was added to the last input. To the supervisor it would be a fault."""
        history = self.running.history
        history.ring[history.marks[0] - 1, : len(acted)] = acted
        self.parts.watch[:] = 0.0

    def handed_to(self, design: Design, past: Record | None) -> "LiveLoop":
        """Return the loop under a new design, which goes on from the same input."""
        design = design.in_service(manual=self.design.settings.manual)
        state = taking_over(design, past, self.design, self.parts)
        kept = with_no_history(design, state)
        return LiveLoop(kept if past is None else kept._replace(history=stacked(past).T))

    @property
    def straight_target(self) -> Array:
        equations = self.design.equations
        return equations.target @ self.running.vector[: equations.layout.linear]

    def design_within(self, limits: Limits | None) -> Design:
        """Return the design under other limits, once they are checked."""
        design = self.design
        record = design.record
        bounds = bounds_of(limits, record.input_labels, record.output_labels)
        check_may_be_limited(bounds, design.settings.solver, design.settings.stabilizer)
        ranks = ranks_of(limits, record.output_labels)
        return design.in_service(bounds=bounds, confidence=confidence_of(limits), ranks=ranks)

    def design_in_manual(self, values: Any) -> Design:
        """Return the design with these inputs in manual, once they are checked."""
        design = self.design
        changed = design.in_service(manual=manual_of(values, design.record.input_labels))
        if changed.bounds and (design.settings.solver == "pinv" or design.settings.stabilizer):
            raise ValueError(
                "An input in manual is held by limits, which solver='pinv' and a `stabilizer` "
                "exclude. Design without them, or pass the operator's input as `applied`."
            )
        return changed

    def under(self, design: Design) -> "LiveLoop":
        """Take a result of one of those two. Return this loop, or another with new tables."""
        former = self.design
        s = self.parts
        none = Bounds.none(design.prediction.m, design.prediction.p)
        s.low[:], s.high[:], s.rates[:] = design.bounds or none
        # A plant that grows needs all its feedback at once.
        if (former.in_manual & ~design.in_manual).any() and not design.grows:
            s.ramp[:] = design.dominant_time
        self.design = design
        return self if design.pattern == former.pattern else LiveLoop(self.snapshot)

    def named_limits(self, broken: bool) -> list[tuple[str, str]]:
        """Return the limits that the last step's target gave up, or those that held it back."""
        design = self.design
        s = self.parts
        labels = design.record.input_labels + design.record.output_labels
        m = design.prediction.m
        if broken:
            excess = s.excess / design.prediction.scale
            sides = Side.LOW * (excess < -AT_LIMIT) + Side.HIGH * (excess > AT_LIMIT)
            sides[:m] = 0
        else:
            sides = s.active.astype(int)
            sides[:m] *= ~design.in_manual
        pairs = zip(labels, sides.tolist(), strict=True)
        return [(label, str(side.name).lower()) for label, own in pairs for side in Side(own)]

    @property
    def noise_estimate(self) -> Array:
        noise = self.parts.noise
        curves = self.design.prediction.output_curves
        if not curves:
            return noise.copy()
        readings = self.parts.readings[: len(noise)]
        return curves.in_user_units(readings) - curves.in_user_units(readings - noise)


def with_no_history(design: Design, state: State) -> Snapshot:
    return Snapshot(design, state, np.zeros((0, len(design.identified.model.scale))))
