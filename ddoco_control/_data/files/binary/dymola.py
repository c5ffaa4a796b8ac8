"""The result files of Dymola and OpenModelica."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def trajectories(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables that vary in time, by name; nothing if this is no result file."""
    if not {"Aclass", "name", "dataInfo", "data_2"} <= content.keys():
        return {}
    names = np.atleast_1d(content["name"])
    places = content["dataInfo"]
    data = content["data_2"]
    if "binTrans" in "".join(np.atleast_1d(content["Aclass"])):  # names run down the columns
        rows = [row.ljust(places.shape[1]) for row in names]
        names = np.array(["".join(name) for name in zip(*rows, strict=True)])
        places = places.T
    else:
        data = data.T
    # Aliases share a row, and a negative row number stands for the negated values.
    return {
        str(name).split("\0")[0].strip(): data[row - 1] if row > 0 else -data[-row - 1]
        for name, (matrix, row) in zip(names, places[:, :2].astype(int), strict=True)
        if matrix != 1
    }
