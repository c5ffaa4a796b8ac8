"""SciPy's sequential quadratic programming, for the searches that tune a loop."""

import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import minimize

from .._checks import Array


def slsqp(objective: Callable[[Array], float], start: Array, **options: Any) -> Array:
    """Return the point at which the search ends. `options` are those of `minimize`."""
    with warnings.catch_warnings():
        # Older SciPy tells the user of each step that it clips back to the bounds.
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        return minimize(objective, start, method="SLSQP", **options).x
