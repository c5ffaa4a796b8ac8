"""From a log file to a record."""

import os
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import ParseError

from scipy.io.matlab import MatReadError

from .._checks import MissingFileError, check_size
from .binary_files import check_bytes, read_matlab, read_numpy, read_workbook
from .frames import signals_of
from .record import Record
from .table import Columns, listed
from .text_files import read_text

_READERS = {".xlsx": read_workbook, ".xlsm": read_workbook, ".mat": read_matlab, ".npz": read_numpy}
_DAMAGE = (zipfile.BadZipFile, zlib.error, MatReadError, ParseError, EOFError, KeyError, IndexError)


def read_record(
    path: str | os.PathLike[str],
    *,
    inputs: Columns,
    outputs: Columns,
    disturbances: Columns = (),
    time: str | int | None = None,
    dt: float | None = None,
) -> Record:
    """Read a record from a log: delimited or aligned text, ``.xlsx``, ``.mat`` or ``.npz``.

    Parameters
    ----------
    path : str or path
        The file, of at most 500 MB and 2 million samples.
    inputs, outputs, disturbances : list of str or int
        Columns by name, in any letter case and with or without their unit, or by position from 0.
    time : str, int or False, optional
        The time column, which is found if it is evident. False ignores the clock.
    dt : float, optional
        The sampling period in seconds; by default that of the time column.

    Returns
    -------
    Record
        Missing values, and the samples of a gap in time, are NaN.

    Raises
    ------
    ValueError
        If the file cannot be read, or could be read in two ways.

    Warns
    -----
    DesignWarning
        If the log has gaps or missing values.
    """
    file = Path(path).expanduser()
    inputs, outputs, disturbances = listed(inputs), listed(outputs), listed(disturbances)
    columns = [*inputs, *outputs, *disturbances]
    check_size(0, len(columns))
    reader = _READERS.get(file.suffix.lower(), read_text)
    try:
        check_bytes(file.stat().st_size, file.name)
        table = reader(file, [name for name in columns if isinstance(name, str)])
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(file)!r}. Check the path.") from None
    except (OSError, *_DAMAGE) as error:
        raise ValueError(
            f"{file.name} cannot be read: it is damaged, or not what its name says ({error}). "
            "Export it again."
        ) from None
    return Record(**signals_of(table, inputs, outputs, disturbances, time, dt))
