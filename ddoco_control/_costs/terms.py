"""The numbers in a cost, checked quickly: a loop may build a new cost at every step."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, frozen, labelled, real_array
from .._numerics.extension import finite_copy


def flat(values: ArrayLike) -> Array:
    return np.asarray(list(values.values()) if isinstance(values, dict) else values, float).ravel()


def finite(value: Any, name: str, most_dimensions: int = 1) -> Any:
    """Return a finite float, a read-only array of them, or a dict of them by label."""
    if isinstance(value, (float, int)) and math.isfinite(value):
        return float(value)
    if (copied := finite_copy(value)) is not None:
        return copied
    plain = type(value) is np.ndarray and value.dtype.kind == "f"
    if not plain and (entries := labelled(value)) is not None:
        finite(list(entries.values()), name)
        return entries
    array = value.astype(float) if plain else real_array(value, name)
    if array.ndim > 1 and array.size == max(array.shape):
        array = array.ravel()
    if array.ndim > most_dimensions or not math.isfinite(
        sum(array.tolist() if array.ndim == 1 else array.flat)
    ):
        raise ValueError(
            f"The cost's `{name}` must be finite, with one number or one for each signal; "
            f"it is {array.tolist()}."
        )
    return frozen(array) if array.ndim else float(array)
