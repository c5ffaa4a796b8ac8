"""Each reading in its place in time."""

import numpy as np

from ..._base.checks import MAX_SAMPLES, Array, check_size, quoted, warn
from ..tables.table import Request
from ..time.column import SECONDS_PER, Clock, in_unit_of_period
from ..time.period import RESAMPLE, coarse_sampling, sampling
from ..time.resampling import resampled
from .on_change import grid_of, held, logged_on_change
from .readings import Readings


def _title(clock: Clock) -> str:
    return f"{'The count' if clock.counter else 'Time'} (column {clock.name!r})"


def in_time_order(readings: Readings) -> Readings:
    """Return the rows that have a time, the oldest first."""
    if not (clock := readings.clock):
        return readings
    if not (timed := np.isfinite(clock.seconds)).all():
        row = readings.rows[timed.argmin()]
        warn(f"{_title(clock)} is missing at row {row}. Rows without it are left out.")
        readings = readings.take(timed)
    steps = np.diff(clock.seconds[timed])
    if not len(steps):
        raise ValueError(f"{_title(clock)} has fewer than two samples. Record for longer.")
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    against = steps > 0 if newest_first else steps < 0
    if clock.counter and (against.any() or not steps.all()):
        row = readings.rows[(against | (steps == 0)).argmax() + 1]
        warn(
            f"{_title(clock)} starts again at row {row}, and is not used. If two runs meet there, "
            "make a record of each; if not, pass `time=False`."
        )
        return readings._replace(clock=None)
    if against.any():
        raise ValueError(
            f"{_title(clock)} runs backward at row {readings.rows[against.argmax() + 1]}. Sort the "
            "rows, or split the log there; to ignore the clock, pass `time=False` and `dt`."
        )
    if clock.counter:  # a frame that was sorted keeps its old numbers
        return readings._replace(clock=clock._replace(seconds=abs(np.cumsum(np.append(0, steps)))))
    return readings.take(np.arange(len(steps), -1, -1)) if newest_first else readings


def on_grid(readings: Readings, request: Request) -> tuple[Array, float | None]:
    """Return the signals at an even period, with NaN where the log has a gap, and the period."""
    clock = readings.clock
    dt = request.dt
    if clock and dt and request.resample and not _keeps_a_period(clock):
        readings = readings._replace(clock=(clock := in_unit_of_period(clock, dt)))
    changes = logged_on_change(readings)
    holding = changes & readings.unwritten.any(axis=1)
    if (shown := holding & ~readings.is_output).any() and not readings.by_tag:
        warn(
            f"{quoted(np.array(readings.names)[shown])} is written only where it changes, and is "
            "held in between. If the empty cells are lost readings, write 'Bad' in them."
        )
    _report_lost(readings, changes)
    if changes.any() and clock and not clock.counter:
        readings = _last_at_each_time(readings)
        return _place_changes(readings, changes, request)
    if changes.any():
        readings = readings._replace(values=_all_held(readings, changes))
    if request.resample and clock and not clock.counter and not _keeps_a_period(clock):
        return _place_uneven(_last_at_each_time(readings), request.resample), request.resample
    return _at_period(*_place_rows(readings, dt), readings.is_output, request.resample)


def _keeps_a_period(clock: Clock) -> bool:
    """Say whether the rows are even, but for a few gaps or for the rounding of their stamps."""
    steps = np.diff(clock.seconds)
    counts = steps / (np.median(steps) or np.inf)
    whole = (np.abs(counts - np.round(counts)) < 1e-3).all() and counts.min() > 0.5
    return bool(whole and (counts > 1.5).mean() < 0.05) or bool(
        coarse_sampling(clock.seconds, clock.unit)
    )


def _at_period(
    values: Array, period: float | None, is_output: Array, wanted: float | None
) -> tuple[Array, float | None]:
    if not wanted:
        return values, period
    if not period:
        raise ValueError(
            "`resample` needs the log's own times. Name them by `time=`, or give `dt`."
        )
    if wanted < 0.99 * period:
        warn(
            f"`resample` = {wanted:g} is shorter than the log's period of {period:g} s. The "
            "outputs between its samples are interpolated, and show nothing of the plant."
        )
    times = period * np.arange(values.shape[1])
    return resampled(times, values, is_output, wanted, np.zeros(len(times) - 1, bool)), wanted


def _report_lost(readings: Readings, changes: Array) -> None:
    lost = np.isnan(readings.values) & ~(readings.unwritten & changes[:, None])
    if lost.any():
        warn(
            f"{lost.sum()} values are missing in "
            f"{quoted(np.array(readings.names)[lost.any(axis=1)])}, the first at row "
            f"{readings.rows[lost.any(axis=0)].min()}. They are kept as NaN and left out of the "
            "fit."
        )


def _all_held(readings: Readings, changes: Array) -> Array:
    rows = zip(readings.values, readings.unwritten, readings.is_output, changes, strict=True)
    return np.array([held(*row) if change else row[0] for *row, change in rows])


def _last_at_each_time(readings: Readings) -> Readings:
    assert readings.clock
    return _gathered(readings, np.cumsum(np.append(0, ~_repeats(readings.clock.seconds))))


def _repeats(times: Array) -> Array:
    """A solver's two rows at an event may differ in their last digits."""
    steps = np.diff(times)
    return np.asarray(steps <= 1e-6 * np.quantile(steps, 0.75))


def _gathered(readings: Readings, places: Array) -> Readings:
    """Return one row for each place, with the last value that was written there."""
    last = np.flatnonzero(np.append(np.diff(places) > 0, True))
    merged = readings.take(last)
    for k, written in enumerate(~readings.unwritten):
        at = np.searchsorted(places[last], places[written])
        merged.values[k, at] = readings.values[k, written]
        merged.unwritten[k, at] = False
    return merged


def _place_rows(readings: Readings, dt: float | None) -> tuple[Array, float | None]:
    if not (clock := readings.clock):
        return readings.values, dt
    if clock.counter:
        steps = np.diff(clock.seconds)
        return _spread(readings, np.round(steps / steps.min())), dt
    repeats = _repeats(clock.seconds)
    # An output cannot jump in no time, so if it does the stamps are coarse.
    jumps = np.abs(np.diff(readings.values[readings.is_output])) > 0
    events = bool(repeats.any()) and not jumps[:, repeats].any(axis=1).all()
    if events or not (found := coarse_sampling(clock.seconds, clock.unit)):
        readings = _without_events(readings, repeats, events) if repeats.any() else readings
        assert readings.clock
        if len(readings.rows) < 2:
            raise ValueError(f"{_title(clock)} stands still. Pass `time=False` and `dt`.")
        found = sampling(readings.clock.seconds, readings.rows, _title(clock))
    return _spread(readings, found[1]), _stated_or(dt, found[0], clock)


def _without_events(readings: Readings, repeats: Array, evident: bool) -> Readings:
    """Keep the row after each event, and drop the events that fall between two samples."""
    assert readings.clock
    merged = _last_at_each_time(readings)
    title = _title(readings.clock)
    assert merged.clock
    times = merged.clock.seconds
    twice = np.isin(merged.rows, readings.rows[1:][repeats])
    if len(times) < 3:
        return merged
    steps = np.diff(times)
    usual = np.median(steps)
    if not evident:
        beside = np.maximum(np.append(steps, 0), np.append(0, steps))
        if (beside[twice] > 1.5 * usual).any():  # a wrong stamp, and no event
            return readings
        warn(
            f"{title} repeats, first at row {readings.rows[1:][repeats][0]}. Of the rows at one "
            "time the last is kept."
        )
    if len(plain := np.diff(times[~twice])) > 2:
        usual = np.quantile(plain, 0.25)
        before = np.maximum.accumulate(np.where(twice, 0, np.arange(len(times))))
        offsets = (times - times[before]) / usual
        exact = np.quantile(np.abs(plain / usual - np.round(plain / usual)), 0.9) < 1e-3
        if exact and (between := np.abs(offsets - np.round(offsets)) > 1e-3).any():
            warn(
                f"{title} has {between.sum()} events between two samples, the first at row "
                f"{merged.rows[between.argmax()]}. Each input is averaged over such a sample."
            )
            inputs = ~merged.is_output
            sample = np.cumsum(~between) - 1
            spans = np.append(steps, usual)
            for k in np.flatnonzero(inputs):
                mean = np.bincount(sample, spans * merged.values[k]) / np.bincount(sample, spans)
                split = np.isin(sample, sample[between])
                merged.values[k, split] = mean[sample[split]]
            return merged.take(~between)
    return merged


def _stated_or(dt: float | None, period: float, clock: Clock) -> float:
    units = [1.0] if clock.unit_known else list(SECONDS_PER.values())
    if dt and not any(abs(period * unit - dt) < 0.01 * dt for unit in units):
        if clock.unit_known or period != 1:  # a step of 1 may be a mere count of samples
            warn(f"{_title(clock)} steps by {period:g} s, but dt = {dt:g} was given and is used.")
    return dt or period


def _spread(readings: Readings, strides: Array) -> Array:
    if not (gaps := strides > 1).any():
        return readings.values
    assert readings.clock
    _report_gaps(readings, gaps, f", with {strides.sum() - len(strides):.0f} samples missing")
    if strides.sum() >= min(MAX_SAMPLES, 10 * len(strides) + 10_000):
        strides = np.minimum(strides, 2)  # one empty sample marks a gap as well as a million
    places = np.append(0, np.cumsum(strides)).astype(int)
    values = np.full((len(readings.values), places[-1] + 1), np.nan)
    values[:, places] = readings.values
    return values


def _report_gaps(readings: Readings, gaps: Array, size: str = "") -> None:
    assert readings.clock
    warn(
        f"{_title(readings.clock)} has {gaps.sum()} gap(s), the first before row "
        f"{readings.rows[gaps.argmax() + 1]}{size}. They are kept as NaN, and the record is split "
        "into experiments there."
    )


def _place_changes(
    readings: Readings, changes: Array, request: Request
) -> tuple[Array, float | None]:
    """Lay out a log whose rows come only with a change."""
    clock = readings.clock
    is_output = readings.is_output
    assert clock
    grid = grid_of(readings, request.dt if clock.unit_known else None)
    if grid is None:
        if not request.resample:
            raise ValueError(
                f"{_title(clock)} is not evenly spaced, as each value is logged when it changes. "
                f"{RESAMPLE}."
            )
        return _place_uneven(readings, request.resample, changes), request.resample
    period, at = grid
    places = np.round(at - round(at[0]))
    check_size(int(min(places[-1], 1e18)) + 1, 1)
    merged = _gathered(readings, places := np.maximum.accumulate(places))
    values = np.full((len(changes), int(places[-1]) + 1), np.nan)
    unwritten = np.ones(values.shape, bool)
    filled = np.unique(places).astype(int)
    values[:, filled] = merged.values
    unwritten[:, filled] = merged.unwritten
    values = _all_held(readings._replace(values=values, unwritten=unwritten), changes)
    if (open_ := unwritten & np.isnan(values))[is_output].any():
        warn(
            f"{quoted(np.array(readings.names)[open_.any(axis=1) & is_output])} has no reading at "
            f"{open_[is_output].any(axis=0).sum()} of {values.shape[1]} samples. They are kept as "
            "NaN and left out of the fit."
        )
    # Through an outage the inputs went unlogged too.
    outage = unwritten.all(axis=0) & np.isnan(values[is_output]).all(axis=0)
    lengths = np.bincount(run := np.cumsum(~outage), outage)
    values[:, outage & (lengths[run] > 2 * np.quantile(np.diff(filled), 0.9) + 2)] = np.nan
    period = _stated_or(request.dt, period, clock)
    return _at_period(values, period, is_output, request.resample)


def _place_uneven(readings: Readings, dt: float, changes: Array | None = None) -> Array:
    assert readings.clock
    times = readings.clock.seconds
    values = readings.values.copy()
    if len(times) < 2:
        raise ValueError(f"{_title(readings.clock)} stands still. Pass `time=False` and `dt`.")
    for k in np.flatnonzero(changes if changes is not None else []):
        written = ~readings.unwritten[k]
        if readings.is_output[k]:
            values[k] = np.interp(times, times[written], values[k, written], left=np.nan)
        else:
            values[k] = held(values[k], ~written, False)
    steps = np.diff(times)
    # A historian or a solver takes long steps where nothing moves.
    moves = np.nan_to_num(np.abs(np.diff(values[readings.is_output])))
    moved = (moves > np.quantile(moves, 0.5, axis=1)[:, None]).any(axis=0)
    gaps = steps > max(2 * dt, 5 * np.quantile(steps, 0.95)) * np.where(moved, 1, 10)
    if gaps.any():
        _report_gaps(readings, gaps)
    return resampled(times, values, readings.is_output, dt, gaps)
