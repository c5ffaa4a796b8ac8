"""The target optimiser: the projected gradient step along the steady states."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base.checks import Array, warn
from ..._costs.bill import Bill
from ..._costs.general import Cost, expand, is_quadratic, value_at
from ..._model.curves import STRAIGHT, Curves
from ..._model.sums import Sums
from ..._numerics.algebra import square_root
from ..._numerics.qp import whiten
from ..bounds import Bounds
from ..thresholds import (
    AT_LIMIT,
    FARTHEST,
    FLAT,
    FLATTEST,
    HALVINGS,
    LONGEST_MOVE,
    NO_CURVATURE,
    ROOM,
    SHORTEST_TESTED,
    UNMOVED,
    WELL_POSED,
    WIDEST,
)
from .convex import ConvexProjection
from .linearising import linearised_expansion
from .projection import Prices, Projected, Projection

MARGIN = 1e-4  # the target keeps this share of a signal's range from its limits
VALUE_ROUNDING = 1e-13
_CONVEX_RESOLUTION = 1e-3  # along an edge, it is the root of the tolerance across it
_NO_MINIMUM = (
    "The cost has no minimum: it falls without end along the steady states. Give the inputs a "
    "weight, or `limits`."
)


class Metric(NamedTuple):
    """The move is gain @ gradient, and `whitening` measures its length for the projection."""

    gain: Array
    whitening: Array | None
    flat: Array | None  # the directions in which the cost is flat, if any


class Expansion(NamedTuple):
    """A cost about a point: by the user's signals, and by the linearised ones."""

    values: Array
    gradient: Array
    hessian: Array
    straight_gradient: Array
    straight_hessian: Array


class TargetMove(NamedTuple):
    move: Array
    excess: Array  # these three are a `Projected`'s
    active: Array
    prices: Array | None
    hessian: Array  # the cost's
    unlimited: Array  # the move before limits and halving
    metric: Metric


class TargetOptimiser:
    """zˢ⁺ = zˢ - γ (I - S†S) ∇L(zˢ), projected onto the limits, as zˢ⁺ = z_hat + basis @ move.

    With a step size this is the paper's step. Without, it is Newton's: the same step in the
    metric of the cost's Hessian, which no choice of units changes.
    """

    def __init__(
        self,
        basis: Array,
        scale: Array,
        step_size: float | None = None,
        bounds: Bounds | None = None,
        margin: float | Array = MARGIN,
        curves: Curves = STRAIGHT,
        ranks: Array | None = None,
        sums: Sums | None = None,
    ) -> None:
        """With `curves`, the z_hat and the bounds are linearised, and the cost is not.

        The bounds and the margin are of z and then the `sums`; the ranks are of all but the inputs.
        """
        self.curves = curves
        self.basis = basis
        self.scale = scale
        self.step_size = step_size
        self._transposed = basis.T
        self._downhill = -basis.T
        self._m = basis.shape[1]
        self.sums = sums = sums or Sums.none(len(scale))
        self._scales = sums.scale_after(scale)
        margins = margin + np.zeros(len(self._scales))
        self._projection_for = partial(
            Projection, sums.after(basis), self._scales, margin=margins, ranks=ranks
        )
        self.limits: Any = None  # a `Projection`, or one for convex functions
        if sums.convex:
            self.limits = ConvexProjection(sums.after(basis), self._scales, margins, ranks, sums)
        elif bounds and bounds.finite.any():
            self.limits = self._projection_for(bounds)
        self._key = b""
        self._warned = False
        if step_size is not None:
            orthonormal, triangle = np.linalg.qr(basis)
            self._orthonormal = orthonormal
            inverse = np.linalg.inv(triangle)
            self.projection = inverse @ orthonormal.T  # I - S†S, in the basis
            self._metric = Metric(-step_size * self.projection, np.sqrt(step_size) * inverse, None)

    def move(
        self,
        z_hat: Array,
        cost: Cost,
        bounds: Bounds | None,
        drift: Array | None = None,
    ) -> TargetMove:
        """`drift` is ẑ^μ less `z_hat`, for a plant that starts in motion."""
        if isinstance(cost, Bill):
            return self._proximal_move(z_hat, cost, bounds)
        drift = None if self.step_size is None else drift
        here = self.expansion(cost, z_hat if drift is None else z_hat + drift)
        metric = self.metric(here.straight_hessian)
        move = metric.gain.dot(here.straight_gradient)
        if drift is not None:
            move += self.projection.dot(drift)
        room = self.limits.room(self.sums.after(z_hat), bounds) if self.limits and bounds else None
        if room is None and metric.flat is not None and is_quadratic(cost):
            self._check_minimum(metric.flat, here.straight_gradient, here.straight_hessian, z_hat)

        def project(share: float) -> Projected:
            return self._within_limits(share * move, room, metric)

        projected = self._backtrack(z_hat, cost, here, metric, np.abs(move).max(), project)
        return TargetMove(*projected, here.hessian, move, metric)

    def _proximal_move(self, z_hat: Array, bill: Bill, bounds: Bounds | None) -> TargetMove:
        """The step is down the smooth part, and the projection pays the tariff."""
        limits = self.limits or self._no_limits
        z = self.sums.after(z_hat)
        room = limits.room(z, bounds or Bounds.none(self._m, len(z) - self._m))
        here = self.expansion(bill.smooth, z_hat)
        metric = self.metric(here.straight_hessian)
        newton = metric.gain.dot(here.straight_gradient)
        whitening = metric.whitening
        if whitening is None:
            whitening = whiten(self._transposed @ here.straight_hessian @ self.basis)
        slopes = self.curves.slopes(self.sums.after(here.values))
        buy, sell = np.array([bill.buy, bill.sell]) / slopes
        kinks = self.curves.linearised(bill.threshold) - z
        # With no curvature the step's length is arbitrary, so no unit of money may set it.
        length = 1.0
        if self.step_size is None and not here.straight_hessian.any():
            pulls = np.abs([buy, sell]) * self._scales * np.abs(whitening).max() ** 2
            length = LONGEST_MOVE / (max(pulls.max(), np.abs(newton).max()) or LONGEST_MOVE)

        def project(share: float) -> Projected:
            share *= length
            prices = Prices(share * buy, share * sell, kinks)
            found = limits.within(room, share * newton, whitening, prices)
            assert found.prices is not None
            return found._replace(prices=found.prices / share)

        measured = metric._replace(whitening=whitening * np.sqrt(length))
        longest = max(length * np.abs(newton).max(), 1.0)
        found = self._backtrack(z_hat, bill.smooth, here, measured, longest, project)
        is_far = metric.flat is not None and np.abs(found.move).max() > FARTHEST
        if is_far and limits.is_endless(room, found.move):
            raise ValueError(_NO_MINIMUM)
        return TargetMove(*found, here.hessian, found.move, metric)

    @cached_property
    def _no_limits(self) -> Projection:
        """A tariff needs a QP all the same."""
        none = Bounds.none(self._m, len(self._scales) - self._m)
        return self._projection_for(none.with_some_row())

    def _is_quadratic(self, cost: Cost) -> bool:
        return is_quadratic(cost) and not self.curves

    def expansion(self, cost: Cost, z: Array) -> Expansion:
        values = self.curves.in_user_units(z)
        derivatives = straight = expand(cost, values, self._m, self.scale)
        if self.curves:
            straight = linearised_expansion(self.curves, self._m, self.scale, values, *straight)
        return Expansion(values, *derivatives, *straight)

    def multipliers(self, z_hat: Array, step: TargetMove, bounds: Bounds, coasts: bool) -> Array:
        """Return each input limit's Lagrange multiplier, over the cost's curvature in that input.

        That is how far the cost would take the input beyond it, in standard deviations. It is zero
        for an input that no limit holds, so it moves no steady state. If the plan `coasts`, prices
        alone pull on it whole, so that it spends nothing on the way to a limit of an output.
        """
        m = self._m
        move = step.move
        free = step.unlimited
        whitening = step.metric.whitening
        if whitening is None or np.array_equal(move, free):
            return np.zeros(m)
        inverse = np.linalg.inv(whitening)
        near = AT_LIMIT * self.scale[:m]
        own = inverse.T @ (inverse @ (free - move)) / np.sum(inverse**2, axis=0)
        if coasts and not (step.hessian.any() or step.excess.any()):
            return own * FARTHEST / max(np.abs(own).max(), FARTHEST)
        u = (z_hat + self.basis.dot(move))[:m]
        held = np.where(own > 0, u >= bounds.high[:m] - near, u <= bounds.low[:m] + near)
        return held * np.clip(own, -WIDEST, WIDEST)

    def metric(self, hessian: Array) -> Metric:
        """The last one is remembered, since the Hessian seldom changes."""
        key = hessian.tobytes()
        if key != self._key:
            if self.step_size is None:
                self._metric = self._newton(hessian)
            elif not self._warned:
                self._check_step_size(hessian, self.step_size)
            self._key = key
        return self._metric

    def _newton(self, hessian: Array) -> Metric:
        reduced = self._transposed.dot(hessian).dot(self.basis)
        factor, gain, failed = lapack.dposv(reduced, self._downhill)
        pivots = sorted(factor.diagonal().tolist())
        if not failed and pivots[0] > WELL_POSED * pivots[-1]:
            return Metric(gain, whiten(reduced) if self.limits else None, None)
        # The square root keeps the precision that signals in very different units need, and its
        # rows, each at unit length, tell a flat direction from a merely weak one.
        root = square_root(hessian) @ self.basis
        lengths = np.linalg.norm(root, axis=1, keepdims=True)
        _, strengths, directions = np.linalg.svd(root / np.where(lengths > 0, lengths, 1.0))
        curved, flat = np.split(directions.T, [int((strengths > 1e-8).sum())], axis=1)
        _, roots, rotation = np.linalg.svd(root @ curved, full_matrices=False)
        stand_in = (
            max(FLAT * roots[-1] ** 2, FLATTEST * roots[0] ** 2) if len(roots) else NO_CURVATURE
        )
        whitening = np.hstack([curved @ rotation.T / roots, flat / np.sqrt(stand_in)])
        # Rounding must not let the weighted signals' errors push along a flat direction.
        moves = self.basis @ whitening
        sizes = np.abs(moves) / self.scale[: len(moves), None]
        moves[sizes < UNMOVED * sizes.max(axis=0)] = 0.0
        return Metric(-whitening @ moves.T, whitening, flat if flat.size else None)

    def _backtrack(
        self,
        z_hat: Array,
        cost: Cost,
        here: Expansion,
        metric: Metric,
        longest: float,
        project: Callable[[float], Projected],
    ) -> Projected:
        """Halve Newton's step until the cost lies under its quadratic model, with some room.

        `project` takes a share of that step, and `longest` is its largest entry.
        """
        if self.step_size is not None or self._is_quadratic(cost):
            return project(1.0)
        value = 0.0 if is_quadratic(cost) else value_at(cost, here.values, self._m)
        if not math.isfinite(value):
            raise ValueError(
                f"The cost's value is not finite at z = {here.values}. Define it there."
            )
        share = LONGEST_MOVE / max(longest, LONGEST_MOVE)
        whitening = metric.whitening
        for _ in range(HALVINGS):
            projected = project(share)
            move = projected.move
            if share * longest < SHORTEST_TESTED:
                break
            change = self.basis.dot(move)
            there = self.curves.in_user_units(z_hat + change)
            rise = self._rise(cost, here, value, there)
            slope = here.straight_gradient.dot(change)
            bend = -slope
            if (self.limits or projected.prices is not None) and whitening is not None:
                bend = np.sum(np.linalg.solve(whitening, move) ** 2) / share
            direct_slope = here.gradient.dot(there - here.values)  # in the user's units
            falls_directly = self.curves and direct_slope < 0 and rise <= (1 - ROOM) * direct_slope
            if falls_directly or rise <= slope + ROOM * bend:
                break
            share /= 2
        return projected

    def _rise(self, cost: Cost, here: Expansion, value: float, there: Array) -> float:
        """Return how much more the cost is there, beyond its rounding."""
        if is_quadratic(cost):
            change = there - here.values
            return float(change @ (here.gradient + here.hessian @ change / 2))
        try:
            with np.errstate(all="ignore"):
                return value_at(cost, there, self._m) - value - VALUE_ROUNDING * abs(value)
        except (OverflowError, ValueError):  # a trial point may lie outside the cost's domain
            return math.inf

    def _within_limits(self, move: Array, room: Array | None, metric: Metric) -> Projected:
        if self.limits is None or room is None:
            return Projected(move, np.zeros(len(self._scales)), np.zeros(len(self._scales)))
        assert metric.whitening is not None
        return self.limits.within(room, move, metric.whitening)

    def _check_minimum(self, flat: Array, gradient: Array, hessian: Array, z_hat: Array) -> None:
        size = np.abs(gradient) + np.abs(hessian) @ (np.abs(z_hat) + self.scale)
        if np.abs(gradient @ self.basis @ flat).max() > 1e-7 * (size @ np.abs(self.basis)).max():
            raise ValueError(_NO_MINIMUM)

    def _check_step_size(self, hessian: Array, step_size: float) -> None:
        if step_size * np.abs(hessian).sum(axis=1).max() <= 1:
            return
        extremes = np.linalg.eigvalsh(hessian)[[0, -1]]
        steepest = np.linalg.eigvalsh(self._orthonormal.T @ hessian @ self._orthonormal)[-1]
        largest = 2 / (max(extremes[0], 0.0) + max(extremes[1], 1e-300))
        if step_size > largest * (1 + 1e-6) and step_size * steepest > 1:
            effect = "diverges" if step_size * steepest >= 2 else "overshoots"
            warn(
                f"`step_size` = {step_size:g} is too large for this cost: the target {effect}. Use "
                f"at most 2/(α + l) = {largest:.3g}, or None."
            )
            self._warned = True

    def optimum(self, z_hat: Array, cost: Cost, bounds: Bounds | None) -> Array:
        """Repeat the step until it stops; return the whole move."""
        total = np.zeros(self._m)
        resolution = _CONVEX_RESOLUTION if self.sums.convex else 1e-10
        for _ in range(500):
            step = self.move(z_hat + self.basis @ total, cost, bounds)
            move = step.move
            total += move
            exact = self._is_quadratic(cost) and step.metric.whitening is None
            if exact or np.abs(move).max() <= resolution * (1 + np.abs(total).max()):
                return total
        if np.abs(move).max() > 1e-5 or not np.isfinite(move).all():
            raise ValueError(
                "No best steady state was found: the cost may have no minimum, or not be smooth "
                "and convex. Give the inputs a weight, or `limits`."
            )
        return total
