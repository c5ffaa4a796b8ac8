"""What a test knows so far: a quick fit to steer it by, and whether the record is enough."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._data.record import Record
from .._identify.fits.pieces import Piece
from .._identify.fits.transfer import ProcessFit
from .._identify.pipeline import identify
from .._identify.selection.candidates import Candidate, free_run
from .._identify.selection.search import Search
from .._identify.stated import NOTHING
from .._identify.summary import response_spread
from .._identify.verdict import doubts
from .._model.model import Model
from .._model.times import time_constant

_CLEAR = 6.0  # standard deviations: the best of many dead times may reach 4 by chance
_DRAWS = 16
_SPANNED = 6.0  # times the lag and the dead time
_STATES_TO_AN_OUTPUT = 2  # a position and a speed
_MATTERS = 0.2  # of the strongest effect on the same output
_WELL_KNOWN = 0.06  # the relative error of the response that costs a loop little of its speed
# A loop on a plant with a far longer lag works much faster than that lag, so a test need not wait.
_LAG_PER_DEAD_TIME = 10
_LEAST_LAG_WAITED = 40  # samples


class QuickFit(NamedTuple):
    """A small model, on signals less `centre` and over `scale`."""

    outputs: Candidate
    centre: Array
    scale: Array
    clear: Array  # whether each input has clearly moved each output, (output, input)
    delays: Array  # in samples, (output, input)
    lags: Array  # and the time to 63 % after that

    @property
    def model(self) -> Model:
        p, m = self.clear.shape
        return Model(self.outputs.plant.only(len(self.scale) - p), self.centre, self.scale, m)

    def _run(self, signals: Array, later: int) -> Array:
        inputs, outputs = _scaled(signals, self.centre, self.scale, len(self.clear))
        held = np.pad(inputs, ((0, 0), (0, later)), mode="edge")
        unknown = np.pad(outputs, ((0, 0), (0, later)), constant_values=np.nan)
        run = free_run(self.outputs, Piece(held, unknown))
        return self.centre[len(inputs) :, None] + self.scale[len(inputs) :, None] * run

    def ahead(self, signals: Array, count: int) -> Array:
        """Return the outputs from the last sample of these signals on, were the inputs held."""
        return self._run(signals, count - 1)[:, -count:]

    def errors(self, signals: Array) -> Array:
        """Return the readings less the free run."""
        return signals[-len(self.clear) :] - self._run(signals, 0)

    def steps(self, count: int) -> Array:
        """Return the clear step responses in the user's units, (output, input, time)."""
        p, m = self.clear.shape
        units = self.scale[-p:, None] / self.scale[:m]
        return self.outputs.plant.step_responses(count)[:, :m] * (units * self.clear)[..., None]

    def times(self, moves: Array) -> tuple[Array, Array]:
        """Return each input's longest dead time and lag, among the effects that matter."""
        lags = np.minimum(self.lags, _LAG_PER_DEAD_TIME * (self.delays + 1) + _LEAST_LAG_WAITED)
        effects = np.abs(self.steps(round((self.delays + lags).max()) + 2)).max(axis=2) * moves
        matters = effects > _MATTERS * effects.max(axis=1, keepdims=True)
        matters |= self.clear & ~matters.any(axis=0)
        return (self.delays * matters).max(axis=0), (lags * matters).max(axis=0)


def _scaled(signals: Array, centre: Array, scale: Array, p: int) -> list[Array]:
    """A disturbance whose reading is lost keeps its last value."""
    inputs, outputs = np.split((signals - centre[:, None]) / scale[:, None], [-p])
    seen = np.where(np.isnan(inputs), 0, np.arange(inputs.shape[1]))
    inputs = np.take_along_axis(inputs, np.maximum.accumulate(seen, axis=1), 1)
    return [np.nan_to_num(inputs), outputs]


def quick_fit(signals: Array, m: int, p: int) -> QuickFit | None:
    """Fit these (inputs, disturbances, outputs), unless an output has too few readings."""
    if np.isfinite(signals[-p:]).sum(axis=1).min() < 4 * len(signals) + 8:
        return None
    known = np.ma.masked_invalid(signals)
    centre = known.mean(axis=1).filled(0.0)
    spread = known.std(axis=1).filled(0.0)
    scale = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)
    inputs, outputs = _scaled(signals, centre, scale, p)
    # A coarse sensor that hardly moves would look exact, so its rounding is spread over its step.
    dither = np.random.default_rng(0).uniform(-0.5, 0.5, outputs.shape)
    outputs = outputs + dither * np.array([_least_step(row) for row in outputs])[:, None]
    stated = NOTHING._replace(integrating=np.zeros((2, p), int), unstable=False)
    try:
        with np.errstate(all="ignore"):
            search = Search([Piece(inputs, outputs)], stated, np.ones(len(inputs), bool))
            fit = search.quick_fit(_STATES_TO_AN_OUTPUT * p + 2)
            clear = _clear(fit, signals.shape[1])[:, :m]
    except np.linalg.LinAlgError:  # the test goes on blind, until a later fit
        return None
    delays = fit.delay[:, :m]
    times = np.array([_first_order_times(output.simplest)[:m] for output in search.outputs])
    return QuickFit(fit, centre, scale, clear, delays, np.maximum(times - delays, 1.0))


def _clear(fit: Candidate, samples: int) -> Array:
    """Say which responses stand out of their uncertainty, at some frequency of the test's."""
    frequencies = np.geomspace(2 * np.pi / samples, 1.0, 6)
    fitted = fit.plant.response(frequencies)
    errors = [draw.response(frequencies) - fitted for draw in fit.uncertainty(_DRAWS)[1]]
    deviations = np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))
    return np.any((np.abs(fitted) > _CLEAR * deviations) & (deviations > 0), axis=0)


def _first_order_times(fit: ProcessFit) -> Array:
    """Return each path's dead time and lag together."""
    structure = fit.structure
    paths = range(len(structure.paths))
    poles = [-structure.denominators[structure.denominator_of(j)][-1] for j in paths]
    return structure.delays - 1 / np.log(np.clip(poles, 0.1, 1 - 1e-9))


def _least_step(readings: Array) -> float:
    steps = np.diff(np.unique(readings[np.isfinite(readings)]))
    return float(steps.min()) if len(steps) else 1.0


def is_enough(record: Record) -> bool:
    """Say whether a design from this record would be neither warned of nor held back."""
    try:
        identified = identify([record], NOTHING)
    except ValueError:
        return False
    records, model, statistics, _ = identified
    if statistics.exact:
        return True
    if doubts(records, model, statistics) and not statistics.variation:
        return False
    delay = statistics.delay[:, : model.m].max() + 1
    lag = min(time_constant(model.plant), _LAG_PER_DEAD_TIME * delay + _LEAST_LAG_WAITED)
    if len(record) < _SPANNED * (lag + delay):  # so short a record may be of another kind of plant
        return False
    frequencies = np.array([0.5, 1.0, 2.0]) / (lag + delay)
    fitted, deviation = (
        one[..., : model.m] for one in response_spread(model, statistics, frequencies)
    )
    sizes = np.abs(fitted)
    each_acts = (sizes > _CLEAR * deviation).any(axis=(0, 1)).all()
    return bool(each_acts and (deviation.max(axis=2) < _WELL_KNOWN * sizes.max(axis=2)).all())
