"""Recursive filters along the last axis, from rest."""

import scipy.signal
from numpy.typing import ArrayLike

from .._checks import Array
from .._runtime import extension


def lfilter(numerator: ArrayLike, denominator: ArrayLike, rows: Array) -> Array:
    """Return what SciPy's does, but through the kernel where there is one."""
    result = extension.filtered(numerator, denominator, rows)
    return scipy.signal.lfilter(numerator, denominator, rows) if result is None else result
