"""From a log file to a record."""

import os
from pathlib import Path

from ..._base.checks import MissingFileError
from ..record import Record, record_of
from ..tables.table import Columns, Request
from .binary.matlab import read_matlab
from .binary.numpy_archive import read_numpy
from .binary.parquet import read_parquet
from .binary.workbook import read_workbook
from .compressed import unpacked
from .guards import check_bytes
from .text.json_rows import is_json, read_json
from .text.reader import read_text

_READERS = {
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".mat": read_matlab,
    ".npz": read_numpy,
    ".parquet": read_parquet,
    ".pq": read_parquet,
}


def read_record(
    path: str | os.PathLike[str],
    *,
    inputs: Columns,
    outputs: Columns,
    disturbances: Columns = (),
    time: str | int | None = None,
    dt: float | None = None,
    resample: float | None = None,
) -> Record:
    """Read a record from a log: text, JSON, ``.lvm``, ``.xlsx``, ``.mat``, ``.npz``, ``.parquet``.

    Parameters
    ----------
    path : str or path
        The file, of at most 500 MB and 2 million rows. It may be packed as ``.gz``, ``.bz2``,
        ``.xz`` or ``.zip``.
    inputs, outputs, disturbances : list of str or int
        Columns by name, in any letter case and with or without their unit, or by position from 0.
        In a historian's long form (tag, time, value), the tags.
    time : str, int or False, optional
        The time column, which is found if it is evident. False ignores the clock.
    dt : float, optional
        The log's sampling period in seconds; by default that of the time column.
    resample : float, optional
        A period in seconds on which to lay a log that is uneven, or faster than the loop.

    Returns
    -------
    Record
        Lost readings, and the samples of a gap in time, are NaN. Its print shows the value of any
        word, and any unit that was converted.

    Raises
    ------
    ValueError
        If the file cannot be read, or could be read in two ways.

    Warns
    -----
    DesignWarning
        If the log has gaps or lost readings, or a column that may be its clock is not used.

    See Also
    --------
    Record.from_frame : The same for a pandas table.
    Record.resample : How a log is laid on a longer period.

    Examples
    --------
    >>> dd.read_record(dd.plants.HEATER_LOG, inputs=["Q1", "Q2"], outputs=["T1", "T2"]).dt
    3.0
    """
    file = Path(path).expanduser()
    request = Request.of(inputs, outputs, disturbances, time, dt, resample)
    try:
        check_bytes(file.stat().st_size, file.name)
        with unpacked(file) as plain:
            reader = read_json if is_json(plain) else _READERS.get(plain.suffix.lower(), read_text)
            table = reader(plain, request)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(file)!r}. Check the path.") from None
    except OSError as error:
        raise ValueError(
            f"{file.name} cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from None
    return record_of(table, request)
