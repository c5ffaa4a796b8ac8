"""A test under the user's own controller, which keeps the plant up.

A binary signal is added to what the controller gives, at one input after another. Each round has a
long pulse and a few short ones, each with its opposite. The loop is stable, so no model is needed:
the signal grows for as long as the loop's swings keep within a third of their room.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.checks import Array, sample
from .._base.text import named
from .._identify.fits.noise import sensor_noise
from .experiment import Experiment
from .running import Run

_FIRST_MOVE = 0.002  # of the input's range, as are the next two
_LARGEST_MOVE = 0.2
_LEAST_INPUT_ROOM = 0.1  # for an input that rests on a limit
_OUTPUT_SHARE = 1 / 3  # of the way to a limit
_INPUT_SHARE = 0.5
_FREE_ROOM = 300.0  # times its noise: the room of an output that has no limit
_GROWTH = 2.0  # of the signal, from one round to the next
_FIRST_HOLD = 3  # samples, and the shortest
_LONGER = 1.25  # the long pulse, from one round to the next
_ONE_MORE_DIFFERENCE = (6 / 20) ** 0.5  # undoes its gain on white noise
_CLEAR = 10.0  # times its noise, a swing is an answer
_AT_FULL_SIZE = 2.0  # times the length at which the signal stops growing, before a fit is asked
_PATIENCE = 8.0  # times that again, after which more samples would help little

Law = Callable[[Array, Array, Array, Array], Array | None]


class LoopTest:
    def __init__(self, test: Experiment, start: Array, controller: Any, cost: Any) -> None:
        self._test = test
        self._start = start
        self._law = _law_of(controller, cost, test)
        self._random = np.random.default_rng(0)
        self._moves = _FIRST_MOVE * test.ranges
        self._sized = np.zeros(self._moves.shape, bool)
        self._answered = np.zeros(len(start), bool)
        self._least_length = np.inf
        self._signal = self._rounds()
        self._added = np.zeros(len(start))

    def first_input(self) -> Array:
        return self._start.copy()

    def next_input(self, u: Array, disturbances: Array, y: Array) -> Array | None:
        """Take one sample. Return the next input, or None at the end."""
        self._test.take(u, disturbances, y)
        wanted = self._law(u, self._added, disturbances, y)
        least = self._least_length
        if wanted is None or self._test.is_over(least, _PATIENCE * least, ~self._answered):
            return None
        self._added = next(self._signal)
        return wanted + self._added

    def _rounds(self) -> Iterator[Array]:
        longest = float(_FIRST_HOLD)
        sign = 1.0
        while True:
            for j, unit in enumerate(np.eye(len(self._start))):
                first = len(self._test.rows)
                for hold in np.round([longest, *self._short_holds(longest)]).astype(int):
                    pulse = sign * self._moves * unit
                    yield from [pulse] * hold + [-pulse] * hold
                    sign = -sign  # so that a plant which coasts comes back
                self._resize(j, first)
            longest *= _LONGER
            if self._sized.all() and self._answered.all():
                self._least_length = min(self._least_length, _AT_FULL_SIZE * len(self._test.rows))

    def _short_holds(self, longest: float) -> Array:
        holds = np.geomspace(_FIRST_HOLD, longest / 3 + 2, 50)
        holds = self._random.choice(holds, round(longest))
        return holds[: 1 + holds.cumsum().searchsorted(longest)]

    def _resize(self, j: int, first: int) -> None:
        """Size an input's next pulses, by the swings of those that began at that sample."""
        test = self._test
        m = len(self._start)
        signals = test.signals
        outputs = signals[-len(test.like.outputs) :]
        z = np.ma.masked_invalid(np.vstack([signals[:m], outputs]))
        middle = np.ma.median(z[:, first // 2 :], axis=1)
        swings = np.array([middle - z[:, first:].min(axis=1), z[:, first:].max(axis=1) - middle])
        noise = _noise(outputs)
        rooms = np.array([middle - test.bounds.low, test.bounds.high - middle])
        rooms[:, :m] = _INPUT_SHARE * np.maximum(rooms[:, :m], _LEAST_INPUT_ROOM * test.ranges)
        rooms[:, m:] *= _OUTPUT_SHARE
        if np.isinf(rooms[:, m:]).all():
            rooms[:, m:] = _FREE_ROOM * noise
        # The next round's pulses are longer, and move a free mass by the square of that.
        used = np.nan_to_num(swings / (rooms + 1e-100)).max() * _LONGER
        grown = self._moves[j] * np.clip(1 / (used + 1e-100), 1 / _GROWTH, _GROWTH)
        size = np.clip(grown, _FIRST_MOVE * test.ranges[j], _LARGEST_MOVE * test.ranges[j])
        self._sized[j] |= grown < _GROWTH * self._moves[j] or size < grown
        self._answered[j] |= (swings[:, m:].sum(axis=0) > _CLEAR * noise).any()
        self._moves[j] = size

    def describe(self) -> str:
        sizes = named(self._test.like.input_labels, self._moves, "{:.3g}")
        return f"Testing under the controller: sample {len(self._test.rows):,}; adding ± {sizes}"

    def close(self) -> None:
        self._test.close()


def _noise(outputs: Array) -> Array:
    """Return each sensor's, or what its least step implies."""
    steps = [np.diff(np.unique(row[np.isfinite(row)])) for row in outputs]
    least = np.array([one.min() if len(one) else np.inf for one in steps])
    return np.maximum(sensor_noise([np.diff(outputs)]) * _ONE_MORE_DIFFERENCE, least / np.sqrt(12))


def _law_of(controller: Any, cost: Any, test: Experiment) -> Law:
    """Return a function of (the input that acted, the signal in it, disturbances, outputs)."""
    if hasattr(controller, "step"):
        if cost is None:
            raise ValueError(
                "This `controller` needs a `cost`. Give one with the setpoint about which to test, "
                "such as QuadraticCost(output_target=0)."
            )
        return Run(controller, cost, None, test.like).under_signal
    if not callable(controller) or hasattr(controller, "nstates") or hasattr(controller, "num"):
        raise ValueError(
            "`controller` must be a function from the outputs to the next inputs, or a controller "
            f"of this package, and not a {type(controller).__name__}. Wrap it in a function."
        )
    if cost is not None:
        raise ValueError("A function has its own setpoint, and takes no `cost`. Leave that out.")
    latest = np.full(len(test.like.outputs), np.nan)

    def law(u: Array, added: Array, _disturbances: Array, y: Array) -> Array:
        """NaN would spoil the function's own state, so a lost reading keeps its last value."""
        np.copyto(latest, y, where=~np.isnan(y))
        if np.isnan(latest).any():
            return u - added
        return sample(controller(latest.copy()), test.like.input_labels, "controller(y)")

    return law
