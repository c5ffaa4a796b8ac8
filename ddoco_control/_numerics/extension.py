"""Inner loops in C. Each returns None for what it does not take, or if it was not built."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import scipy.signal
from numpy.typing import ArrayLike

from .._base.checks import Array

try:
    _loops: Any = import_module(f"{__package__}._loops")
except ImportError:  # no compiler was found at the install
    _loops = None


def _in_c(name: str) -> Callable[..., Any]:
    return getattr(_loops, name, lambda *_arguments: None)


finite_copy = _in_c("finite_copy")
finite_series = _in_c("finite_series")
finite_entries = _in_c("finite_entries")
filtered = _in_c("filtered")
solved_definite = _in_c("solved_definite")
doubled = _in_c("doubled")


def lfilter(numerator: ArrayLike, denominator: ArrayLike, rows: Array) -> Array:
    """Filter along the last axis from rest, as SciPy's does."""
    result = filtered(numerator, denominator, rows)
    return scipy.signal.lfilter(numerator, denominator, rows) if result is None else result
