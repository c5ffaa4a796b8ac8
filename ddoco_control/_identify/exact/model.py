"""A noise-free record's model, about a steady state and checked against what the user states."""

import numpy as np

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import dead_times
from ..._model.identification import FitStatistics
from ..._model.model import Model
from ..stated import Stated
from ..summary import slow_gains
from .realisation import Exact

_STATED_MISS = 1e-4  # by which a stated steady state may miss, as when it is rounded
_ROUNDING_MISS = 1e-9


def exact_model(
    exact: Exact, centre: Array, scale: Array, m: int, stated: Stated, magnitude: float
) -> tuple[Model, FitStatistics]:
    """`centre` and `scale` are those of the signals in which `exact` was found."""
    pinned = stated.operating_point is not None
    point = _steady_state(exact, centre, scale, pinned, magnitude)
    model = Model(Delayed.of(exact.dynamics), point, scale, m)
    delay = dead_times(exact.dynamics)
    _check_stated(stated, model, delay)
    zeros = np.zeros(model.p)
    return model, FitStatistics(
        exact=True,
        gain_std=np.zeros(delay.shape),
        noise=zeros,
        held_out_fit=zeros + 100,
        held_out_error=zeros,
        singular_values=exact.singular_values,
        sensor_noise=zeros,
        delay=delay,
        draws=[],
        outliers=[],
        regularised=False,
    )


def _check_stated(stated: Stated, model: Model, delay: Array) -> None:
    shown = {
        "integrating": f"{model.integrators.tolist()} integrators",
        "unstable": f"a largest pole of magnitude {model.plant.core.radius:.4g}",
        "gains": np.array2string(slow_gains(model.plant) * model.gain_units, precision=5),
    }
    for name in sorted(shown.keys() & stated.broken_by(model.plant, delay)):
        raise ValueError(
            f"`{name}` contradicts this noise-free record, which shows {shown[name]}. Leave it out."
        )
    acts = np.abs(model.plant.response(np.array([0.3]))[0]) > 1e-9
    if stated.delay is not None and (acts & (stated.delay > delay)).any():
        raise ValueError(
            f"`delay` is longer than this noise-free record shows, which is {delay.tolist()}. "
            "Leave it out."
        )


def _steady_state(
    exact: Exact, centre: Array, scale: Array, pinned: bool, magnitude: float
) -> Array:
    """Return the pinned point, or else zero, if it is a steady state; or else one near the mean."""
    wanted = centre if pinned else np.zeros_like(centre)
    miss = np.abs(exact.relation @ ((wanted - centre) / scale) - exact.constant).max()
    if pinned and not miss < _STATED_MISS * magnitude:
        raise ValueError(
            "`operating_point` is not a steady state of this noise-free record. Leave it out: the "
            "record fixes the steady states."
        )
    if not pinned and miss < _ROUNDING_MISS * magnitude:
        return wanted
    movable = np.arange(len(centre)) >= exact.dynamics.B.shape[1]
    if np.linalg.svd(exact.relation[:, movable], compute_uv=False)[-1] < 1e-10:
        movable[:] = True  # an integrator rests under one input only
    shift = np.linalg.lstsq(exact.relation * movable, exact.constant, rcond=None)[0]
    return centre + scale * shift * movable
