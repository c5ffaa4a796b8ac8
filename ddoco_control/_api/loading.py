"""A saved controller, of either kind."""

import os

from .._base.files import path_of
from .._export.storage import archive
from .controller import DataDrivenOCOController, resumed
from .scheduled import ScheduledController


def load_controller(path: str | os.PathLike[str]) -> DataDrivenOCOController:
    """Load a saved controller, which goes on as if it had never stopped.

    Parameters
    ----------
    path : str or path
        A file written by `DataDrivenOCOController.save`.

    Returns
    -------
    DataDrivenOCOController or ScheduledController

    Raises
    ------
    ValueError
        If the file is cut, damaged, of another kind, or from a newer release.

    See Also
    --------
    DataDrivenOCOController.generate_c : Takes a controller out of Python.

    Examples
    --------
    >>> record = dd.collect(dd.plants.heater_board(), 400, seed=0)
    >>> dd.DataDrivenOCOController(record, horizon=30).save("heaters.ddoco")
    >>> dd.load_controller("heaters.ddoco").horizon
    30
    """
    snapshot = archive.read(path_of(path))
    plain = snapshot.schedule.reading is None
    return resumed(DataDrivenOCOController if plain else ScheduledController, snapshot)
