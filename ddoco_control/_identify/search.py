"""The search for the best parametric fit: one model for each output, or one for all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._progress import progress
from .._solvers.normal import refine
from . import joint, structure
from .box_jenkins import BoxJenkins, Task
from .candidates import Candidate, Joint, PerOutput, as_fitted, predictions
from .experiments import LONGEST_DELAY, Piece, in_parts, most_exciting
from .noise import WHITE
from .output_error import Problem, StateSpaceFit
from .whiteness import is_falsified

MAX_UNKNOWNS = 1_500


class Known(NamedTuple):
    """What the user states, and what the log's screening has found."""

    order: int | None
    delay: Array | None
    integrating: Array | None
    offset: bool
    closed_loop: Array


def enough_samples(inputs: int) -> int:
    """Return the length below which a fit is regularised: ten readings to a lag's unknown."""
    return 10 * (2 * inputs + 4)


def unknowns(order: int, inputs: int, outputs: int) -> int:
    return order * (inputs + outputs + 1) + outputs * (inputs + 1)


class Search:
    """The best parametric fit, on the most exciting part of the record."""

    def __init__(self, signals: Sequence[Array], inputs: int, known: Known) -> None:
        self.known, self.q, self.p = known, inputs, len(signals[0]) - inputs
        longest = max(piece.shape[1] for piece in signals)
        self.latest = min(LONGEST_DELAY, longest // 3) if known.delay is None else known.delay.max()
        self.whole = [Piece.of(piece, inputs, self.latest + 100) for piece in signals]
        self.pieces = most_exciting(self.whole)
        self.samples = sum(int(np.isfinite(piece.outputs).sum()) for piece in self.pieces) // self.p
        self.short = self.samples < enough_samples(inputs)
        self.radius = float(np.exp(-0.5 / sum(piece.length for piece in self.whole)))
        self._problem = Problem(
            self.pieces, np.zeros(inputs, int), not known.closed_loop.any(), known.offset,
            self.radius, [WHITE] * self.p, np.ones(self.p), 0,
        )  # fmt: skip
        self.guides = joint.guides_for(self._problem, known.order)
        self.rivals: list[Candidate] = []
        self.found: PerOutput | Joint = self._plain() or self._structured()

    def _orders(self, least: int, most: int) -> list[int]:
        if self.known.order:
            return [self.known.order]
        evident, room = (
            self.guides[0].evident_order(),
            min(MAX_UNKNOWNS, self.samples * self.p // 4),
        )
        orders = sorted(
            {*(n for n in joint.ORDERS if least <= n <= most), min(max(evident, least), 24)}
        )
        return [n for n in orders if unknowns(n, self.q, self.p) <= room]

    def _plain(self) -> Joint | None:
        """Return a state-space fit with no dead time, if it leaves nothing to look for."""
        known, evident = self.known, self.guides[0].evident_order()
        stated = any(np.any(value) for value in (known.delay, known.integrating))
        if (
            stated
            or (self.p == 1 and not self.guides[0].is_clear())
            or not (known.order or evident)
        ):
            return None
        orders = (
            [evident]
            if self.guides[0].is_clear() and not known.order
            else self._orders(evident, 24)
        )
        if self.short or not orders or any(piece.stepped for piece in self.pieces):
            return None
        none = np.zeros((self.p, 0))
        fit = joint.finished(joint.search(self._problem, self.guides, orders[:1], none)[0], True)
        slow = fit.dynamics.radius > 1 - 5 / self.samples
        coloured = Joint(fit).coloured and not self.guides[0].is_clear()
        if slow or coloured or (known.delay is None and joint.hides_dead_time(fit)):
            return None
        return Joint(fit) if self.guides[0].is_clear() or not is_falsified(Joint(fit)) else None

    def _structured(self) -> PerOutput | Joint:
        searches = [self._search_output(i) for i in progress(range(self.p), "Fitting outputs")]
        order = self.known.order
        if order is None or self.p == 1:
            chosen = [fits[-1] if order else structure.best(fits) for fits in searches]
        else:
            chosen = _sharing_out(searches, order)
        apart = PerOutput(list(map(structure.without_idle_taps, chosen)))
        if order is None:
            self.rivals.append(PerOutput([_runner_up(fits) for fits in searches]))
        right_order = order is None or sum(fit.order for fit in chosen) == order
        if self.p == 1 and right_order:
            return apart
        together = self._together(apart)
        if together is None:
            return apart
        integrating = sum(fit.structure.integrating for fit in chosen)
        if not right_order or integrating > self.q:
            return Joint(together)
        same = together.problem.pieces
        score = sum(
            refine(
                BoxJenkins(fit.task._replace(pieces=[p.of_output(i) for p in same]), fit.structure),
                5,
            ).score
            for i, fit in enumerate(chosen)
        )
        # Beside a model with shared modes, every tap counts in full.
        score += np.log(self.samples) / 2 * sum((fit.structure.taps - 1).sum() for fit in chosen)
        if together.score < score:
            self.rivals = [apart] if score < together.score + 20 else []
            return Joint(together)
        return apart

    def _search_output(self, i: int) -> list[BoxJenkins]:
        known, earliest = self.known, self.known.closed_loop.astype(int)
        latest = np.full(self.q, self.latest + 1)
        if known.delay is not None:
            earliest, latest = (
                np.where(known.delay[i] > 0, known.delay[i] + 1, earliest),
                known.delay[i] + 1,
            )
        pieces = [piece.of_output(i) for piece in self.pieces]
        task = Task(pieces, known.offset, self.radius, earliest, latest, known.delay is None)
        most = min(structure.LARGEST_ORDER, max(self.samples // (3 * self.q + 6), 1))
        orders = range(1, most + 1)
        if known.order:
            most = min(known.order, structure.LARGEST_ORDER)
            orders = range(most if self.p == 1 else min(-(-known.order // self.p), most), most + 1)
        return structure.search(
            task, orders, None if known.integrating is None else bool(known.integrating[i])
        )

    def _together(self, apart: PerOutput) -> StateSpaceFit | None:
        """Return the best fit with shared modes, in which each input has one dead time."""
        fits, delay = apart.fits, apart.delay
        common = delay.min(axis=0)
        if self.known.delay is not None and (delay != common).any() and not self.known.order:
            return None
        radius = max(fit.slowest for fit in fits)
        pieces = as_fitted(self.pieces, radius, delay.max())
        problem = self._problem._replace(
            pieces=pieces,
            radius=max(fit.task.radius for fit in fits) if radius > 1 else self.radius,
            noises=[fit.structure.noise for fit in fits],
            weights=1 / np.array([fit.loss / fit.count + 1e-12 for fit in fits]),
        )
        orders = self._orders(
            min(max(fit.order for fit in fits), 2 * self.p) - 1, sum(fit.order for fit in fits) + 2
        )
        found: list[StateSpaceFit] = []
        choices = (
            [common, 0 * common] if self.known.delay is None and common.max() < 4 else [common]
        )
        for lags in np.unique(choices, axis=0):
            late = problem._replace(lags=lags, feedthrough=problem.feedthrough and not lags.any())
            guides = joint.guides_for(late, self.known.order) if lags.any() else self.guides
            for integrators in _integrator_guesses(apart, self.known.integrating is None):
                found += joint.search(late, guides, orders, integrators)
        found = sorted(found, key=lambda fit: fit.score)[:2]
        return min(
            (joint.finished(fit, True) for fit in found), key=lambda fit: fit.score, default=None
        )

    def simple(self, lags: Array) -> list[Joint]:
        """Return output-error fits of low order, which a nonlinearity misleads least."""
        problem = self._problem._replace(
            pieces=as_fitted(self.pieces, 0, lags.max()), lags=lags, feedthrough=False
        )
        guides = joint.guides_for(problem, None) if lags.any() else self.guides
        orders = (
            [self.known.order]
            if self.known.order
            else [n for n in self._orders(self.p, 2 * self.p + 1) if n <= 2 * self.p + 1]
        )
        return [
            Joint(fit) for fit in joint.search(problem, guides, orders[:4], np.zeros((self.p, 0)))
        ]

    def residuals(self) -> list[Array]:
        """Return each whole piece's readings less the fit, where it can be run."""
        growth = np.log(max(self.found.plant.core.radius, 1.0)) + 1e-9
        found = []
        for piece in self.whole:
            parts = in_parts([piece], int(min(max(9 / growth, 15), 50_000)))
            left = piece.outputs - np.hstack(predictions(self.found, parts))
            left[:, : self.found.delay.max() * (not piece.stepped)] = np.nan
            found.append(left)
        return found


def _runner_up(fits: Sequence[BoxJenkins]) -> BoxJenkins:
    """Return the next higher order, which shows what the choice of order may have hidden."""
    found = structure.best(fits)
    like = [
        f
        for f in fits
        if f.order > found.order and f.structure.integrating == found.structure.integrating
    ]
    return like[0] if like and like[0].score < found.score + 3 * np.log(found.count) else found


def _sharing_out(searches: Sequence[Sequence[BoxJenkins]], order: int) -> list[BoxJenkins]:
    """Return the best fit for each output, such that their orders add up to the one stated."""
    best: dict[int, list[BoxJenkins]] = {0: []}
    for fits in searches:
        longer = [
            (total + fit.order, [*chosen, fit]) for total, chosen in best.items() for fit in fits
        ]
        best = dict(sorted(longer, key=lambda pair: -sum(fit.score for fit in pair[1])))
    return best.get(order) or [structure.best(fits) for fits in searches]


def _integrator_guesses(apart: PerOutput, or_none: bool) -> list[Array]:
    """Return C's columns for each number of integrators that the outputs could share."""
    integrating = np.array([fit.structure.integrating for fit in apart.fits])
    slopes = apart.plant.response(np.array([1e-5]))[0, :, :-1].imag * integrating[:, None]
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    most = min(integrating.sum(), len(sizes))
    least = min(int((sizes > 0.2 * sizes[0]).sum()), most)
    return [
        directions[:, :count] * integrating[:, None]
        for count in sorted({*range(least, most + 1), least * (not or_none)})
    ]
