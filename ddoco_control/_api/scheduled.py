"""The controller for a plant whose dynamics change with one measured signal."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import control
import numpy as np

from .._base.checks import RUNAWAY, Array, quoted, warn
from .._base.text import Row
from .._behavior.behavior import Behavior, Source, behavior_of
from .._costs.general import Cost
from .._data.experiments import experiments
from .._data.record import Record, labels_of
from .._design.choices import design_for
from .._design.design import Design
from .._design.options import Settings
from .._design.report import schedule_rows
from .._export.storage import archive
from .._identify.pipeline import identify, varying_with
from .._identify.stated import NOTHING, Stated
from .._identify.verdict import VARIES
from .._model.identification import Identification
from .._runner.snapshot import Snapshot, shares_of
from .._step.schedule import Schedule
from .controller import DataDrivenOCOController, checked_options, resumed


class ScheduledController(DataDrivenOCOController):
    """Blends local designs, for a plant whose lags, gains or dead times change with a signal.

    It has as many designs as the record's variation calls for, up to five. The two on either side
    of the signal's present value set the input, and all follow the plant, so there is no bump.
    This is our extension: the paper's guarantees do not cover it.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        A log in which the inputs move across the range of `by`.
    by : str
        The label of an output or a measured disturbance.
    **options
        Those of `DataDrivenOCOController`, but for `stabilizer`. They hold for every design.

    Notes
    -----
    The methods and attributes are `DataDrivenOCOController`'s. Those that describe one design, such
    as `target` and `plan`, are of the design that is most in use.

    See Also
    --------
    Behavior : Warns, and names the signal, where a schedule would help.
    check_margins : Reports the worst point.

    Examples
    --------
    >>> import control
    >>> tank = control.nlsys(
    ...     lambda t, h, u, _: h + (u - h) / (0.1 * h**2 + 2), None, states=1, inputs=1, dt=1
    ... )
    >>> u = np.repeat([10, 15, 20, 15, 10, 5, 10, 20, 5], 120.0)
    >>> level = control.input_output_response(tank, np.arange(len(u)), u, 10).outputs
    >>> noise = 0.02 * np.random.default_rng(0).normal(size=len(u))
    >>> record = dd.Record(u, level + noise, 1.0, output_labels="level")
    >>> dd.ScheduledController(record, by="level").points.round().tolist()
    [5.0, 9.0, 12.0, 16.0, 20.0]
    """

    def __init__(self, record: Source, *, by: str, **options: Any) -> None:
        self._by = by  # until there is a schedule to say it
        super().__init__(record, **options)

    def _designed(
        self, record: Source, given: dict[str, Any]
    ) -> tuple[Behavior, list[Design], Schedule]:
        options = checked_options(given, record)
        if options.stabilizer is not None:
            raise ValueError("A `stabilizer` is for one linear plant. Leave it out of a schedule.")
        by = self.by if hasattr(self, "_runner") else self._by
        identified = _identified(record, options, by)
        signal = _signal(identified.records[0], by)
        model = identified.model
        variation = identified.statistics.variation
        if variation:
            options = replace(options, order=None)  # type: ignore[arg-type]  # each local plant has the order that it needs
            plants = [identified.local(local) for local in variation.plants]
        else:
            plants = [identified._replace(notes=[])]
            warn(
                f"The record shows no change of the dynamics with {by!r}, so there is one "
                "design. If they do change, move the inputs at several of its values."
            )
        points = np.array([plant.model.centre[signal] for plant in plants])
        reading = signal - model.q if signal >= model.q else model.p + signal - model.m
        edges = np.r_[-RUNAWAY, (points[1:] + points[:-1]) / 2, RUNAWAY].tolist()
        regions = [(signal, *ends) if variation else None for ends in pairwise(edges)]
        pairs = zip(plants, regions, strict=True)
        designs = [design_for(plant, replace(options, region=region)) for plant, region in pairs]
        return behavior_of(identified), designs, Schedule(reading, points)

    def _stated(self, given: dict[str, Any]) -> Stated:
        return NOTHING._replace(by=_signal(self._record, self.by))

    @property
    def by(self) -> str:
        """The label of the scheduling signal."""
        record = self._record
        return (record.output_labels + record.disturbance_labels)[
            self._runner.schedule.reading or 0
        ]

    @property
    def points(self) -> Array:
        """The value of `by` at each local design, rising."""
        return self._runner.schedule.points.copy()

    @property
    def controllers(self) -> list[DataDrivenOCOController]:
        """A copy of each local design, as it stands now."""
        _, _, designs, states, history = self.snapshot
        snapshots = [Snapshot.of(*pair, history) for pair in zip(designs, states, strict=True)]
        return [resumed(DataDrivenOCOController, snapshot) for snapshot in snapshots]

    def to_statespace(self, cost: Cost, *, name: str | None = None) -> control.StateSpace:
        """Return one local design as a linear system.

        It is that nearest to the cost's best steady state or, in a schedule by a disturbance, that
        which is most in use. See `DataDrivenOCOController.to_statespace`.
        """
        runner = self._runner
        nearest = int(shares_of(runner.schedule, runner.designs, runner.states).argmax())
        reading = runner.schedule.reading or 0
        if reading < len(self._record.outputs):
            with suppress(ValueError):  # the cost has no minimum
                settled = self.manifold.optimum(cost).outputs[reading]
                nearest = int(np.abs(self.points - settled).argmin())
        return self.controllers[nearest].to_statespace(cost, name=name)

    def _settings_rows(self) -> list[Row]:
        return schedule_rows(self.by, self.points, self._runner.designs) + super()._settings_rows()

    def _notes(self, behavior: Behavior) -> list[str]:
        return _without_advice(behavior.notes)


def _restored(data: bytes) -> ScheduledController:
    """Released pickles name this function."""
    return resumed(ScheduledController, archive.from_bytes(data, "The pickle"))


def _without_advice(notes: list[str]) -> list[str]:
    return [note for note in notes if VARIES not in note]


def _signal(record: Record, by: str) -> int:
    measured = record.output_labels + record.disturbance_labels
    if not isinstance(by, str) or by not in measured:
        raise ValueError(
            f"`by` must be the label of an output or a measured disturbance, not {by!r}. Choose "
            f"one of {quoted(measured)}."
        )
    return labels_of(record).index(by)


def _identified(record: Source, options: Settings, by: str) -> Identification:
    if isinstance(record, Behavior):
        return varying_with(record.identification, _signal(record.records[0], by))
    records = experiments(record)
    identified = identify(
        records, NOTHING._replace(order=options.order, by=_signal(records[0], by))
    )
    for note in _without_advice(identified.notes):
        warn(note)
    return identified
