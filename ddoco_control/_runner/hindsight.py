"""How well a model predicts a loop's history, and where in that history the plant last changed."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.checks import Array
from .._data.record import Record, stacked
from .._design.supervision import observers_for
from .._model.curves import Curves
from .._model.identification import Identification
from .._step.supervision.observers import Watch

FEWEST_READINGS = 60  # fewer cannot judge a model
_LAGS = 12  # of the filter that whitens the errors
_DECISIVE = 25.0  # in -2 log likelihood, as is the next
_FOR_EACH_READING = 0.05  # a model that was fitted to these readings gains about so much on them
_SPLITS = 40
_LEAST_VARIANCE = 1e-20


class Hindsight:
    """Every model gets the same observer's speed, and its own best model of the noise.

    Under feedback alone all models then predict alike, so none wins by mimicking the controller.
    """

    def __init__(self, history: Record, time: float) -> None:
        """`time` is the plant's dominant time constant."""
        self._signals = stacked(history)
        self._time = time
        self._read = np.isfinite(history.outputs)
        self._read[:, : min(round(time), len(history) // 4)] = False  # the observers are settling

    def readings(self, start: int = 0) -> int:
        return int(self._read[:, start:].sum())

    def margin(self, start: int) -> float:
        """By how much one misfit must be less than another."""
        return _DECISIVE + _FOR_EACH_READING * self.readings(start)

    def innovations(self, identified: Identification, curves: Curves | None = None) -> Array:
        """Return ν and each input's share, (term, output, time). `curves` are the inputs'."""
        model = identified.model
        signals = model.curves.linearised(self._signals).copy()
        if curves is not None:
            signals[: model.m] = curves.linearised(self._signals[: model.m])
        if identified.statistics.cycle:
            repeated = identified.run_and_cycle(model.scaled(self._signals))[1]
            signals[model.q :] -= model.scale[model.q :, None] * repeated
        observers = observers_for(model, self._time)
        watch = Watch(*map(np.zeros, observers.sizes))
        found = []
        for sample in signals.T:
            watch = observers.after(watch, sample, np.zeros(0))
            found.append(watch.innovations.reshape(model.m + 1, model.p))
        units = model.scale[:, None] / model.curves.slopes(np.nan_to_num(self._signals))
        return np.transpose(found, (1, 2, 0)) * units[model.q :]

    def misfit(self, innovations: Array, start: int) -> float:
        """Return -2 log likelihood of the readings from that sample on."""
        return self._misfit(innovations[:1], [slice(start, None)])

    def last_change(self, innovations: Array) -> int:
        """Return the sample from which the inputs have had another effect, or 0."""
        count = self._read.shape[1]
        evenly = np.linspace(0, count, _SPLITS, endpoint=False).astype(int).tolist()
        most = self.readings() - FEWEST_READINGS
        splits = [k for k in evenly if FEWEST_READINGS < self.readings(k) < most]
        whole = self._misfit(innovations, [slice(None)]) - self.margin(0)
        parts = [self._misfit(innovations, [slice(k), slice(k, None)]) for k in splits]
        return splits[int(np.argmin(parts))] if min(parts, default=np.inf) < whole else 0

    def _misfit(self, terms: Array, spans: list[slice]) -> float:
        """The spans share one variance, so that a quieter spell is no change of the plant."""
        total = 0.0
        for own, read in zip(terms.swapaxes(0, 1), self._read, strict=True):
            left = [_unexplained(own[:, span][:, read[span]]) for span in spans]
            squares, freedom = np.sum(left, axis=0)
            count = sum(read[span].sum() for span in spans)
            total += count * np.log(squares / max(freedom, 1) + _LEAST_VARIANCE)
        return float(total)


def _unexplained(rows: Array) -> tuple[float, int]:
    """Predict the first row from its past and the others. Return the squares and their freedom."""
    if not rows.size:
        return 0.0, 0
    lags = min(_LAGS, rows.shape[1] // (4 * len(rows)))
    lagged = sliding_window_view(rows, lags + 1, axis=1)[..., ::-1]
    errors, *known = lagged.swapaxes(1, 2).reshape(-1, lagged.shape[1])
    if known:
        errors = errors - np.linalg.lstsq(np.transpose(known), errors, rcond=None)[0] @ known
    return float(errors @ errors), len(errors) - len(known)
