"""The best PID for a fit, within the bounds that our own feedback keeps."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._base.checks import Array, number, warn
from .._base.progress import working
from .._behavior.behavior import Behavior, first_record
from .._data.record import Record
from .._design.limits import Limits, bounds_of
from .._design.options import checked_peak
from .._design.tuning.gains import JITTER, PEAK_SENSITIVITY, jitter_aimed_at
from .._design.tuning.search import PEAK_PRICE, BoundedSearch, Outcome, peak_share
from .controller import PidController
from .loops import UNSTABLE, Loops, PidSettings

_GOOD_PAIRING = (0.5, 5.0)  # of a relative gain; beyond, the loops fight each other
_CROSSOVERS = 40  # that are tried, over all frequencies
_INTEGRAL_TIMES = (0.3, 1.0, 2.5, 6.0)  # over the crossover's frequency, as are the next
_DERIVATIVE_TIMES = (0.03, 0.3)
_FILTER_SHARE = 0.25  # of the derivative time, at first
_REACH = 3.0  # in a logarithm: how far the search may go from its start
_WEIGHTS = np.linspace(0.0, 1.0, 21)
_SETPOINT_SHARES = (0.6, 0.25, 0.0)  # the weight of the setpoint's error in each search
_AS_GOOD = np.log(1.06)  # of the least error after a load
_DETUNING = np.geomspace(1, 1e-3, 25)
_MOST_SEARCHED = 4  # loops; more are tuned alone, and then detuned together


@working("Tuning the PID")
def tune_pid(
    record: Record | Sequence[Record] | Behavior,
    *,
    peak_sensitivity: float = 1.6,
    jitter: float = 0.1,
    derivative: bool = True,
    limits: Limits | None = None,
) -> PidController:
    """Return the PID with the least integral absolute error after a load, within two bounds.

    The bounds are `DataDrivenOCOController`'s, on the fit and on the plants within its uncertainty,
    and across any curves. Of the tunings within 6 % of that error, it takes one that follows a
    setpoint well, with the setpoint weight that gives the least error.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        Of a square plant. Each output gets a loop to the input of the same number.
    peak_sensitivity : float
        The bound on the sensitivity.
    jitter : float
        How far sensor noise may move each input, as a share of its standard deviation in the
        record.
    derivative : bool
        False gives a PI.
    limits : Limits, optional
        For the controller to keep. They play no part in the tuning.

    Returns
    -------
    PidController
        It starts from the operating point's input. Print it for its settings.

    Raises
    ------
    ValueError
        If the plant is not square, or no such loops hold it.

    Warns
    -----
    DesignWarning
        If the relative gain array shows a poor pairing, or the bounds cannot be met.

    See Also
    --------
    compare : Puts it beside other controllers.

    Examples
    --------
    >>> import control
    >>> plant = control.tf(-0.2, [1, -0.9, 0, 0, 0], 1.0)
    >>> pid = dd.tune_pid(dd.collect(plant, 600, hold=10, noise=0.02, seed=0), derivative=False)
    >>> round(float(pid.gain), 1), round(float(pid.integral_time))
    (-0.5, 8)
    """
    peak = PEAK_SENSITIVITY if peak_sensitivity is None else checked_peak(peak_sensitivity)
    jitter = JITTER if jitter is None else number(jitter, "jitter")
    first = first_record(record)
    if len(first.inputs) != len(first.outputs):
        raise ValueError(
            f"A PID pairs each output with one input, but the record has {len(first.inputs)} "
            f"inputs and {len(first.outputs)} outputs. Record equally many, or make the spare "
            "inputs `disturbances`."
        )
    behavior = record if isinstance(record, Behavior) else Behavior(record)
    identified = behavior.identification
    model = identified.model
    loops = Loops(identified)
    pairing = _poor_pairing(loops, first)
    search = _PidSearch(loops, peak, jitter_aimed_at(identified, jitter), bool(derivative))
    settings = search.best()
    achieved = loops.achieved(settings)
    if achieved.peaks[0] >= UNSTABLE:
        raise ValueError(
            f"No {'PID' if derivative else 'PI'} was found that holds this plant. "
            + (pairing or "Sample faster, or use DataDrivenOCOController.")
        )
    if pairing:
        warn(pairing)
    elif achieved.peaks.max() > 1.02 * peak or achieved.jitter.max() > 1.05 * jitter:
        warn(
            f"No PID was found within `peak_sensitivity` = {peak:g} and `jitter` = {jitter:g}. The "
            f"nearest has a peak of {achieved.peaks.max():.3g} and a jitter of "
            f"{achieved.jitter.max():.2g}. Sample faster, record for longer, or state those bounds."
        )
    weights = _WEIGHTS[loops.setpoint_errors(settings, _WEIGHTS).argmin(axis=0)]
    gain = settings.gain * model.scale[: model.m] / model.scale[model.q :]
    times = first.dt * np.array(settings[1:])
    gain, integral, rate, smoothing, weights = np.array([gain, *times, weights]).squeeze()
    pid = PidController(
        gain, integral, rate, dt=first.dt, filter_time=smoothing, setpoint_weight=weights,
        limits=limits, input_labels=first.input_labels, output_labels=first.output_labels,
        time_unit=first.time_unit,
    )  # fmt: skip
    bounds = bounds_of(limits, first.input_labels, first.output_labels)
    start = model.centre[: model.m]
    pid.reset(np.clip(start, bounds.low[: model.m], bounds.high[: model.m]) if bounds else start)
    return pid


def _poor_pairing(loops: Loops, record: Record) -> str:
    """Judge by Bristol's relative gain array, at the lowest frequency."""
    gain = loops.plants[0, 0]
    relative = (gain * np.linalg.pinv(gain).T).real
    own = relative.diagonal()
    poor = np.flatnonzero((own < _GOOD_PAIRING[0]) | (own > _GOOD_PAIRING[1])).tolist()
    if not poor:
        return ""
    inputs = record.input_labels
    outputs = record.output_labels
    pairs = ", ".join(f"{inputs[i]!r} to {outputs[i]!r} ({own[i]:.2g})" for i in poor)
    order = linear_sum_assignment(np.abs(np.log(np.maximum(relative, 1e-6))))[1]
    remedy = "No pairing is better; DataDrivenOCOController needs none."
    if (order != np.arange(len(order))).any():
        remedy = f"List the inputs in the order {[inputs[j] for j in order]}."
    return (
        f"The pairing is poor: the relative gain array (RGA) is far from 1 for {pairs}, so the "
        f"loops interact strongly. {remedy}"
    )


class _PidSearch:
    def __init__(self, loops: Loops, peak: float, jitter: float, derivative: bool) -> None:
        self._loops = loops
        self._peak = peak
        self._jitter = jitter
        self._derivative = derivative
        self._m = loops.plants.shape[2]
        self._of_load = self._search(0.0)

    def _shares(self, peaks: Array, jitter: Array) -> tuple[Array, Array]:
        """Return the logarithm of the share of each bound that is used."""
        return np.log(peak_share(peaks, self._peak)), np.log(jitter / self._jitter)

    def _search(self, setpoint_share: float) -> BoundedSearch[PidSettings]:
        """Return a search in which the error after a setpoint step has this weight."""

        def outcome(settings: PidSettings) -> Outcome:
            error, peaks, jitter = self._loops.achieved(settings)
            objective = np.log(error)
            if setpoint_share:
                errors = self._loops.setpoint_errors(settings, _WEIGHTS)
                objective += setpoint_share * np.log(errors.min(axis=0).sum())
            return Outcome(objective, np.concatenate(self._shares(peaks, jitter)))

        one_slack = np.zeros(len(self._loops.plants) + self._m, int)
        return BoundedSearch(outcome, one_slack, np.array([PEAK_PRICE]))

    def best(self) -> PidSettings:
        alone = PidSettings(*np.transpose([self._scanned(loop) for loop in range(self._m)]))
        start = self._detuned(alone)
        if self._m > 1 and not self._of_load.keeps_bounds(start):
            # Under a negative relative gain, one loop must act against its own sign.
            turned = (alone.gain * np.where(own, -0.1, 1.0) for own in np.eye(self._m))
            others = [self._detuned(alone._replace(gain=gain)) for gain in turned]
            start = min([start, *others], key=self._of_load.merit)
        if self._m > _MOST_SEARCHED:
            return start
        # The least load error is a flat minimum, along which the setpoint's error varies much.
        found = []
        for weight in _SETPOINT_SHARES:
            start = self._detuned(self._improved(start, weight))
            found.append(start)
        merits = np.array([self._of_load.merit(one) for one in found])
        return found[int(np.argmax(merits <= merits.min() + _AS_GOOD))]

    def _scanned(self, loop: int) -> Array:
        """Return the best of some shapes of PID, each with its crossover at many frequencies."""
        loops = self._loops
        frequencies = loops.frequencies
        crossovers = np.geomspace(20 * frequencies[0], 1.5, _CROSSOVERS)
        sizes = np.interp(crossovers, frequencies, np.abs(loops.plants[0, :, loop, loop]))
        rates = _DERIVATIVE_TIMES if self._derivative else (0.0,)
        rows = []
        for sign, integral, rate in product((1, -1), _INTEGRAL_TIMES, rates):
            gains = sign / (sizes * abs(1 + 1j * (rate - 1 / integral)) + 1e-100)
            times = np.outer([integral, rate, _FILTER_SHARE * rate], 1 / crossovers)
            rows.append(np.vstack([gains, times]))
        trials = np.hstack(rows)
        errors, peaks, jitter = loops.alone(loop, PidSettings(*trials))
        excess = np.maximum(np.maximum(*self._shares(peaks, jitter + 1e-100)), 0)
        return trials[:, np.argmin(np.log(errors + 1e-100) + PEAK_PRICE * excess)]

    def _detuned(self, settings: PidSettings) -> PidSettings:
        """Lower the gains, and slow an integrator's loop with them, until the bounds hold."""
        trials = []
        for share in (1.0, 0.995, 0.98, 0.9, *_DETUNING[1:]):
            slower = np.where(self._loops.integrates, share, 1.0)
            trials.append(
                settings._replace(
                    gain=settings.gain * share, integral_time=settings.integral_time / slower
                )
            )
            if self._of_load.keeps_bounds(trials[-1]):
                return trials[-1]
        return min(trials, key=self._of_load.merit)

    def _improved(self, start: PidSettings, setpoint_share: float) -> PidSettings:
        """Search in the settings' logarithms."""
        free = self._m * (4 if self._derivative else 2)

        def settings_at(point: Array) -> PidSettings:
            factors = np.append(np.exp(point), np.ones(4 * self._m - free))
            return PidSettings(*(factors.reshape(4, self._m) * start))

        search = self._search(setpoint_share)
        steps = 40 if self._m == 1 else 15
        last = search.path(settings_at, [0.0] * free, [(-_REACH, _REACH)] * free, 1e-3, steps)[0]
        return min(last, *(settings for settings, _ in search.tried.values()), key=search.merit)
