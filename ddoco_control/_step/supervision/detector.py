"""Whether the plant still answers as it was recorded. `kernel/supervision.c` does the same."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.model import Model
from ..state import State, cleared
from ..thresholds import (
    ANSWERED,
    ARRIVED,
    AVERAGING_TIME,
    CONTRADICTED,
    FAR_OFF,
    LOST_ERROR,
    PENDING_TIME,
    STILL,
)
from .faults import Excursion, Fault, MeanSquares, judge_actuator, likeliest_suspect
from .observers import Observers, Watch
from .trends import Standstill, Swings


class FaultDetector(NamedTuple):
    """Four tests on the innovations ν of an observer with loads; see docs/service.md.

    They are for a faulty actuator, a frozen reading, an oscillation and a runaway. The first
    suspects each input and, since a supply can fail, all of them together. Sizes are scaled.
    """

    observers: Observers
    time: float  # the plant's dominant time constant, in samples
    falls_back: bool
    significant: float  # the least mean square of ν that counts
    least_change: float  # of a setpoint
    least_swing: Array  # of each output, as is the next
    least_missed_move: Array

    @property
    def model(self) -> Model:
        return self.observers.model

    def updated(
        self, state: State, signals: Array, targets: Array, sides: Array, diverges: bool
    ) -> State:
        """Take one sample: (u, d, y), and 1 or -1 for each input on its high or low limit.

        `targets` is the outputs' target, and what that would be with no limits on the inputs.
        `diverges` is whether those limits cannot hold the plant.
        """
        model = self.model
        scaled = (signals - model.centre) / model.scale
        target, unlimited = (targets - model.centre[model.q :]) / model.scale[model.q :]
        if not state.has_baseline[0]:
            state = state._replace(filtered_target=target, filtered_unlimited=unlimited)
        state, moving = self._observed(state, signals)
        state, shares = self._averaged(state)
        distance = float(np.sum((scaled[model.q :] - unlimited) ** 2))
        state = self._with_setpoint_change(state, target, unlimited, moving)
        state = self._with_answers(state, shares, distance)
        far_off = distance > FAR_OFF**2

        state, of_actuator = self._judge_actuators(state, moving, far_off)
        state, of_outputs = self._judge_outputs(state, signals[model.q :], shares[-1], sides)
        state, runs_away = self._judge_excursion(state, distance, bool(sides.any()))
        faults = [of_actuator, *of_outputs]
        if runs_away or (far_off and diverges):
            faults.append((Fault.RUNAWAY, 0))
        if state.fault[0]:
            return self._reviewed(state, far_off)
        kind, signal = max(faults, key=lambda fault: fault[0])
        return state._replace(fault=np.array([kind, signal, 0.0])) if kind else state

    def _observed(self, state: State, signals: Array) -> tuple[State, Array]:
        """Run the observers on one sample. Also return whether each suspect has moved."""
        watch = Watch(*(getattr(state, name) for name in Watch._fields))
        watch = self.observers.after(watch, signals, state.repeated)
        moving = np.abs(watch.observed - state.observed)[: self.model.m] > STILL
        suspects = np.append(moving, moving.any())[: len(state.pending)]
        return state._replace(**watch._asdict()), suspects

    def _averaged(self, state: State) -> tuple[State, Array]:
        """Filter the errors of the healthy and the faulty plants. Also return each suspect's r."""
        error, *of_inputs = state.smoothed.reshape(-1, self.model.p)
        shares = np.array([*of_inputs, sum(of_inputs)])[: len(state.pending)]
        squares = np.sum(np.vstack([error, error + shares, error + 2 * shares]) ** 2, axis=1)
        means = state.mean_squares + (squares - state.mean_squares) / (AVERAGING_TIME * self.time)
        return state._replace(mean_squares=means), shares

    def _with_setpoint_change(
        self, state: State, target: Array, unlimited: Array, moving: Array
    ) -> State:
        """A load that saturates an input moves the target too, but not the unlimited one."""
        move = target - state.filtered_target
        unlimited_move = unlimited - state.filtered_unlimited
        change = np.clip(move, np.minimum(unlimited_move, 0), np.maximum(unlimited_move, 0))
        changed = bool(change @ change > self.least_change**2)
        rate = 1.0 if changed else 1 / self.time
        # An input that stays on its limit was asked for nothing.
        asked = moving & changed
        return state._replace(
            setpoint_change=change if changed else state.setpoint_change,
            pending=np.where(asked, PENDING_TIME * self.time, np.maximum(state.pending - 1, 0)),
            filtered_target=state.filtered_target + rate * move,
            filtered_unlimited=state.filtered_unlimited + rate * unlimited_move,
        )

    def _with_answers(self, state: State, shares: Array, distance: float) -> State:
        """Clear each suspect that has moved the outputs along the setpoint change."""
        wanted = state.setpoint_change @ state.setpoint_change
        answers = state.smoothed[: self.model.p] + shares
        answered = answers @ state.setpoint_change > ANSWERED * wanted
        return state._replace(pending=state.pending * ~(answered | (distance < ARRIVED * wanted)))

    def _judge_actuators(
        self, state: State, moving: Array, far_off: bool
    ) -> tuple[State, tuple[Fault, int]]:
        errors = MeanSquares.of(state.mean_squares)
        suspect = likeliest_suspect(errors, self.model.m)
        error = state.smoothed[: self.model.p]
        fault, evidence = judge_actuator(
            state.evidence[0],
            errors,
            suspect,
            unanswered=state.pending[suspect] > 0,
            leaving=far_off or bool(moving[suspect] and error @ error > errors.healthy),
            significant=self.significant,
            time=self.time,
        )
        return state._replace(evidence=np.array([evidence])), (fault, suspect)

    def _judge_outputs(
        self, state: State, readings: Array, shares: Array, sides: Array
    ) -> tuple[State, list[tuple[Fault, int]]]:
        standstills = self._each(Standstill, state.standstills)
        swings = self._each(Swings, state.swings)
        faults = []
        for i, innovation in enumerate(state.innovations[: self.model.p]):
            if not np.isnan(readings[i]):
                standstills[i].take(readings[i], innovation, state.mean_squares[0], self.time)
                if standstills[i].is_frozen(self.least_missed_move[i], self.time):
                    faults.append((Fault.FROZEN, i))
            swings[i].add_to_sums(state.smoothed[i], shares[i], sides)
            if swings[i].take(innovation, self.least_swing[i], self.time):
                faults.append((Fault.OSCILLATING, i))
        return state._replace(standstills=_joined(standstills), swings=_joined(swings)), faults

    def _judge_excursion(
        self, state: State, distance: float, saturated: bool
    ) -> tuple[State, bool]:
        errors = MeanSquares.of(state.mean_squares)
        change = float(state.setpoint_change @ state.setpoint_change)
        excursion = Excursion(*state.excursion).after(
            errors, distance, change, saturated, self.time
        )
        runs_away = excursion.is_runaway(errors, distance, self.time)
        swinging = any(one.is_building() for one in self._each(Swings, state.swings))
        return state._replace(excursion=np.array(excursion)), runs_away and not swinging

    def _reviewed(self, state: State, far_off: bool) -> State:
        """Drop the standing fault, if its cause has gone."""
        kind, signal, was_quiet = state.fault.astype(int)
        errors = MeanSquares.of(state.mean_squares)
        swings = self._each(Swings, state.swings)
        if kind == Fault.RUNAWAY:
            gone = not far_off and errors.healthy < LOST_ERROR**2 / 4
        elif kind in (Fault.DEAD, Fault.REVERSED):
            gone = float(errors.faulty[signal]) > max(
                self.significant, CONTRADICTED * errors.healthy
            )
        elif kind == Fault.FROZEN:
            gone = not self._each(Standstill, state.standstills)[signal].repeats
        else:
            quiet = swings[signal].is_quiet(self.time)
            state = state._replace(fault=np.array([kind, signal, quiet], float))
            # Under a fallback any oscillation dies down, so only a later change shows a repair.
            gone = was_quiet and not quiet if self.falls_back else quiet
        if not gone:
            return state
        for one in swings:
            one.end_run()
        pending = np.full(len(state.pending), PENDING_TIME * self.time)
        state = cleared(state, "fault", "evidence", "excursion")
        return state._replace(pending=pending, swings=_joined(swings))

    def _each(self, kind: type[Any], part: Array) -> list[Any]:
        return [kind(*row) for row in part.reshape(self.model.p, -1).tolist()]


def _joined(trends: list[Any]) -> Array:
    return np.array([value for one in trends for value in vars(one).values()], float)
