"""The one score of every fit. Each family says what it leaves and what it needs, and no more."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from .criterion import Criterion, notch_price
from .noise import WHITE, Noise

_UNLIKE = 3.0  # the price of each further dead time in one fit
_STATIC = 6.0  # the price of no dynamics at all, which is also what a drowned lag looks like


class Errors(NamedTuple):
    """What a fit leaves of one output."""

    criterion: Criterion
    square: float  # the sum of its innovations' squares
    innovations: int  # how many there are
    unknowns: float  # its own, and its share of any that the outputs have in common
    residuals: Sequence[Array]  # of a free run, by piece
    noise: Noise = WHITE
    must_integrate: bool = False  # as the user states


class Evidence(NamedTuple):
    """A fit, as the score sees it."""

    errors: Sequence[Errors]
    poles: Array  # all but the integrators'
    dead_times: Array  # those that the fit has chosen, in whole samples
    dynamics: Callable[[], Dynamics]  # it is slow to make, and seldom needed
    integrators: tuple[int, int] = (0, 0)  # that are not stated: in all, and behind another
    extrapolated: float = 0.0  # the unknowns of a form that is freer than lags and dead times
    complexity: float = 0.0  # the price of unknowns that a prior holds, and that are not counted


def score(fit: Evidence) -> float:
    """Return -2 log of the fit's evidence, with the prior's price on what plants seldom have."""
    shared = fit.errors[0].criterion
    integrators, second = fit.integrators
    total = fit.complexity
    for own in fit.errors:
        # An integrator's pole is charged as if it were fitted, so that it is no cheap slow lag.
        unknowns = own.unknowns + integrators / len(fit.errors)
        total += own.criterion.score(own.square, own.innovations, unknowns)
        total += own.criterion.drift_price(own.residuals) + notch_price(own.noise)
    # A sensor's dead time is that of all its paths, so each one is paid for once.
    distinct = np.unique(fit.dead_times)
    total += float(shared.delay_price(distinct).sum()) + _UNLIKE * max(len(distinct) - 1, 0)
    total += shared.pole_price(fit.poles, integrators, second)
    total += shared.extrapolation_price(fit.poles, fit.extrapolated)
    may_settle = np.array([not own.must_integrate for own in fit.errors])
    total += _STATIC * (may_settle.all() and not integrators + len(fit.poles))
    unsettled = integrators or shared.is_unsettled(fit.poles).any()
    if unsettled and np.isfinite(total):
        total += float(shared.overturning_price(fit.dynamics(), fit.poles, may_settle).sum())
    return total
