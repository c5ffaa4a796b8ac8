"""One recorded experiment."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from types import MappingProxyType
from typing import Any

import control
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import Array, check_size, frozen, number, quoted, real_array, warn, whole_number
from .._base.files import path_of, write_atomically
from .._base.plotting import axis_label, finish, literal, panels, time_label
from .hankel import excitation_order, hankel_matrix
from .signals.frames import signals_of
from .signals.layout import with_units_row_lifted
from .tables.table import Columns, Request, Table
from .time.column import seconds_in
from .time.period import period_of
from .time.resampling import resampled
from .writing import heading_line, sample_line, time_heading

_SPOKEN = ((86_400.0, "days"), (3600.0, "h"), (60.0, "min"), (1.0, "s"))  # from two of each on


class Record:
    """The inputs and outputs of one experiment, sampled at a fixed rate.

    Parameters
    ----------
    inputs, outputs : array_like, (signal, time)
        In your own units. One signal may be 1-D. NaN marks a missing value.
    dt : float or True
        The sampling period; True if it is not known.
    disturbances : array_like, (signal, time), optional
        Inputs that are measured but cannot be set.
    input_labels, output_labels, disturbance_labels : list of str, optional
        The signals' names, for reports and plots.
    time_unit : str, optional
        The name of `dt`'s unit, for the same. A log's reader and a rig make it "s".

    Notes
    -----
    The arguments are the attributes; the arrays are read-only copies. ``len(record)`` is the
    number of samples, and ``record[a:b]`` cuts it in time.

    See Also
    --------
    read_record : Reads one from a file.
    collect : Records a simulated plant.

    Examples
    --------
    >>> record = dd.Record([0, 1, 1, 0], [20, 20, 21, 22], dt=0.5, output_labels="T")
    >>> record[1:]
    <Record: 3 samples, dt=0.5, inputs=['u[0]'], outputs=['T']>
    """

    time_unit: str | None = None  # released pickles have none
    _conversions: Mapping[str, str] = MappingProxyType({})  # of a log's words and units

    def __init__(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        dt: float | bool = True,
        *,
        disturbances: ArrayLike | None = None,
        input_labels: Sequence[str] | None = None,
        output_labels: Sequence[str] | None = None,
        disturbance_labels: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.inputs = _series(inputs, "inputs")
        self.outputs = _series(outputs, "outputs")
        if not self.inputs.size or not self.outputs.size:
            raise ValueError("The record is empty. Give at least one input and one output.")
        if disturbances is None:
            disturbances = np.empty((0, len(self)))
        self.disturbances = _series(disturbances, "disturbances")
        self._check_shapes(input_labels is not None and len(input_labels) == len(self.inputs))
        self.dt = True if dt is True or dt is None else number(dt, "dt")
        self.time_unit = None if time_unit is None or self.dt is True else str(time_unit)
        self.input_labels = _labels(input_labels, self.inputs, "input", "u")
        self.output_labels = _labels(output_labels, self.outputs, "output", "y")
        self.disturbance_labels = _labels(disturbance_labels, self.disturbances, "disturbance", "d")
        self._check_values()

    @classmethod
    def from_response(cls, response: Any) -> "Record":
        """Make a record of a python-control simulation.

        Parameters
        ----------
        response : control.TimeResponseData
            One trace, with its inputs, at evenly spaced times.

        Returns
        -------
        Record

        Warns
        -----
        DesignWarning
            If the plant was continuous, since its inputs were then not held over each sample.
        """
        if getattr(response, "u", None) is None:
            raise ValueError(
                "The response holds no inputs. Use the result of `control.forced_response` or "
                "`control.input_output_response`."
            )
        if response.ntraces > 1:
            raise ValueError(
                f"The response holds {response.ntraces} traces. Make a record of each experiment."
            )
        samples = len(response.t)
        if _was_interpolated(response):
            warn(
                "The response is of a continuous plant, whose inputs python-control interpolates "
                "between the samples. A controller holds them, so this record shows the plant "
                "half a sample early. Simulate `plant.sample(dt)`, or use `collect(plant, dt=dt)`."
            )
        return cls(
            response.u.reshape(-1, samples),
            response.y.reshape(-1, samples),
            period_of(response.t),
            input_labels=response.input_labels,
            output_labels=response.output_labels,
        )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        inputs: Columns,
        outputs: Columns,
        disturbances: Columns = (),
        time: str | int | None = None,
        dt: float | None = None,
        resample: float | None = None,
    ) -> "Record":
        """Make a record of a table with one row for each sample.

        Parameters
        ----------
        frame : pandas.DataFrame
            Its index serves as the time column if it holds times. Jumps in an index of row
            numbers, such as `dropna` leaves, are gaps.
        inputs, outputs, disturbances, time, dt, resample
            As for `read_record`.

        Returns
        -------
        Record
        """
        table = with_units_row_lifted(Table.of_frame(frame))
        request = Request.of(inputs, outputs, disturbances, time, dt, resample)
        return record_of(table, request, cls)

    def hankel(self, depth: int) -> tuple[Array, Array]:
        """Return the Hankel matrices of the inputs and of the outputs, as the paper defines them.

        Parameters
        ----------
        depth : int
            The samples in each column.

        Returns
        -------
        U, Y : ndarray
            Column k stacks the samples k to ``k + depth - 1``, each with all its signals.

        Examples
        --------
        >>> dd.Record([1, 2, 3, 4], [5, 6, 7, 8]).hankel(2)[0]
        array([[1., 2., 3.],
               [2., 3., 4.]])
        """
        depth = whole_number(depth, "depth")
        return hankel_matrix(self.inputs, depth), hankel_matrix(self.outputs, depth)

    @property
    def excitation_order(self) -> int:
        """The highest order of which the inputs are persistently exciting: Definition 1.

        It is the greatest depth at which their Hankel matrix has full row rank, and is counted up
        to 5,000 rows. Columns with a missing value are left out.
        """
        return excitation_order(self.inputs)

    def resample(self, dt: float) -> "Record":
        """Return the record at a longer period.

        Inputs and disturbances are averaged over each new period. Outputs pass a triangular
        filter against aliasing, which reaches one period either side and adds no lag.

        Parameters
        ----------
        dt : float
            The new period. It need not be a multiple of the old one.

        Returns
        -------
        Record
            A sample is NaN where most of what it stands for is missing.

        Examples
        --------
        >>> fast = dd.Record([0, 0, 2, 4, 1, 1], [0, 1, 2, 3, 4, 5], dt=0.5)
        >>> slow = fast.resample(1.0)
        >>> slow.inputs, slow.outputs.round(9)
        (array([[0., 3., 1.]]), array([[0., 2., 4.]]))
        """
        dt = number(dt, "dt")
        if self.dt is True:
            raise ValueError("The record's period is not known. Make it again with `dt`.")
        if dt < self.dt * (1 - 1e-9) or len(self) < 2:
            raise ValueError(
                f"A record of {len(self)} samples at dt = {self.dt:g} cannot be resampled to "
                f"{dt:g}: nothing is known between its samples. Choose a longer period."
            )
        signals = stacked(self)
        steps = np.arange(len(self))
        is_output = np.arange(len(signals)) >= len(signals) - len(self.outputs)
        slow = resampled(self.dt * steps, signals, is_output, dt, np.zeros(len(self) - 1, bool))
        return unstacked(slow, self, dt)

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with a column for each signal, which `from_frame` takes.

        Returns
        -------
        pandas.DataFrame
            Its index is the time or, if `dt` is not known, the sample's number.
        """
        labels = labels_of(self)
        index = pd.Index(np.arange(len(self)) * self.dt, name=time_heading(labels, self.dt))
        return pd.DataFrame(stacked(self).T, index, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the record as CSV, which `read_record` reads back to the bit.

        A period in another unit of time comes back in seconds.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.

        Examples
        --------
        >>> dd.Record([0, 1, 1], [0.1, 0.2, 1 / 3], 0.5, output_labels="T").save("log.csv")
        >>> dd.read_record("log.csv", inputs="u[0]", outputs="T").outputs[0, 2] == 1 / 3
        np.True_
        """
        rows = enumerate(stacked(self).T.tolist())
        lines = "".join(sample_line(number, self.dt, row) for number, row in rows)
        text = heading_line(labels_of(self), self.dt, self.time_unit) + lines
        write_atomically({path_of(path): text.encode("utf-8-sig")})

    def plot(
        self, *, ax: Any = None, label: str | None = None, time_unit: str | None = None
    ) -> control.ControlPlot:
        """Plot each output, input and disturbance against time.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            One for each, in that order.
        label : str, optional
            This record's name in the legend.
        time_unit : str, optional
            The name of `dt`'s unit, for the time axis.

        Returns
        -------
        control.ControlPlot
        """
        names = self.output_labels + self.input_labels + self.disturbance_labels
        axes = panels(ax, len(names), "one for each signal")
        time = np.arange(len(self)) * self.dt
        lines = []
        for k, row in enumerate([*self.outputs, *self.inputs, *self.disturbances]):
            held = "default" if k < len(self.outputs) else "steps-post"
            lines.append(axes[k].plot(time, row, drawstyle=held, label=label and literal(label)))
            axes[k].set_ylabel(axis_label(names[k]))
        axes[-1].set_xlabel(time_label(self.dt, time_unit or self.time_unit))
        return finish(axes, lines)

    def __len__(self) -> int:
        return int(self.inputs.shape[1])

    def __getitem__(self, span: slice) -> "Record":
        if not isinstance(span, slice) or span.step not in (None, 1):
            raise ValueError(
                "A record is cut with `record[a:b]`, without a step: skipping samples would "
                "lose the inputs between them."
            )
        parts = [series[:, span] for series in (self.inputs, self.disturbances, self.outputs)]
        return unstacked(np.vstack(parts), self)

    def __repr__(self) -> str:
        loads = f", disturbances={self.disturbance_labels}" if self.disturbance_labels else ""
        notes = "".join(f"; {label!r}: {note}" for label, note in self._conversions.items())
        return (
            f"<Record: {len(self)} samples, dt={self.dt}, inputs={self.input_labels}, "
            f"outputs={self.output_labels}{loads}{notes}>"
        )

    def _check_shapes(self, named_rows: bool) -> None:
        named = {"inputs": self.inputs, "outputs": self.outputs, "disturbances": self.disturbances}
        unequal = len({series.shape[1] for series in named.values()}) > 1
        all_tall = not named_rows and min(len(self.inputs), len(self.outputs)) > max(len(self), 9)
        for name, series in named.items():
            if len(series) > series.shape[1] and (
                unequal or all_tall and len(series) == len(self.outputs)
            ):
                raise ValueError(
                    f"`{name}` has shape {series.shape}, so it looks transposed. Time series are "
                    f"(signal, time): pass `{name}.T`."
                )
        if unequal:
            lengths = ", ".join(f"{name} {s.shape[1]}" for name, s in named.items() if len(s))
            raise ValueError(
                f"The signals have unequal lengths ({lengths} samples). Cut them to the same span."
            )
        check_size(len(self), sum(map(len, named.values())))

    def _check_values(self) -> None:
        labels = labels_of(self)
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        if repeated:
            raise ValueError(f"{quoted(repeated)} names two signals. Use each name once.")
        for label, row in zip(
            labels, [*self.inputs, *self.disturbances, *self.outputs], strict=True
        ):
            if np.isinf(row).any():
                raise ValueError(
                    f"Signal {label!r} is infinite at sample {np.isinf(row).argmax()}. Correct it, "
                    "or mark it as missing with NaN."
                )


def _was_interpolated(response: Any) -> bool:
    """Say whether the state answers an input before its sample, as only a continuous one can."""
    if getattr(response, "x", None) is None or not response.x.size:
        return False
    x, u = (part.reshape(-1, len(response.t))[:, :5000] for part in (response.x, response.u))
    if x.shape[1] < len(x) + 2 * len(u) + 8 or not (np.isfinite(x).all() and np.isfinite(u).all()):
        return False
    x, u = (part / (np.abs(part).max(axis=1, keepdims=True) + 1e-300) for part in (x, u))

    def unexplained(other: Array) -> float:
        known = np.vstack([x[:, 1:-1], u[:, 1:-1], other, np.ones(x.shape[1] - 2)]).T
        return float(np.std(x[:, 2:].T - known @ np.linalg.lstsq(known, x[:, 2:].T)[0]))

    return 3 * unexplained(u[:, 2:]) + 1e-9 < unexplained(u[:, :-2])


def duration(samples: float, record: Record) -> str:
    """Return a time in a unit that a person would use for it, and in samples."""
    counted = f"{_rounded(samples)} samples"
    if record.dt is True or (record.dt == 1 and not record.time_unit):
        return counted
    time = samples * record.dt
    unit = record.time_unit or ""
    if seconds := seconds_in(unit):
        size, name = next((one for one in _SPOKEN if time * seconds >= 2 * one[0]), (0.0, ""))
        if size > seconds:
            time, unit = time * seconds / size, name
    spoken = f"{_rounded(time)} {unit}".rstrip()
    return spoken if time == samples else f"{spoken} ({counted})"


def _rounded(value: float) -> str:
    """Return three significant figures, with no exponent for a large value."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 1e4 else f"{rounded:g}"


def samples_in(time: Any, record: Record, name: str) -> float:
    """Return the samples in a time: a timedelta, or a number in the unit of the record's `dt`."""
    if isinstance(time, timedelta | np.timedelta64):
        if not (seconds := seconds_in(record.time_unit)):
            raise ValueError(
                f"`{name}` is a timedelta, but the record's unit of time is not known. Give a "
                "number in the unit of its `dt`, or make the record with `time_unit`."
            )
        time = pd.Timedelta(time).total_seconds() / seconds
    return number(time, name, zero_allowed=True) / record.dt


def labels_of(record: Record) -> list[str]:
    """Return the names of the rows of `stacked`."""
    return [*record.input_labels, *record.disturbance_labels, *record.output_labels]


def stacked(record: Record) -> Array:
    """Return inputs, disturbances and outputs as one (signal, time) array."""
    return np.vstack([record.inputs, record.disturbances, record.outputs])


def _series(values: Any, name: str) -> Array:
    shape = getattr(values, "shape", ())
    check_size(max(shape, default=0), min(shape) if len(shape) == 2 else 1)
    array = np.atleast_2d(real_array(values, name))
    if array.ndim != 2:
        raise ValueError(f"`{name}` has shape {array.shape}. Give a (signal, time) array.")
    return frozen(array)


def _labels(labels: Sequence[str] | None, series: Array, kind: str, letter: str) -> list[str]:
    if labels is None:
        return [f"{letter}[{index}]" for index in range(len(series))]
    names = [labels] if isinstance(labels, str) else [str(label) for label in labels]
    if len(names) != len(series):
        raise ValueError(
            f"`{kind}_labels` has {len(names)} names for {len(series)} signals. Give one for each "
            "row; the arrays are (signal, time), so transpose them if time runs down."
        )
    return names


def unstacked(signals: Array, like: Record, dt: float | None = None) -> Record:
    """Return a record of these stacked signals, with the names and the period of another."""
    inputs, disturbances, outputs = np.split(signals, [len(like.inputs), -len(like.outputs)])
    names = {
        name: getattr(like, name)
        for name in ("input_labels", "output_labels", "disturbance_labels", "time_unit")
    }
    record = Record(inputs, outputs, dt or like.dt, disturbances=disturbances, **names)
    record._conversions = dict(like._conversions)  # noqa: SLF001
    return record


def record_of(table: Table, request: Request, kind: type[Record] = Record) -> Record:
    arguments, conversions = signals_of(table, request)
    record = kind(**arguments)
    record._conversions = conversions  # noqa: SLF001
    return record
