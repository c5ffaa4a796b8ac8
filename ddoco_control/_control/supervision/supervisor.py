"""Whether the plant still answers as it was recorded. `_runtime/supervision.c` does the same."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._checks import Array
from ..._identify.identification import Identification
from ..._runtime.thresholds import (
    ANSWERED,
    ARRIVED,
    AVERAGING_TIME,
    BEYOND_INPUTS,
    CONTRADICTED,
    EXPLAINS,
    EXPLAINS_BETTER,
    EXPLAINS_CLEARLY,
    FAR_OFF,
    GROWTH,
    LOST_ERROR,
    LOST_TIME,
    PENDING_TIME,
    PROOF_TIME,
    REVERSAL_HASTE,
    SMOOTHING_TIME,
    STILL,
)
from ..feedback.loop import LEAST_NOISE
from ..state import Part, spans_of
from .observers import observers_of
from .trends import Standstill, Swings

OK, SENSOR_LOST, MISMATCH = range(3)
_Trend = TypeVar("_Trend", Standstill, Swings)

# What counts for something: so many standard deviations of the record, and of the sensor's noise.
_LEAST_SWING = 0.1
_LEAST_CHANGE = 0.05
_LEAST_ERROR = 0.03
_ABOVE_NOISE = 6.0
_STUCK_ABOVE_NOISE = 10.0  # a coarse sensor's step is 3.5 of them
_BREAKAWAY = 1.0  # of an input
_ERROR_ABOVE_NOISE = 20.0  # times the variance that smoothing leaves


class Fault(IntEnum):
    """Of several at once, the last here is reported."""

    NONE = 0
    DEAD = 1
    REVERSED = 2
    FROZEN = 3
    OSCILLATING = 4
    RUNAWAY = 5


class MeanSquares(NamedTuple):
    """Of the innovation ν, and for each suspect of ν + r and ν + 2 r. The last is all inputs."""

    healthy: float
    dead: Array
    turned: Array

    @classmethod
    def of(cls, errors: Array) -> "MeanSquares":
        return cls(errors[0], *errors[1:].reshape(2, -1))

    @property
    def faulty(self) -> Array:
        return np.minimum(self.dead, self.turned)

    @property
    def expected(self) -> float:
        """The mean square of r, for all the inputs."""
        return float(self.turned[-1] - 2 * self.dead[-1] + self.healthy) / 2


class Watch(NamedTuple, Generic[Part]):
    """The parts of the supervisor's vector. The observers act on the first three."""

    signals: Part  # (u, d, y), scaled, less `baseline`
    observers: Part
    innovations: Part  # ν, and then each input's share r_j of the prediction
    baseline: Part
    based: Part  # 1 for each signal that has been seen
    smooth: Part  # the innovations, filtered
    errors: Part  # their `MeanSquares`
    evidence: Part  # for how long an actuator has looked dead or reversed
    pending: Part  # for how much longer each suspect owes a setpoint change an answer
    change: Part  # that change
    target: Part  # filtered, as is the next
    free_target: Part  # what it would be with no limits
    standstills: Part  # for each output, as is the next
    swings: Part
    excursion: Part  # its time far off, its time beyond the inputs, and its squared error at first
    fault: Part  # its kind, its signal, and whether an oscillation has died down


class Supervisor:
    """Four tests on the innovations ν of an observer with loads; see docs/service.md.

    They are for a faulty actuator, a frozen reading, an oscillation and a runaway. The first
    suspects each input and, since a supply can fail, all of them together.
    """

    def __init__(self, identified: Identification, dominant_time: float, falls_back: bool) -> None:
        model = identified.model
        self.model = model
        self.dominant_time = dominant_time
        self.falls_back = falls_back
        self.observers = observers_of(model, dominant_time)
        self.suspects = model.m + (model.m > 1)

        noise = np.maximum(identified.statistics.sensor_noise, LEAST_NOISE)
        self.least_swing = np.maximum(_ABOVE_NOISE * noise, _LEAST_SWING)
        self.least_missed_move = np.maximum(_STUCK_ABOVE_NOISE * noise, _LEAST_SWING)
        # A position stands still until the input overcomes its friction.
        gains = np.abs(model.plant.response(np.array([1 / dominant_time]))[0, :, : model.m])
        self.least_missed_move += _BREAKAWAY * model.integrating * gains.max(axis=1)
        self.least_change = max(_LEAST_CHANGE, _ABOVE_NOISE * float(noise.max()))
        smoothed_variance = float(noise @ noise) / dominant_time
        self.significant = max(_LEAST_ERROR**2, _ERROR_ABOVE_NOISE * smoothed_variance)

        sizes = Watch(
            signals=len(model.scale),
            observers=len(self.observers.advance),
            innovations=len(self.observers.innovate),
            baseline=len(model.scale),
            based=len(model.scale),
            smooth=len(self.observers.innovate),
            errors=1 + 2 * self.suspects,
            evidence=1,
            pending=self.suspects,
            change=model.p,
            target=model.p,
            free_target=model.p,
            standstills=model.p * len(fields(Standstill)),
            swings=model.p * len(fields(Swings)),
            excursion=3,
            fault=3,
        )
        self.spans = Watch(*spans_of(sizes))
        self.size = sum(sizes)

    def update(
        self, vector: Array, signals: Array, targets: Array, sides: Array, diverges: bool
    ) -> None:
        """Take one sample: (u, d, y), and 1 or -1 for each input on its high or low limit.

        `targets` is the outputs' target, and what that would be with no limits on the inputs.
        `diverges` is whether those limits cannot hold the plant.
        """
        model = self.model
        watch = Watch(*[vector[span] for span in self.spans])
        scaled = (signals - model.centre) / model.scale
        target, free_target = (targets - model.centre[model.q :]) / model.scale[model.q :]
        if not watch.based[0]:
            watch.target[:] = target
            watch.free_target[:] = free_target
        moving = self._observe(vector, watch, scaled)
        shares = self._average_errors(watch)
        self._note_setpoint_change(watch, target, free_target, moving)
        apart = float(np.sum((scaled[model.q :] - free_target) ** 2))
        self._note_answers(watch, shares, apart)
        far_off = apart > FAR_OFF**2

        faults = [self._judge_actuators(watch, moving, far_off)]
        for i, reading in enumerate(signals[model.q :]):
            faults.append((self._judge_reading(watch, i, reading), i))
            faults.append((self._judge_swings(watch, i, shares[-1, i], sides), i))
        if self._runs_away(watch, apart, sides) or (far_off and diverges):
            faults.append((Fault.RUNAWAY, 0))

        kind, signal = max(faults, key=lambda fault: fault[0])
        if watch.fault[0]:
            if self._has_cleared(watch, far_off):
                self._start_afresh(watch)
        elif kind:
            watch.fault[:] = kind, signal, 0.0

    def _observe(self, vector: Array, watch: Watch[Array], scaled: Array) -> Array:
        """Run the observers on one sample. Return whether each suspect has moved."""
        m = self.model.m
        seen = ~np.isnan(scaled)
        first = seen & (watch.based == 0)
        watch.baseline[first] = scaled[first]
        watch.based[first] = 1.0
        moving = np.abs(scaled - watch.baseline - watch.signals)[:m] > STILL
        watch.signals[seen] = (scaled - watch.baseline)[seen]
        linear = vector[: self.spans.innovations.stop]
        read = np.tile(seen[self.model.q :], m + 1)
        watch.innovations[:] = self.observers.innovate.dot(linear) * read
        watch.observers[:] = self.observers.advance.dot(linear)
        return np.append(moving, moving.any())[: self.suspects]

    def _average_errors(self, watch: Watch[Array]) -> Array:
        """Update the errors of the healthy and the faulty plants. Return each suspect's share."""
        smoothing = min(1 / (SMOOTHING_TIME * self.dominant_time), 1)
        watch.smooth[:] += smoothing * (watch.innovations - watch.smooth)
        error, *of_inputs = watch.smooth.reshape(-1, self.model.p)
        shares = np.array([*of_inputs, sum(of_inputs)])[: self.suspects]
        squares = np.sum(np.vstack([error, error + shares, error + 2 * shares]) ** 2, axis=1)
        watch.errors[:] += (squares - watch.errors) / (AVERAGING_TIME * self.dominant_time)
        return shares

    def _note_setpoint_change(
        self, watch: Watch[Array], target: Array, free_target: Array, moving: Array
    ) -> None:
        """The target also moves when a load drives an input to its limit. The free one does not."""
        move = target - watch.target
        free_move = free_target - watch.free_target
        change = np.clip(move, np.minimum(free_move, 0), np.maximum(free_move, 0))
        watch.pending[:] = np.maximum(watch.pending - 1, 0)
        rate = 1 / self.dominant_time
        if change @ change > self.least_change**2:
            watch.change[:] = change
            # An input that stays on its limit was asked for nothing.
            watch.pending[moving] = PENDING_TIME * self.dominant_time
            rate = 1.0
        watch.target[:] += rate * move
        watch.free_target[:] += rate * free_move

    def _note_answers(self, watch: Watch[Array], shares: Array, apart: float) -> None:
        """Clear each suspect that has moved the outputs along the setpoint change."""
        wanted = watch.change @ watch.change
        answers = watch.smooth[: self.model.p] + shares
        answered = answers @ watch.change > ANSWERED * wanted
        watch.pending[answered | (apart < ARRIVED * wanted)] = 0.0

    def _judge_actuators(
        self, watch: Watch[Array], moving: Array, far_off: bool
    ) -> tuple[Fault, int]:
        """With r the share of a suspect, ν + r is noise if it is dead, and ν + 2 r if reversed.

        But a load that the loop cancels also looks like a dead input, and one twice as large as
        the limit like a reversed one. So a fault counts only while a setpoint change is
        unanswered, or while a reversed input is taking the outputs away.
        """
        errors = MeanSquares.of(watch.errors)
        j = int(errors.faulty[: self.model.m].argmin())
        if errors.faulty[-1] < EXPLAINS_BETTER * errors.faulty[j]:
            j = self.suspects - 1
        reverses = errors.turned[j] < errors.dead[j]
        explains = errors.healthy > max(self.significant, errors.faulty[j] / EXPLAINS)
        error = watch.smooth[: self.model.p]
        leaves = far_off or (moving[j] and error @ error > errors.healthy)
        drives_off = leaves and errors.turned[j] < EXPLAINS_CLEARLY * errors.healthy
        if not (explains and (watch.pending[j] > 0 or drives_off)):
            watch.evidence[:] = 0.0
            return Fault.NONE, j
        proof = PROOF_TIME * self.dominant_time
        watch.evidence[:] = min(watch.evidence[0] + (REVERSAL_HASTE if reverses else 1), proof)
        if watch.evidence[0] < proof:
            return Fault.NONE, j
        return Fault.REVERSED if reverses else Fault.DEAD, j

    def _judge_reading(self, watch: Watch[Array], i: int, reading: float) -> Fault:
        if np.isnan(reading):
            return Fault.NONE
        with self._row(Standstill, watch.standstills, i) as standstill:
            standstill.take(reading, watch.innovations[i], watch.errors[0], self.dominant_time)
            frozen = standstill.is_frozen(self.least_missed_move[i], self.dominant_time)
        return Fault.FROZEN if frozen else Fault.NONE

    def _judge_swings(self, watch: Watch[Array], i: int, share: float, sides: Array) -> Fault:
        with self._row(Swings, watch.swings, i) as swings:
            swings.add_to_sums(watch.smooth[i], share, sides)
            oscillates = swings.take(watch.innovations[i], self.least_swing[i], self.dominant_time)
        return Fault.OSCILLATING if oscillates else Fault.NONE

    def _runs_away(self, watch: Watch[Array], apart: float, sides: Array) -> bool:
        """The outputs are far off, against the prediction, and go on or are beyond the inputs.

        It gives the other tests time, since they can name the cause.
        """
        errors = MeanSquares.of(watch.errors)
        if errors.healthy <= LOST_ERROR**2:
            watch.excursion[:] = 0.0
            return False
        far_off = apart > FAR_OFF**2
        longest = LOST_TIME * self.dominant_time
        time_far_off, time_beyond, onset = watch.excursion
        time_far_off = min(time_far_off + far_off, longest)
        unexplained = errors.healthy > BEYOND_INPUTS * errors.expected
        time_beyond = min(time_beyond + (far_off and sides.any()), longest) * unexplained
        # After the onset only a new setpoint excuses a larger error.
        onset = np.fmax(onset, apart if time_far_off < longest else watch.change @ watch.change)
        watch.excursion[:] = time_far_off, time_beyond, onset
        lost = time_beyond >= longest or apart > GROWTH**2 * onset
        swinging = any(Swings(*row).is_building() for row in watch.swings.reshape(self.model.p, -1))
        return bool(lost and not swinging)

    def _has_cleared(self, watch: Watch[Array], far_off: bool) -> bool:
        kind, signal, was_quiet = watch.fault.astype(int)
        errors = MeanSquares.of(watch.errors)
        if kind == Fault.RUNAWAY:
            return not far_off and errors.healthy < LOST_ERROR**2 / 4
        if kind in (Fault.DEAD, Fault.REVERSED):
            return bool(
                errors.faulty[signal] > max(self.significant, CONTRADICTED * errors.healthy)
            )
        if kind == Fault.FROZEN:
            return not Standstill(*watch.standstills.reshape(self.model.p, -1)[signal]).repeats
        quiet = Swings(*watch.swings.reshape(self.model.p, -1)[signal]).is_quiet(self.dominant_time)
        watch.fault[2] = quiet
        # Under the fallback any oscillation dies down, so only a later change can tell of a repair.
        return bool(was_quiet and not quiet if self.falls_back else quiet)

    def _start_afresh(self, watch: Watch[Array]) -> None:
        watch.fault[:] = watch.evidence[:] = watch.excursion[:] = 0.0
        watch.pending[:] = PENDING_TIME * self.dominant_time
        for i in range(self.model.p):
            with self._row(Swings, watch.swings, i) as swings:
                swings.end_run()

    @contextmanager
    def _row(self, kind: type[_Trend], part: Array, output: int) -> Iterator[_Trend]:
        """Lend an output's row of the vector by its fields' names, and write it back."""
        row = part.reshape(self.model.p, -1)[output]
        trend = kind(*row.tolist())
        yield trend
        row[:] = list(vars(trend).values())
