"""How fast a plan drives each output to a setpoint. Each is judged alone, so none slows another."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.delays import lines_at_rest
from ..._model.dynamics import Dynamics, minimal, observability
from ..._model.identification import Identification
from ..._model.prediction import PredictionModel
from ..._numerics.riccati import output_lq_gain

# An input's weight is a share of that which it has through the output. The first move is then about
# 1/√share of the last.
_SHARES = 4.0 ** -np.arange(9)
_NO_SHARE = 1e-10
_SPARE_SHARE = 0.01  # of that, for an input that does not move the output
# With no limits, a step of an eighth of the record's range may take an input through its own.
_FREE_OVERDRIVE = 8.0
# A plan's time over the feedback's, as far as a fit is trusted.
_AHEAD_IF_LINEAR = 0.2
_AHEAD_IF_NOT = 0.4
_TRAVEL_PRICE = 0.12  # twice the travel must cut the error by 0.7 times this share
_LEAST_GAIN = 0.01  # and in any case by this, since a lower weight harms the QP's conditioning
_DAMPING = 0.6  # of the plan's own time: it takes a Butterworth response's overshoot away
_SWITCHED_FLOOR = 0.01  # these two are the shares that remain where an input has levels
_SWITCHED_DAMPING = 0.3
_DEADBEAT = 3.0  # samples: a plan with no weight takes longer only for an inverse response
_PASSING = 0.1  # of its step response's peak: an output that settles nearer to zero has no setpoint
_LARGE_MOVE = 4.0  # standard deviations, which is about the record's range
_DOUBLINGS = 20  # of the time at which a step response is sampled
_LONGEST_RUN = 4_000


class Bandwidth(NamedTuple):
    """The weights that set a plan's speed, on scaled signals. Times are in samples."""

    floors: Array  # each input's least weight, for a unit weight on each output
    share: float  # and its least share of what any input has through the steady outputs
    times: Array  # each output's integral error after a unit step, beyond what no plan can avoid
    settling: float  # the longest integral error when all are weighed at once, dead time aside
    follows: bool = True  # whether the damping spares the rate of a previewed setpoint

    @property
    def damping_times(self) -> Array:
        """T, where the plan's cost has T² ė² beside e²."""
        return _DAMPING * self.times

    def for_switching(self, inputs: list[int]) -> "Bandwidth":
        """An input with levels is seldom at its mean. A weight on that would leave an offset."""
        if not inputs:
            return self
        floors = self.floors.copy()
        floors[inputs] *= _SWITCHED_FLOOR
        share = _SWITCHED_FLOOR * self.share
        return self._replace(floors=floors, share=share, times=_SWITCHED_DAMPING * self.times)


class _Step(NamedTuple):
    share: float
    time: float
    travel: float
    kick: float  # the first move
    overdrive: float  # the same, over the lasting move of the planned input
    braking: float  # the integral of the input that opposes it


class SetpointResponses:
    """Each output's steps at ever less weight on the inputs, while they repay their travel.

    `held` marks the outputs that the feedback holds, and `loop_times` says how soon it does. A
    `local` plant is one point of a schedule.
    """

    def __init__(
        self,
        identified: Identification,
        prediction: PredictionModel,
        held: Array,
        loop_times: Array,
        local: bool,
    ) -> None:
        model = identified.model
        statistics = identified.statistics
        m = model.m
        n = model.order
        self._plant = plant = model.plant.only(m).without_dead_time().expanded()
        self._signals = signals = prediction.rest[1][:, :m] / prediction.scale[:, None]
        self._states = np.vstack(
            [prediction.rest[0][:n, :m], lines_at_rest(plant, n) @ signals[:m]]
        )
        peaks = _step_peaks(prediction)
        # Under these weights a weak input moves no further than a strong one.
        self._effects = peaks * peaks.max(axis=1, keepdims=True)
        settable = np.abs(signals[m:]).max(axis=1) > _PASSING * peaks.max(axis=1)
        self._weighed = held if held.any() else np.ones(model.p, bool)

        linear = not (local or model.curves or statistics.variation or statistics.lost_motion)
        delays = statistics.delay[np.arange(model.p), peaks.argmax(axis=1)]
        quickest = (_AHEAD_IF_LINEAR if linear else _AHEAD_IF_NOT) * (loop_times - delays - 1)
        self._ladders = {}
        self._unavoidable = np.zeros(model.p)
        for j in np.flatnonzero(settable).tolist():
            alone = _Alone(plant, j, self._effects[j], signals)
            self._ladders[j] = ladder = _ladder(alone, delays[j], quickest[j])
            self._unavoidable[j] = max(alone.step(_NO_SHARE, ladder[-1]).time - _DEADBEAT, 0.0)

    def bandwidths(self) -> tuple[Bandwidth, Bandwidth]:
        """Return that for inputs with no limits, and that for inputs with limits."""
        return self._bandwidth(_FREE_OVERDRIVE), self._bandwidth(np.inf)

    def braking_time(self, reach: float) -> float:
        """Return about the samples for which a large move must brake, with inputs of this size."""
        affordable = reach / _LARGE_MOVE
        steps = [_fastest(ladder, affordable) for ladder in self._ladders.values()]
        # On a free mass, the braking goes with the root of the first move.
        return max((one.braking / np.sqrt(one.kick * affordable) for one in steps), default=0.0)

    def _bandwidth(self, overdrive: float) -> Bandwidth:
        shares, times = np.zeros((2, len(self._effects)))
        for j, ladder in self._ladders.items():
            shares[j], times[j] = _fastest(ladder, overdrive=overdrive)[:2]
        floors = shares * self._effects.T
        share = _SPARE_SHARE * shares[shares > 0].min(initial=1.0)
        weighed = self._weighed
        weights = floors @ weighed + share * self._effects[weighed].sum() / len(floors)
        together = self._plant._replace(C=self._plant.C[weighed], D=self._plant.D[weighed])
        unit_steps = np.linalg.pinv(self._signals[len(floors) :][weighed], 1e-6)
        _, errors = _lq_run(together, weights, self._states @ unit_steps, _LONGEST_RUN)
        settling = float(np.abs(errors).sum(axis=(0, 1)).max())
        return Bandwidth(floors, share, np.clip(times - self._unavoidable, 0, settling), settling)


class _Alone:
    """Unit steps of one output's setpoint under the LQ law, with the others left to themselves."""

    def __init__(self, plant: Dynamics, output: int, effects: Array, signals: Array) -> None:
        m = len(effects)
        self._plant = minimal(plant._replace(C=plant.C[[output]], D=plant.D[[output]]))
        A, B, C, D = self._plant
        planned = np.linalg.pinv(signals[[m + output]])
        self._size = float(np.linalg.norm(planned))
        self._input = u = signals[:m] @ planned
        at_rest = np.vstack([np.eye(len(A)) - A, C])
        self._state = np.linalg.lstsq(at_rest, np.vstack([B @ u, 1 - D @ u]), rcond=None)[0]
        self._weights = np.maximum(effects, _SPARE_SHARE * effects.max())

    def step(self, share: float, slower: _Step | None = None) -> _Step:
        samples = min(round(10 * slower.time) + 50, _LONGEST_RUN) if slower else _LONGEST_RUN
        inputs, errors = _lq_run(self._plant, share * self._weights, self._state, samples)
        moves = np.diff(inputs, axis=0, prepend=self._input[None])
        kick = float(np.linalg.norm(moves[0])) + 1e-12
        opposed = np.maximum(-inputs[..., 0] @ moves[0, :, 0] / kick, 0.0)
        travel = np.abs(moves).sum() + 1e-12
        return _Step(share, np.abs(errors).sum(), travel, kick, kick / self._size, opposed.sum())


def _ladder(alone: _Alone, delay: int, quickest: float) -> list[_Step]:
    steps = [alone.step(_SHARES[0])]
    for share in _SHARES[1:]:
        last = steps[-1]
        if last.time <= quickest:
            break
        faster = alone.step(share, last)
        gained = np.log((last.time + delay + 1) / (faster.time + delay + 1))
        # The gentlest plans differ little from holding the input, so they prove nothing.
        price = _LEAST_GAIN + _TRAVEL_PRICE * np.log(faster.travel / last.travel)
        if share < _SHARES[1] and gained < price:
            break
        steps.append(faster)
    return steps


def _fastest(ladder: list[_Step], kick: float = np.inf, overdrive: float = np.inf) -> _Step:
    allowed = [step for step in ladder if step.kick <= kick and step.overdrive <= overdrive]
    return (allowed or ladder[:1])[-1]


def _step_peaks(prediction: PredictionModel) -> Array:
    """Return the largest size of each scaled step response, since an input may act in passing."""
    m = prediction.m
    A, B, C, D = prediction.planned.in_units(np.ones(m), 1 / prediction.scale)
    peaks = np.abs(D)
    for _ in range(_DOUBLINGS):
        peaks = np.maximum(peaks, np.abs(C @ B + D))
        A, B = A @ A, A @ B + B
    return peaks[m:]


def _lq_run(plant: Dynamics, weights: Array, states: Array, samples: int) -> list[Array]:
    """Return the inputs and the outputs under the LQ law, as (time, signal, first state)."""
    A, B, C, D = plant
    K = output_lq_gain(A, B, C, D, np.diag(weights + 1e-12))
    signals = observability((A - B @ K).T, states.T, samples) @ np.vstack([-K, C - D @ K]).T
    return np.split(signals.swapaxes(1, 2), [len(K)], axis=1)
