"""Whether the plant still answers as it was recorded. `_runtime/supervision.c` does the same."""

from enum import IntEnum
from typing import Generic, NamedTuple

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
    LONGEST_SWING,
    LOST_ERROR,
    LOST_TIME,
    PENDING_TIME,
    PROOF_TIME,
    REVERSAL_HASTE,
    SMOOTHING_TIME,
    STILL,
    UNTROUBLED,
)
from ..feedback.loop import LEAST_NOISE
from ..state import Part, spans_of
from .observers import observers_of
from .trends import TREND_SIZE, MeanSquares, Trend

OK, SENSOR_LOST, MISMATCH = range(3)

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


class Watch(NamedTuple, Generic[Part]):
    """The parts of the supervisor's vector. The observers act on the first three."""

    signals: Part  # (u, d, y), scaled, less `baseline`
    observers: Part
    innovations: Part  # ν, and then each input's share r_j of the prediction
    baseline: Part
    based: Part  # 1 for each signal that has been seen
    smooth: Part  # the innovations, filtered
    errors: Part  # mean squares: of ν, and for each suspect of ν + r_j and of ν + 2 r_j
    evidence: Part  # for how long each suspect has looked dead or reversed
    pending: Part  # for how much longer each suspect owes a setpoint change an answer
    change: Part  # that change
    target: Part  # filtered, as is the next
    free_target: Part  # what it would be with no limits
    outputs: Part  # a `Trend` for each
    fault: Part  # its kind, its signal, and if it has died down; or with none, the samples far off


class Supervisor:
    """Holds the plant's answer against those of plants with a fault.

    An observer with loads turns the readings into innovations ν, and each input's share of the
    prediction into r_j. If input j is dead then ν + r_j is mere noise, and if it is reversed then
    ν + 2 r_j is. But a load that the loop cancels also looks like a dead input, and one twice as
    large as the limit like a reversed one. So a fault counts only while a setpoint change is
    unanswered, or while a reversed input is still running away or has taken the outputs far off.

    Whatever the cause, a loop is lost if its outputs are far off and its limits cannot hold the
    plant, or if ν is then far larger than all that the inputs on their limits should have done.

    The suspects are each input and, since a supply can fail, all of them together.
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
            evidence=self.suspects,
            pending=self.suspects,
            change=model.p,
            target=model.p,
            free_target=model.p,
            outputs=model.p * TREND_SIZE,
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
        apart = np.sum((scaled[model.q :] - free_target) ** 2)
        if apart < ARRIVED * (watch.change @ watch.change):
            watch.pending[:] = 0.0
        far_off = bool(apart > FAR_OFF**2)

        faults = [
            (self._judge_input(watch, j, shares[j], moving[j], far_off), j)
            for j in range(len(shares))
        ]
        for i, reading in enumerate(signals[model.q :]):
            faults.append((self._judge_output(watch, i, reading, sides), i))
        if not watch.fault[0]:
            faults.append((self._judge_loop(watch, far_off, sides, diverges), 0))
            kind, signal = max(faults, key=lambda fault: fault[0])
            if kind:
                watch.fault[:] = kind, signal, 0.0
        elif self._has_cleared(watch, far_off):
            self._start_afresh(watch)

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

    def _has_answered(self, watch: Watch[Array], j: int, share: Array) -> bool:
        """Say whether the outputs show that a suspect followed the pending setpoint change."""
        answer = watch.smooth[: self.model.p] + share
        wanted = watch.change @ watch.change
        pushed = share @ share
        followed = pushed > self.significant and answer @ share > ANSWERED * np.sqrt(
            wanted * pushed
        )
        had_time = watch.pending[j] < (PENDING_TIME - PROOF_TIME) * self.dominant_time
        untroubled = had_time and watch.errors[0] < UNTROUBLED * wanted
        return bool(followed or untroubled or answer @ watch.change > ANSWERED * wanted)

    def _judge_input(
        self, watch: Watch[Array], j: int, share: Array, moving: bool, far_off: bool
    ) -> Fault:
        if self._has_answered(watch, j, share):
            watch.pending[j] = 0.0
        healthy, dead, turned = MeanSquares.of(watch.errors)
        faulty = np.minimum(dead, turned)
        explains = healthy > self.significant and faulty[j] < EXPLAINS * healthy
        if j == self.model.m:  # one input is blamed if that explains as much
            explains = explains and faulty[j] < faulty[:j].min()
        else:
            explains = explains and not faulty[-1] < EXPLAINS_BETTER * faulty[j]
        error = watch.smooth[: self.model.p]
        leaves = far_off or (moving and error @ error > healthy)
        runs_away = leaves and turned[j] < EXPLAINS_CLEARLY * healthy
        reverses = turned[j] < dead[j]
        if not (explains and (watch.pending[j] > 0 or runs_away)):
            watch.evidence[j] = 0.0
            return Fault.NONE
        proof = PROOF_TIME * self.dominant_time
        watch.evidence[j] = min(watch.evidence[j] + (REVERSAL_HASTE if reverses else 1), proof)
        if watch.evidence[j] < proof:
            return Fault.NONE
        return Fault.REVERSED if reverses else Fault.DEAD

    def _judge_output(self, watch: Watch[Array], i: int, reading: float, sides: Array) -> Fault:
        row = watch.outputs.reshape(-1, TREND_SIZE)[i]
        trend = Trend(*row.tolist())
        errors = MeanSquares.of(watch.errors)
        innovation = watch.innovations[i]
        if not np.isnan(reading):
            trend.take_reading(reading, innovation, errors.healthy, self.dominant_time)
        trend.take_innovation(innovation, sides, errors, self.least_swing[i], self.dominant_time)
        row[:] = list(vars(trend).values())
        if trend.oscillates(self.least_swing[i]):
            return Fault.OSCILLATING
        frozen = trend.is_frozen(self.least_missed_move[i], self.dominant_time)
        return Fault.FROZEN if frozen and not np.isnan(reading) else Fault.NONE

    def _judge_loop(
        self, watch: Watch[Array], far_off: bool, sides: Array, diverges: bool
    ) -> Fault:
        """It waits longer than the other tests, since they can name the cause."""
        errors = MeanSquares.of(watch.errors)
        unexplained = errors.healthy > max(LOST_ERROR**2, BEYOND_INPUTS * errors.shares[-1])
        watch.fault[2] = (watch.fault[2] + (far_off and sides.any())) * unexplained
        lost = watch.fault[2] >= LOST_TIME * self.dominant_time
        return Fault.RUNAWAY if lost or (far_off and diverges) else Fault.NONE

    def _has_cleared(self, watch: Watch[Array], far_off: bool) -> bool:
        kind, signal, was_quiet = watch.fault.astype(int)
        if kind == Fault.RUNAWAY:
            return not far_off and watch.errors[0] < LOST_ERROR**2 / 4
        if kind in (Fault.DEAD, Fault.REVERSED):
            healthy, dead, turned = MeanSquares.of(watch.errors)
            faulty = min(dead[signal], turned[signal])
            return bool(faulty > self.significant and faulty > CONTRADICTED * healthy)
        trend = Trend(*watch.outputs.reshape(-1, TREND_SIZE)[signal])
        if kind == Fault.FROZEN:
            return not trend.repeats
        quiet = trend.age >= LONGEST_SWING * self.dominant_time
        watch.fault[2] = quiet
        # Under the fallback any oscillation dies down, so only a later change can tell of a repair.
        return bool(was_quiet and not quiet if self.falls_back else quiet)

    def _start_afresh(self, watch: Watch[Array]) -> None:
        watch.fault[:] = 0.0
        watch.evidence[:] = 0.0
        watch.pending[:] = PENDING_TIME * self.dominant_time
        for row in watch.outputs.reshape(-1, TREND_SIZE):
            trend = Trend(*row)
            trend.swings = 0.0
            row[:] = list(vars(trend).values())
