"""Inputs whose mix changes no output at rest, and which the cost leaves free."""

import numpy as np
from scipy.linalg import null_space

from .._base.checks import Array, quoted, warn
from .._costs.general import Cost, expand, fixed_hessian
from .design import Design

_NEGLIGIBLE = 1e-6  # beside the largest of its kind


def _spare_mixes(design: Design) -> Array:
    """Return them as columns of scaled inputs."""
    prediction = design.prediction
    m = prediction.m
    steady = prediction.basis / prediction.scale[:, None]
    bounds = design.bounds
    fixed = (bounds.low == bounds.high)[:m] if bounds else np.zeros(m, bool)
    return steady[:m] @ null_space(np.vstack([steady[:m][fixed], steady[m:]]), _NEGLIGIBLE)


def _unweighted(design: Design, mixes: Array, hessian: Array) -> Array:
    m = design.prediction.m
    units = design.prediction.scale[:m]
    curvature = hessian[:m, :m] * np.outer(units, units)
    weights, directions = np.linalg.eigh(mixes.T @ curvature @ mixes)
    return mixes @ directions[:, weights <= _NEGLIGIBLE**2 * np.abs(curvature).max()]


def weights_fix_the_mix(design: Design, cost: Cost) -> bool:
    """Say whether no mix is free under any cost with these weights."""
    mixes = _spare_mixes(design)
    if not mixes.size:
        return True
    hessian = fixed_hessian(cost, design.prediction.m, design.prediction.p)
    return hessian is not None and not _unweighted(design, mixes, hessian).size


def warn_of_free_mix(design: Design, cost: Cost, z: Array) -> None:
    """`z` is where the cost is judged, in the user's units."""
    prediction = design.prediction
    m = prediction.m
    mixes = _spare_mixes(design)
    if not mixes.size:
        return
    gradient, hessian = expand(cost, z, m, prediction.scale)
    free = _unweighted(design, mixes, hessian)
    prices = gradient[:m] * prediction.scale[:m]
    if not free.size or np.abs(prices @ free).max() > _NEGLIGIBLE * np.abs(prices).max():
        return
    names = np.array(design.record.input_labels)[np.abs(free).max(axis=1) > _NEGLIGIBLE**0.5]
    warn(
        f"The cost leaves the mix of {quoted(names.tolist())} free, so they may run against each "
        "other, as heating and cooling can. Give them an `input_price` or an `input_weight`."
    )
