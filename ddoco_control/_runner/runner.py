"""The one holder of a running loop: for a plain controller, a schedule, and their previews."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import Array, warn
from .._costs.bill import Bill, priced_labels, smooth_part
from .._costs.general import Cost
from .._costs.outlook import Outlook, Reader
from .._costs.preview import Preview, matched_preview, samples_of
from .._data.record import Record, unstacked
from .._design.choices import horizon_under_limits
from .._design.design import Design
from .._design.limits import Limits, as_limits
from .._step.bounds import Bounds
from .._step.equations import Sample
from .._step.kernel.priced_stepper import PricedStepper
from .._step.kernel.stepper import KernelStepper, quick_schedule
from .._step.levels import with_switches
from .._step.schedule import blended, worst_status
from .._step.state import Role, State, cleared, names_of
from .._step.stepper import STATUS_CHANGED, History, Stepper, not_taken
from .snapshot import Snapshot, leading, shares_of
from .starting import lengthened

_TIME_CONSTANTS = 3  # a plan that lasts as many loses nothing by what lies beyond it


class Runner:
    """Each design has one vector, which its steppers change in place. `states` are views of those.

    A change of the tables gives a new runner, so one that fails leaves this as it was.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.identified, self.schedule, self._designs, states, rows = snapshot
        self._limits_moved = False  # whether the state has newer ones than the designs
        self._history = History(rows)
        self._vectors = [state.vector for state in states]
        parts = zip(self.designs, self._vectors, states, strict=True)
        self.states = [one.layout.split(vector, state.hessian) for one, vector, state in parts]
        self._plain = [self._stepper(k, design) for k, design in enumerate(self.designs)]
        # By design, and by whether it serves a tariff; with the signals that have rows.
        self._ahead: dict[tuple[int, bool], tuple[Array, Stepper]] = {}
        self._may_cut = list(map(_sees_enough, self.designs))  # a preview, with no warning
        self.quick_step = quick_schedule(self._plain, self.schedule)
        self.quick_step_ahead: Callable[..., Any] = not_taken
        self._note_limits()

    @property
    def designs(self) -> list[Design]:
        if self._limits_moved:
            (design,), (state,) = self._designs, self.states
            bounds = Bounds(state.low, state.high, state.rates)
            self._designs = [design.in_service(limits=as_limits(bounds, self._confidence))]
            self._limits_moved = False
        return self._designs

    def _note_limits(self) -> None:
        is_plain = len(self._designs) == 1 and self._designs[0].takes_any_bounds
        self._quick_limits = self._plain[0].quick_limits if is_plain else None
        self._confidence = self._designs[0].settings.confidence

    def takes_quickly(self, limits: Any) -> bool:
        """Copy new values of the same limits into the state, if that is all that they need."""
        if (
            self._quick_limits is not None
            and type(limits) is Limits
            and limits.constraints is limits.ranks is limits.levels is limits.dwell is None
            and type(limits.confidence) is type(self._confidence)
            and limits.confidence == self._confidence
            and self._quick_limits(limits.inputs, limits.rates, limits.outputs)
        ):
            self._limits_moved = True
            return True
        return False

    @property
    def snapshot(self) -> Snapshot:
        parts = zip(self.designs, self._vectors, self.states, strict=True)
        states = [one.layout.split(vector.copy(), state.hessian) for one, vector, state in parts]
        return Snapshot(
            self.identified, self.schedule, self.designs, states, self._history.samples()
        )

    @property
    def leading(self) -> tuple[Design, State]:
        k = leading(self.schedule, self.designs, self.states)
        return self.designs[k], self.states[k]

    @property
    def history(self) -> Record | None:
        samples = self._history.samples()
        return unstacked(samples.T, self.designs[0].record) if len(samples) else None

    def step(self, sample: Sample, preview: Preview | None) -> int:
        """Return the step's bits. One that is refused changes nothing."""
        measured = sample.measured
        p = len(sample.y)
        acted = self.states[0].input if sample.applied is None else sample.applied
        row = np.concatenate([acted, measured[p:], sample.y])
        _, status = worst_status(self.states)
        if len(self.designs) == 1:
            bits = self._step_one(0, sample, preview)
        else:
            bits = self._step_all(sample, preview)
        self._history.append(row)
        return bits & ~STATUS_CHANGED | STATUS_CHANGED * (worst_status(self.states)[1] != status)

    def _step_all(self, sample: Sample, preview: Preview | None) -> int:
        shares = shares_of(self.schedule, self.designs, self.states, sample.measured)
        algorithms = [stepper.algorithm for stepper in self._plain]
        before = self.snapshot.states
        bits = 0
        try:
            for k, share in enumerate(shares):
                if share:
                    bits |= self._step_one(k, sample, preview)
                else:
                    self._vectors[k][:] = algorithms[k].coast(self.states[k], sample).vector
        except BaseException:
            self._adopt(before)
            raise
        after = blended(algorithms, self.states, shares)
        for vector, state in zip(self._vectors, after, strict=True):
            vector[:] = state.vector
        return bits

    def _step_one(self, k: int, sample: Sample, preview: Preview | None) -> int:
        stepper, outlook = self._stepper_for(k, preview, sample.cost, sample.disturbance)
        former = self.states[k].hessian
        bits, hessian = stepper.step(Sample(*sample[:4], outlook), former)
        if hessian is not former:  # the other stepper's gains were for that
            self.states[k] = self.states[k]._replace(hessian=hessian)
            for other in {*self._steppers(k)} - {stepper}:
                other.forget()
        return bits

    def prepare(self, cost: Cost, preview: Preview | None) -> None:
        for k, state in enumerate(self.states):
            self._stepper_for(k, preview, cost, None)[0].prepare(smooth_part(cost), state.hessian)

    def restart(self, states: list[State]) -> None:
        self._adopt(states)
        self._history.marks[:] = 0

    def note_test(self, acted: Array) -> None:
        """A test's signal was added to the last input. To the detector it would be a fault."""
        self._history.ring[self._history.marks[0] - 1, : len(acted)] = acted
        for vector, state in zip(self._vectors, self.states, strict=True):
            vector[:] = cleared(state, *names_of(Role.DETECTOR)).vector

    def with_limits(self, designs: list[Design]) -> "Runner":
        """Adopt changed limits or manual inputs. Return this runner, or one with new tables."""
        states = []
        for former, design, state in zip(self.designs, designs, self.states, strict=True):
            # A plant that grows needs all its feedback at once.
            if (former.in_manual & ~design.in_manual).any() and not design.grows:
                state = state._replace(ramp=np.array([design.dominant_time]))
            states.append(design.with_bounds(_for_other_levels(state, former, design)))
        if (horizons := list(map(horizon_under_limits, designs))) != _horizons(designs):
            return self._lengthened(designs, states, horizons)
        if [one.pattern for one in designs] != [one.pattern for one in self.designs]:
            return Runner(self.snapshot._replace(designs=designs, states=states))
        for vector, state in zip(self._vectors, states, strict=True):
            vector[:] = state.vector
        self._designs = designs
        self._note_limits()
        for _, stepper in self._ahead.values():
            stepper.forget()  # a tariff may have lost its minimum
        return self

    def extended_for_preview(self, preview: Preview | None, cost: Cost) -> "Runner":
        """Return this runner, or one whose open horizons see a preview's end, and a price's use."""
        horizons = _horizons(self.designs)
        is_priced = isinstance(cost, Bill) or getattr(preview, "input_price", None) is not None
        for k, design in enumerate(self.designs):
            horizons[k] = max(horizons[k], design.priced_horizon if is_priced else 0)
            if preview is None:
                continue
            horizon = min(samples_of(preview) - 1, design.settings.longest_horizon or 0)
            if horizon > horizons[k] and self._read(k, preview, cost, None)[1]:
                horizons[k] = horizon
        if horizons == _horizons(self.designs):
            return self
        return self._lengthened(self.designs, self.states, horizons)

    def _lengthened(
        self, designs: list[Design], states: list[State], horizons: list[int]
    ) -> "Runner":
        designs = list(designs)
        states = list(states)
        for k, (design, horizon) in enumerate(zip(designs, horizons, strict=True)):
            if horizon > design.settings.horizon:
                longer = replace(design.settings, horizon=horizon)
                designs[k] = Design(design.identified, longer, design.gains)
                states[k] = lengthened(states[k], design.equations.grid, designs[k].equations.grid)
        return Runner(self.snapshot._replace(designs=designs, states=states))

    def _read(
        self, k: int, preview: Preview, cost: Cost, disturbance: Array | None
    ) -> tuple[Outlook | None, str | None]:
        """Return the preview over a design's horizon, and the name of a series that this cuts."""
        design = self.designs[k]
        state = self.states[k]
        m = design.prediction.m
        p = design.prediction.p
        present = state.readings[p:]
        if disturbance is not None:
            present = np.where(np.isnan(disturbance), present, disturbance)
        reader = Reader(m, p, len(present), design.settings.horizon + 1)
        matched = matched_preview(preview, design.record, design.table.sums)
        bounds = state.low, state.high, state.rates
        return reader.outlook(matched, cost, present, bounds), reader.cut

    def _stepper_for(
        self, k: int, preview: Preview | None, cost: Cost, disturbance: Array | None
    ) -> tuple[Stepper, Outlook | None]:
        """Along a preview, the QP has rows for every signal that a preview has limited."""
        if preview is None and not isinstance(cost, Bill):
            return self._plain[k], None
        design = self.designs[k]
        outlook, cut = self._read(k, Preview() if preview is None else preview, cost, disturbance)
        if cut and not self._may_cut[k]:
            self._may_cut[k] = True
            warn(
                f"The preview's `{cut}` still changes after the horizon of "
                f"{design.settings.horizon} samples, and is cut there. A longer `horizon` would "
                "see it."
            )
        if outlook is None:
            return self._plain[k], None
        limited: Any = (np.isfinite(outlook.low) | np.isfinite(outlook.high)).any(axis=1)
        priced = outlook.bill is not None
        with_rows, stepper = self._ahead.get((k, priced), (limited, None))
        if stepper is None or (limited & ~with_rows).any():
            stepper = self._stepper(k, design.for_preview(limited | with_rows, priced), priced)
            self._ahead[k, priced] = limited | with_rows, stepper
        if len(self.designs) == 1:
            at_longest = design.settings.horizon >= (design.settings.longest_horizon or 0)
            may_cut = self._may_cut[k] and at_longest
            self.quick_step_ahead = partial(stepper.quick_step_ahead, may_cut)
        return stepper, outlook

    def _stepper(self, k: int, design: Design, priced: bool = False) -> Stepper:
        if design.solver == "compiled":
            kind = PricedStepper if priced else KernelStepper
            stepper = kind(design.algorithm(), self._vectors[k], self._history)
            labels = (
                priced_labels(design.record, design.table.sums) + design.record.disturbance_labels
            )
            stepper.know({one: i for i, one in enumerate(labels) if labels.count(one) == 1 and one})
            return stepper
        return Stepper(design.algorithm(), self._vectors[k])

    def _steppers(self, k: int) -> list[Stepper]:
        return [self._plain[k], *(one for (j, _), (_, one) in self._ahead.items() if j == k)]

    def _adopt(self, states: list[State]) -> None:
        for k, state in enumerate(states):
            self._vectors[k][:] = state.vector
            self.states[k] = self.states[k]._replace(hessian=state.hessian)
            for stepper in self._steppers(k):
                stepper.forget()


def _for_other_levels(state: State, former: Design, design: Design) -> State:
    """A level is known by its number, so other levels keep only the time that is left."""
    stated = [one.settings.limits and one.settings.limits.levels for one in (former, design)]
    if not former.levels or stated[0] == stated[1]:
        return state
    left = with_switches(former.levels, state).dwell_left
    return state._replace(level=-np.ones(len(left)), dwell_left=left + (left > 0))


def _horizons(designs: list[Design]) -> list[int]:
    return [design.settings.horizon for design in designs]


def _sees_enough(design: Design) -> bool:
    settings = design.settings
    long_enough = settings.horizon >= _TIME_CONSTANTS * design.dominant_time
    return settings.longest_horizon is not None and long_enough
