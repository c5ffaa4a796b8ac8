"""Where in the loads' cycle a controller starts."""

from typing import Any

import numpy as np

from .._base.checks import Array, warn
from .._data.experiments import check_alike, known_spans
from .._data.record import Record, samples_in, stacked
from .._design.design import Design
from .._model.cycle import as_state
from .._model.dynamics import free_run
from .._step.state import State

_MATCHED = 8  # of a record's last samples, by which it is known in a `past`


def start_for(design: Design, past: Record | None, elapsed: Any) -> float | None:
    """Check these arguments of `reset`. Return the samples from the cycle's origin, if known."""
    if past is not None:
        check_alike(past, design.record, "`past`")
    cycle = design.feedback.cycle
    if elapsed is None:
        start = start_after(design, past)
        if cycle and start is None:
            warn(
                "Nothing says at what time of the loads' `cycle` this start is, so it is not "
                "foreseen until it has been learned anew. Give the time that has `elapsed` since "
                "the record's last sample, or a `past` that spans a cycle."
            )
        return start
    if cycle is None:
        raise ValueError(
            "`elapsed` places the start in a cycle, but this controller foresees none. Design it "
            "from a `Behavior` with `cycle`, or leave `elapsed` out."
        )
    if cycle.experiment < len(design.identified.records) - 1:
        raise ValueError(
            "`elapsed` counts from the last record, which is too short to show the cycle. Give a "
            "`past` that spans a cycle, or put a longer record last."
        )
    return samples_in(elapsed, design.record, "elapsed")


def start_after(design: Design, past: Record | None) -> float | None:
    """Return the samples from the cycle's origin to the one after `past`, if that shows them."""
    cycle = design.feedback.cycle
    if cycle is None or past is None:
        return None
    latest = stacked(past)
    ends = _ends_of(stacked(design.identified.records[cycle.experiment]), latest)
    if len(ends) == 1:
        return float(len(past) - ends[0])
    model = design.identified.model
    span = max(known_spans(latest[: model.q]), key=lambda one: one.stop - one.start, default=None)
    if span is None or span.stop - span.start < cycle.periods.max():
        return None
    signals = model.scaled(latest[:, span])
    residuals = signals[model.q :] - free_run(model.dynamics, signals)
    return cycle.likeliest_start(residuals) + len(past) - span.start


def _ends_of(record: Array, past: Array) -> list[int]:
    """Return the samples of `past` that are the record's last, with those before them."""
    ends = []
    for end in np.flatnonzero((past[0] == record[0, -1]) | np.isnan(record[0, -1])):
        count = min(end + 1, record.shape[1])
        ours = record[:, -count:]
        theirs = past[:, end + 1 - count : end + 1]
        enough = count >= min(_MATCHED, past.shape[1])
        if enough and np.array_equal(ours[:, -_MATCHED:], theirs[:, -_MATCHED:], equal_nan=True):
            ends += [int(end)] * np.array_equal(ours, theirs, equal_nan=True)
    return ends


def without_cycle(design: Design, signals: Array, start: float | None) -> Array:
    """Return the scaled samples before a start, less what the cycle added to their outputs."""
    cycle = design.feedback.cycle
    if cycle is None or start is None:
        return signals
    added = cycle.outputs(start - signals.shape[1], signals.shape[1])
    return signals - np.pad(added, ((len(signals) - len(added), 0), (0, 0)))


def with_phase(design: Design, state: State, start: float | None) -> State:
    cycle = design.feedback.cycle
    if cycle is None or start is None:
        return state
    return _with_waves(design, state, as_state(cycle.later(start)))


def carried_over(design: Design, state: State, former: Design, running: State) -> State:
    """Return the state with each wave that a former design has too, as that has learned it."""
    ours = design.feedback.cycle
    theirs = former.feedback.cycle
    if ours is None or theirs is None:
        return state
    m = design.prediction.m
    sizes = former.prediction.scale[m:] / design.prediction.scale[m:]
    same = np.isclose(ours.frequencies[:, None], theirs.frequencies)
    waves = same @ running.cycle.reshape(len(sizes), -1, 2)
    return _with_waves(design, state, (sizes[:, None, None] * waves).ravel())


def _with_waves(design: Design, state: State, waves: Array) -> State:
    """The first input is given, so the plan's part of it makes room for the feedforward's."""
    plan = state.plan.copy()
    plan[: design.prediction.m] -= design.feedback.oscillators.W @ waves
    return state._replace(cycle=waves, plan=plan)
