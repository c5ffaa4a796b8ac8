"""Whether the readings still come, and whether the plant still answers as it was recorded."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._identify.identification import Identification
from .._model.dynamics import observability
from .._model.model import Model
from .loads import load_model
from .trends import TREND, is_frozen, oscillates
from .tuning import LEAST_NOISE

OK, SENSOR_LOST, MISMATCH = range(3)
DEAD, REVERSED, FROZEN, OSCILLATING = range(1, 5)

# `_runtime/supervision.c` has the same numbers. Sizes are in standard deviations of the record.
_EXPLAINS, _CONTRADICTED = 0.2, 0.7  # a fault's error over the healthy plant's
_ANSWERED, _UNTROUBLED, _ARRIVED = 0.2, 0.01, 0.1  # of the request, and twice of its square


class Watch(NamedTuple):
    """The parts of the supervisor's vector. Its two matrices act on the first three."""

    signals: Any  # (u, d, y), scaled, less `baseline`
    observers: Any
    innovations: Any  # ν, and then each input's share r_j of the prediction
    baseline: Any
    based: Any  # 1 for each signal that has been seen
    smooth: Any  # the innovations, filtered
    errors: Any  # mean squares: of ν, and for each suspect of ν + r_j and of ν + 2 r_j
    evidence: Any  # for how long each suspect has looked dead or reversed
    asked: Any  # for how much longer a move of the target is owed an answer by each suspect
    request: Any  # that move
    target: Any  # filtered, as is the next
    wish: Any
    outputs: Any  # a row of `Trend` for each
    fault: Any  # its kind, its signal, and whether an oscillation has died down


def pace_of(model: Model, delay: int) -> float:
    """Return the samples that a stable plant's step responses take to make 63 % of their way."""
    A, B, C, D = model.plant.undelayed()
    count = int(min(5 / (1 - min(model.plant.core.radius, 1 - 1e-5)), 1e6)) + 10
    stride = count // 1000 + 1
    at_rest = np.linalg.solve(np.eye(len(A)) - A, B[:, : model.m])
    left = observability(np.linalg.matrix_power(A, stride), C, count // stride) @ at_rest
    steps = np.abs(C @ at_rest + D[:, : model.m] - left)
    strongest = steps[:, steps.max(axis=0).argmax(axis=0), np.arange(model.m)]
    slowest = stride * int((strongest >= 0.632 * strongest.max(axis=0)).argmax(axis=0).max())
    return float(max(slowest + delay, 5))


class Supervisor:
    """Holds the plant's answer against those of plants with a fault.

    An observer with loads turns the readings into innovations ν, and each input's share of the
    prediction into r_j. If input j is dead then ν + r_j is mere noise, and if it is reversed then
    ν + 2 r_j is. But a load that the loop cancels also looks like a dead input, and one twice as
    large as the limit like a reversed one. So a fault counts only while a move of the target is
    unanswered, or while a reversed input is still running away.

    The suspects are each input and, since a supply can fail, all of them together.
    """

    def __init__(self, found: Identification, pace: float, falls_back: bool) -> None:
        model, self.pace, self.falls_back = found.model, pace, falls_back
        (A, B, C, D), m, q, p, core = model.dynamics, model.m, model.q, model.p, model.order
        loads, lines, self.m, self.q, self.p = load_model(model), len(A) - core, m, q, p
        self.centre, self.scale = model.centre, model.scale
        noise = np.maximum(found.statistics.sensor_noise, LEAST_NOISE)
        self.swing, self.stuck = np.maximum(6 * noise, 0.1), np.maximum(10 * noise, 0.1)
        self.least_request = max(0.05, 6 * float(noise.max()))
        self.significant = max(0.03**2, 20 * float(noise @ noise) / pace)
        self.suspects = k = m + (m > 1)
        sizes = Watch(
            signals=q + p, observers=lines + (m + 1) * len(loads.A), innovations=(m + 1) * p,
            baseline=q + p, based=q + p, smooth=(m + 1) * p, errors=1 + 2 * k, evidence=k, asked=k,
            request=p, target=p, wish=p, outputs=p * len(TREND), fault=3,
        )  # fmt: skip
        ends = np.cumsum(sizes).tolist()
        self.spans, self.size = (
            Watch(*(slice(e - n, e) for n, e in zip(sizes, ends, strict=True))),
            ends[-1],
        )

        # Each load is followed in about the plant's own time.
        effects = (
            model.plant.response(np.array([1 / pace]))[0, :, :m] @ loads.at_inputs
            + loads.at_outputs
        )
        variances = 1 / (pace * np.linalg.norm(effects, axis=0).clip(1e-3)) ** 2
        L = loads.kalman_gain(variances, variances.min() * pace**2 / 4, np.ones(p))
        signals, observers, innovations = (
            np.eye(self.spans.baseline.start)[span] for span in self.spans[:3]
        )
        late, own = observers[:lines], np.split(observers[lines:], m + 1)
        taps = np.vstack([late, signals[:q]])
        drive = np.block([[A[:core, core:], B[:core]], [np.zeros((p, len(taps)))]])
        direct, of_input = (
            np.hstack([C[:, core:], D]),
            np.linalg.solve(np.eye(lines) - A[core:, core:], B[core:]),
        )
        parts = [taps, *(np.append(of_input[:, j], np.eye(q)[j])[:, None] * taps for j in range(m))]
        predicted = [loads.C @ x + direct @ part for x, part in zip(own, parts, strict=True)]
        self.innovate = np.vstack([signals[q:] - predicted[0], *predicted[1:]])
        corrected = block_diag(L, *[-L] * m) @ innovations
        moved = np.vstack([loads.A @ x + drive @ part for x, part in zip(own, parts, strict=True)])
        self.observe = np.vstack([np.hstack([A[core:, core:], B[core:]]) @ taps, moved + corrected])

    def update(self, vector: Array, signals: Array, aims: Array, sides: Array) -> None:
        """Take one sample: (u, d, y), and 1 or -1 for each input on its high or low limit.

        `aims` is the outputs' target, and the wish: what that would be with no limits.
        """
        w, m, p, pace = Watch(*[vector[span] for span in self.spans]), self.m, self.p, self.pace
        seen, (target, wish) = ~np.isnan(signals), (aims - self.centre[-p:]) / self.scale[-p:]
        scaled, fresh = (signals - self.centre) / self.scale, seen & (w.based == 0)
        if not w.based[0]:
            w.target[:], w.wish[:] = target, wish
        w.baseline[fresh], w.based[fresh] = scaled[fresh], 1.0
        moving = (np.abs(scaled - w.baseline - w.signals)[:m] > 1e-4).tolist()
        w.signals[seen] = (scaled - w.baseline)[seen]
        linear = vector[: self.innovate.shape[1]]
        w.innovations[:] = self.innovate.dot(linear) * np.tile(seen[-p:], m + 1)
        w.observers[:] = self.observe.dot(linear)

        w.smooth[:] += min(4 / pace, 1) * (w.innovations - w.smooth)
        healthy, shares = w.smooth[:p], w.smooth[p:].reshape(m, p)
        if m > 1:
            shares, moving = np.vstack([shares, shares.sum(axis=0)]), [*moving, any(moving)]
        squares = np.sum(np.vstack([healthy, healthy + shares, healthy + 2 * shares]) ** 2, axis=1)
        w.errors[:] += (squares - w.errors) / (2 * pace)
        # The target also moves when a load drives an input to its limit. The wish does not.
        moves = np.array([target - w.target, wish - w.wish])
        request = np.clip(moves[0], np.minimum(moves[1], 0), np.maximum(moves[1], 0))
        w.asked[:], share = np.maximum(w.asked - 1, 0), 1 / pace
        if request @ request > self.least_request**2:
            # An input that stays on its limit was asked for nothing.
            w.request[:], w.asked[moving], share = request, 8 * pace, 1.0
        if np.sum((scaled[-p:] - wish) ** 2) < _ARRIVED * (w.request @ w.request):
            w.asked[:] = 0.0
        w.target[:] += share * moves[0]
        w.wish[:] += share * moves[1]
        found = [self._actuator(w, j, healthy, shares[j], moving[j]) for j in range(self.suspects)]
        for i, trend in enumerate(w.outputs.reshape(p, -1)):
            reading, innovation = signals[self.q + i], w.innovations[i]
            if seen[self.q + i] and is_frozen(
                trend, reading, innovation, w.errors[0], self.stuck[i], pace
            ):
                found.append((FROZEN, i))
            if oscillates(trend, innovation, sides, w.errors, self.swing[i], pace):
                found.append((OSCILLATING, i))
        if not w.fault[0]:
            w.fault[:] = *max(found, key=lambda fault: fault[0]), 0.0
        elif self._has_cleared(w):
            w.fault[:], w.evidence[:], w.asked[:] = 0.0, 0.0, 8 * pace
            w.outputs[TREND.swings :: len(TREND)] = 0.0

    def _actuator(
        self, w: Watch, j: int, error: Array, share: Array, moving: bool
    ) -> tuple[int, int]:
        healthy, dead, turned = w.errors[0], w.errors[1 + j], w.errors[1 + self.suspects + j]
        asked, pushed, answer = w.request @ w.request, share @ share, error + share
        followed = pushed > self.significant and answer @ share > _ANSWERED * np.sqrt(
            asked * pushed
        )
        untroubled = w.asked[j] < 5 * self.pace and healthy < _UNTROUBLED * asked
        if followed or untroubled or answer @ w.request > _ANSWERED * asked:
            w.asked[j] = 0.0
        reverses = turned < dead
        fits = healthy > self.significant and min(dead, turned) < _EXPLAINS * healthy
        if j == self.m:  # one input is blamed if that explains as much
            fits = fits and min(dead, turned) < w.errors[1:].reshape(2, -1)[:, :j].min()
        runs_away = moving and error @ error > healthy and turned < _EXPLAINS / 4 * healthy
        suspect = fits and (w.asked[j] > 0 or runs_away)
        w.evidence[j] = min(w.evidence[j] + 1 + reverses / 2, 3 * self.pace) if suspect else 0.0
        return (REVERSED if reverses else DEAD, j) if w.evidence[j] >= 3 * self.pace else (0, 0)

    def _has_cleared(self, w: Watch) -> bool:
        kind, i = int(w.fault[0]), int(w.fault[1])
        if kind in (DEAD, REVERSED):
            error = min(w.errors[1 + i], w.errors[1 + self.suspects + i])
            return bool(error > self.significant and error > _CONTRADICTED * w.errors[0])
        trend = w.outputs.reshape(self.p, -1)[i]
        if kind == FROZEN:
            return not trend[TREND.repeats]
        # Under the fallback any oscillation dies down, so only a later change can tell of a repair.
        was_quiet, w.fault[2] = w.fault[2], trend[TREND.age] >= 4 * self.pace
        return bool(was_quiet and not w.fault[2] if self.falls_back else w.fault[2])
