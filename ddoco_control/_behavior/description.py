"""A record and its fitted plant, in words."""

import numpy as np

from .._base.checks import quoted
from .._base.text import Row, gain_table, named, shown
from .._data.record import Record, duration, labels_of
from .._identify.summary import gains, variation_in_words
from .._model.curves import Curve
from .._model.cycle import Cycle
from .._model.identification import Identification
from .._model.model import Model
from .._model.times import time_constant

_INTEGRATING = (
    ("integrating", "a change per sample"),
    ("integrating twice", "a change per sample squared"),
)


def describe(identified: Identification) -> list[Row]:
    """Return the report's rows on the record and the plant."""
    records, model, statistics, _ = identified
    record = records[0]
    labels = labels_of(record)
    outputs = record.output_labels
    several = f" in {len(records)} experiments" if len(records) > 1 else ""
    period = (
        "dt not given"
        if record.dt is True
        else f"dt = {record.dt:g} {record.time_unit or ''}".rstrip()
    )
    kind = "exact (noise-free)" if statistics.exact else "noisy, so fitted"
    kind += ", with regularisation" * statistics.regularised
    rows = [
        ("record", f"{sum(map(len, records))} samples{several}, {period}; {kind}"),
        ("plant order", str(model.order)),
        ("fit", named(outputs, identified.fit_to(identified.cleaned_records()), "{:.1f} %")),
    ]
    if not statistics.exact:
        rows.append(("held-out fit", named(outputs, statistics.held_out_fit, "{:.1f} %")))
    columns = labels[: model.q]
    if statistics.delay.any():
        table = gain_table(outputs, columns, statistics.delay * record.dt, np.zeros(1))
        unit = "samples" if record.dt is True else record.time_unit or "the unit of dt"
        rows.append(("dead time", f"in {unit}\n{table}"))
    gain, error = gains(model, statistics)
    if model.integrates:
        for count, (name, meaning) in enumerate(_INTEGRATING, 1):
            own = zip(outputs, model.integrators, strict=True)
            if levels := quoted([label for label, shown in own if shown == count]):
                rows.append((name, f"{shown(levels)}, whose gain below is {meaning}"))
    else:
        slowest = time_constant(model.plant)
        rows.append(
            ("time constant", duration(slowest, record) if slowest < np.inf else "unstable")
        )
    rows.append(("gain", gain_table(outputs, columns, gain, error)))
    rows.append(("operating point", named(labels, model.centre)))
    if levels := quoted(np.array(outputs)[np.flatnonzero(statistics.levels)]):
        rows.append(("loads", f"{shown(levels)} rests at another level in each experiment"))
    if statistics.cycle:
        rows.append(("cycle", _cycle_in_words(statistics.cycle, model, record)))
    for index, kind, width in statistics.lost_motion:
        rows.append((kind, f"{shown(labels[index])} loses about {width:.2g} of a move"))
    if statistics.variation:
        rows.append(("varies", variation_in_words(identified)))
    return rows + [_curve_row(labels[i], curve, i < model.m) for i, curve in model.curves.bent]


def _cycle_in_words(cycle: Cycle, model: Model, record: Record) -> str:
    periods = " and ".join(duration(period, record) for period in cycle.periods)
    swings = np.ptp(cycle.outputs(0.0, int(np.ceil(cycle.periods.max()))), axis=1)
    sizes = named(record.output_labels, swings * model.scale[model.q :], "{:.2g}")
    words = f"unmeasured loads repeat every {periods}, and swing the outputs by: {sizes}"
    if cycle.foreseen:
        return words
    option = f"Behavior(record, cycle={cycle.periods[0] * record.dt:.5g})"
    return f"{words}\nthey are kept out of the fit; with `{option}` a controller foresees them"


def _curve_row(label: str, curve: Curve, of_input: bool) -> Row:
    gains = curve.slopes if of_input else 1 / curve.slopes
    return "curve", (
        f"{shown(label)}: {gains.min():.2g} to {gains.max():.2g} times the gain above, "
        f"from {curve.knots[0]:.4g} to {curve.knots[-1]:.4g}; beyond that it goes on straight"
    )
