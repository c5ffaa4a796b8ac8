"""The search among the three families of model. The best score wins."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._base.checks import Array
from ..._base.progress import progress
from ..._model.dynamics import Dynamics
from ..._model.times import time_constant
from ..fits import scan
from ..fits.criterion import SETTLING, Criterion
from ..fits.noise import WHITE, mean_square, sensor_noise
from ..fits.pieces import Piece, most_exciting
from ..fits.state_form import StateForm
from ..fits.state_space import Problem, StateSpaceFit
from ..fits.transfer import ProcessFit, Task
from ..stated import Stated
from .candidates import Candidate, Joint, PerOutput, Regularised, residuals
from .climb import HOPELESS, best
from .process_search import ProcessSearch
from .signs import smaller_and_opposed
from .state_search import StateSearch

_SEARCHED_SAMPLES = 8_000  # a longer record is searched on a part, unless the plant is very slow
_SEARCHED_RESPONSES = 10  # that part then spans so many dead times and time constants
_MIMICKED_DELAY = 4  # a shorter dead time may be poles in disguise
_MIMICKED_SHARE = 0.25  # and so may one that is this share of the slowest lag
_PRICE_OF_COPY = 2.0  # in unknowns
ONLY_NOISE = 1.05  # times the sensor's variance: a free run that leaves less has missed nothing


class Search:
    """`candidates` are best first, and those that break what the user states come last."""

    def __init__(
        self,
        pieces: list[Piece],
        stated: Stated,
        answers: Array,
        searched: list[Piece] | None = None,
    ) -> None:
        """`answers` marks the inputs that answer the outputs, and so can have no feedthrough."""
        self.whole = pieces
        self._stated = stated
        self._answers = answers
        self._q = len(answers)
        self._p = len(pieces[0].outputs)
        self._radius = math.exp(-0.5 / sum(piece.length for piece in pieces))
        self.pieces = searched or most_exciting(pieces, self._samples_to_search())
        self._criteria = [Criterion.of(self.pieces, i) for i in range(self._p)]
        self._integrators = stated.integrators(self._p)
        self._gains = stated.gain_bounds(self._p, self._q)
        self.tasks = [self._task(i) for i in range(self._p)]
        self.candidates: list[Candidate] = []
        self.leaves_only_noise = False  # whether the first fit made any other search needless

    @cached_property
    def outputs(self) -> list[ProcessSearch]:
        return [ProcessSearch(task) for task in progress(self.tasks, "Finding dead times")]

    def on(self, change: Callable[[Piece], Piece]) -> "Search":
        """Return a search of the same samples, with their signals changed."""
        whole = [change(piece) for piece in self.whole]
        searched = whole if self.pieces is self.whole else [change(one) for one in self.pieces]
        return Search(whole, self._stated, self._answers, searched)

    def told(self, stated: Stated) -> "Search":
        """Return a search of the same samples, under other statements."""
        return Search(self.whole, stated, self._answers, self.pieces)

    def run(self, former: "Search | None" = None) -> None:
        """`former` was of much the same signals, so its state-space model is a start."""
        stated = self._stated.delay
        earliest = np.zeros(self._q, int) if stated is None else stated.min(axis=0)
        prompt = StateSearch(self._problem(), earliest, self._stated.order)
        self.singular_values = prompt.guide.singular_values
        if self._stated.order == 0:
            self.candidates = self._static(prompt)
            return
        if self._is_evident(prompt):
            return
        for output in progress(self.outputs, "Fitting outputs"):
            output.climb()
        apart = PerOutput(self._process_models())
        regularised = self._regularised(apart)
        self._climb_from_arx(min(regularised, key=lambda one: one.score))
        apart = PerOutput(self._process_models())
        self.candidates = [apart, *regularised]
        if self._stated.order is None and not apart.order:
            self.candidates += self._static(prompt)
        self._try_joint(prompt, apart, former)
        self._rank(apart)
        chosen = self.candidates[0]
        if self._p == 1 and isinstance(chosen, Joint):
            self._try_without_zeros(chosen.fit.form, apart)
        if self._p == 1 and self._stated.order is None:
            self._prefer_plain_sign()

    def _prefer_plain_sign(self) -> None:
        """A slow mode that follows a drift can turn the sign round. It must then win decisively."""
        left, of_sensor = self.free_run_variances()
        if left[0] < ONLY_NOISE * of_sensor[0] and not self.is_short:
            return
        tried = [PerOutput([fit]) for fit in self.outputs[0].tried]
        rivals = smaller_and_opposed(self.candidates[0], [*self.candidates, *tried])
        if plain := next(filter(self._honours, rivals), None):
            self.candidates = [plain, *(one for one in self.candidates if one is not plain)]

    def _climb_from_arx(self, arx: Regularised) -> None:
        """Where loads drift, a climb from one lag may have stopped short."""
        A, B, C, D = arx.plant.only(self._q).core
        for i, output in enumerate(self.outputs):
            if output.fit.structure.noise.order:
                output.climb_from_reduced(Dynamics(A, B, C[i : i + 1], D[i : i + 1]), arx.delay[i])

    def _static(self, prompt: StateSearch) -> list[Candidate]:
        """Return the fits with no dynamics, best first."""
        apart = PerOutput([output.static for output in self.outputs])
        found: list[Candidate] = [apart]
        if self._p > 1 and not (apart.plant.lags.any() or self._answers.any()):
            found.append(Joint(prompt.static(apart.plant.undelayed())))
        return sorted(found, key=lambda one: (not self._honours(one), one.score))

    def quick_fit(self, most: int) -> Candidate:
        """Return a lag and a dead time for each pair, or else shared modes up to this order."""
        apart = PerOutput([output.simplest for output in self.outputs])
        if all(output.is_adequate for output in self.outputs):
            return apart
        shared = StateSearch(self._problem(), np.zeros(self._q, int), None)
        fit = shared.run(min(2 * self._p, most), most, apart.score)
        return Joint(fit) if fit and Joint(fit).score < apart.score - HOPELESS else apart

    def _try_without_zeros(self, form: StateForm, apart: PerOutput) -> None:
        """No run of lags leads to poles that do not settle, so start a process model from them."""
        if form.integrators.total or self._criteria[0].is_unsettled(form.free_poles).any():
            self.outputs[0].climb_from_poles(form.free_poles, form.integrators.shown[0], form.lags)
            again = PerOutput(self._process_models())
            self.candidates[self.candidates.index(apart)] = again
            self._rank(again)

    def _largest_joint_order(self, apart: PerOutput) -> float:
        """If the process models leave nothing to predict, only modes that they share can win.

        A state-space model has one dead time for each input, whatever the output.
        """
        if not (self._honours(apart) and all(one.is_adequate for one in self.outputs)):
            return np.inf
        may_share = self._p > 1 and np.ptp(apart.delay, axis=0).max() < _MIMICKED_DELAY
        return apart.order - 1 if may_share else 0

    def _is_evident(self, prompt: StateSearch) -> bool:
        """Fit the order that the subspace shows, and say whether no other family could do better.

        That is so if it leaves only the sensors' noise, and has fewer unknowns than a gain, a lag
        and a dead time for each pair.
        """
        order = self._stated.order or prompt.guide.evident_order()
        plainest = self._p * (3 * self._q + 1)
        if not order or order * (self._p + self._q) > plainest or self._p == 1:
            return False
        fit = prompt.of_order(order)
        self.candidates = [Joint(fit)]
        if not math.isfinite(fit.loss):
            return False
        left, of_sensor = self.free_run_variances()
        if np.exp(np.log(left / of_sensor).mean()) > ONLY_NOISE:
            return False
        self.candidates = [Joint(prompt.simplified(fit))]
        self.leaves_only_noise = self._honours(self.candidates[0])
        return self.leaves_only_noise

    @property
    def is_short(self) -> bool:
        """Whether the plant is never seen to settle. A slow mode then passes for anything else."""
        slowest = time_constant(self.candidates[0].plant)
        return sum(piece.length for piece in self.whole) < SETTLING * slowest < np.inf

    def free_run_variances(self) -> tuple[Array, Array]:
        """Return what the best candidate's free run leaves of each output, and its noise."""
        errors = self._residuals(self.candidates[0])
        return mean_square(np.hstack(errors)), sensor_noise(errors) ** 2

    def _rank(self, apart: PerOutput) -> None:
        """Sort by score. Shared modes win a near tie, since copies of them burden a loop."""
        self.candidates.sort(key=lambda one: (not self._honours(one), one.score))
        joint = self.best_joint()
        if self.candidates[0] is apart and joint and self._honours(joint):
            if joint.score - apart.score < self._allowance(joint.fit.form, apart):
                self.candidates.sort(key=lambda one: one is not joint)

    def _residuals(self, candidate: Candidate) -> list[Array]:
        return [residuals(candidate, piece) for piece in self.pieces]

    def _allowance(self, shared: StateForm, apart: PerOutput) -> float:
        """Return by how much a state-space model of the same plant may score worse, and win."""
        copies = apart.order - shared.order
        alike = shared.integrators.shown == tuple(fit.structure.integrators for fit in apart.fits)
        if self._p == 1 or copies <= 0 or not alike:
            return 0.0
        # Only a process model can begin at rest, and so save the price of its initial state.
        start = shared.order * all(fit.structure.at_rest for fit in apart.fits)
        return self._criteria[0].price(_PRICE_OF_COPY * copies + start)

    def best_joint(self) -> Joint | None:
        return next((one for one in self.candidates if isinstance(one, Joint)), None)

    def _honours(self, candidate: Candidate) -> bool:
        """Say whether it keeps to what the user states, and could be controlled."""
        if isinstance(candidate, PerOutput):
            if sum(fit.structure.integrators > 0 for fit in candidate.fits) > self._q:
                return False
        return not self._stated.broken_by(candidate.plant.only(self._q), candidate.delay)

    def _samples_to_search(self) -> int:
        """Scan a long record on a coarser period, for the time that its outputs take to answer."""
        longest = max(self.whole, key=lambda piece: piece.length)
        stride = -(-longest.length // (_SEARCHED_SAMPLES // 2))
        if longest.length <= _SEARCHED_SAMPLES:
            return _SEARCHED_SAMPLES
        count = longest.length // stride
        inputs = longest.inputs[:, : count * stride].reshape(self._q, count, stride).mean(axis=2)
        span = np.array([[-1], [scan.longest_delay(count)]]).repeat(self._q, axis=1)
        slowest = 0.0
        for gaps, row in zip(longest.gaps, longest.outputs, strict=True):
            y = gaps.bridged(row)[: count * stride].reshape(1, count, stride).mean(axis=2)
            guess = scan.scan(Piece(inputs, y), WHITE, scan.lags(count // 30), *span)
            j = guess.strengths.argmax()
            lag = -1 / math.log(-guess.denominators[j][1])
            slowest = max(slowest, stride * (guess.delays[j] + lag - 1))
        return max(_SEARCHED_SAMPLES, round(_SEARCHED_RESPONSES * slowest))

    def _task(self, output: int) -> Task:
        shortest = np.where(self._answers, 0, -1)
        longest = np.full(self._q, scan.longest_delay(max(one.length for one in self.pieces)))
        if self._stated.delay is not None:
            longest = self._stated.delay[output]
            shortest = np.where(longest > 0, longest, shortest)
        pieces = [piece.of_output(output) for piece in self.pieces]
        offset = self._stated.operating_point is None
        known = self._integrators[output], self._gains[:, output]
        task = Task(pieces, self._criteria[output], offset, self._radius, shortest, longest, *known)
        return task._replace(may_rest=self._stated.cycle is None)

    def _problem(self) -> Problem:
        return Problem(
            pieces=self.pieces,
            criteria=self._criteria,
            offset=self._stated.operating_point is None,
            free_lags=self._stated.delay is None,
            may_pass_through=not self._answers.any(),
            integrators=self._integrators,
            unstable=self._stated.unstable,
            gains=self._gains,
        )

    def _process_models(self) -> list[ProcessFit]:
        """Return the best fit for each output, such that their orders add up to any stated."""
        order = self._stated.order
        free = [output.fit for output in self.outputs]
        if order is None or sum(fit.structure.order for fit in free) == order:
            return free
        best: dict[int, list[ProcessFit]] = {0: []}
        for output in self.outputs:
            choices = output.of_each_order(-(-order // self._p))
            longer = [
                (total + own, [*chosen, fit])
                for total, chosen in best.items()
                for own, fit in choices.items()
            ]
            best = dict(sorted(longer, key=lambda pair: -sum(fit.score for fit in pair[1])))
        return best.get(order, free)

    def _shared_delays(self, apart: PerOutput) -> list[Array]:
        """Return the dead times to try in the fits that have one for each input."""
        if self._stated.delay is not None:
            return [self._stated.delay.min(axis=0)]
        common = apart.delay.min(axis=0)
        if common.max() < _MIMICKED_DELAY:
            return [0 * common]
        # Over a narrow band, a dead time of any length can stand in for a second resonance.
        resonant = any(np.iscomplex(fit.structure.poles).any() for fit in apart.fits)
        radius = max(fit.structure.radius for fit in apart.fits)
        slight = radius ** common.max() > math.exp(-_MIMICKED_SHARE)
        loaded = any(output.leaves_most for output in self.outputs)  # a scan is then misled
        return [common, 0 * common] if resonant or slight or loaded else [common]

    def _regularised(self, apart: PerOutput) -> list[Regularised]:
        offset = self._stated.operating_point is None
        choices = []
        for delays in self._shared_delays(apart):
            choices += [delays + 1, np.where(delays > 0, delays + 1, self._answers)]
        return [
            Regularised(self.pieces, self._criteria, lags, offset, self._stated.order)
            for lags in np.unique(choices, axis=0)
        ]

    def _try_joint(self, prompt: StateSearch, apart: PerOutput, former: "Search | None") -> None:
        if not (most := self._largest_joint_order(apart)):
            return
        if former and (start := former.best_joint()):
            self._add_joint(prompt, prompt.resumed(start.fit.form, self._score_to_beat()))
            return
        largest = max(fit.structure.order for fit in apart.fits)
        for lags in progress(self._shared_delays(apart), "Fitting shared modes"):
            alike = np.array_equal(lags, prompt.lags)
            joint = prompt if alike else StateSearch(self._problem(), lags, self._stated.order)
            least = max(min(largest, self._p, joint.guide.evident_order() or largest), 1)
            if fit := joint.run(least, most, self._score_to_beat()):
                self._add_joint(joint, fit)
            if self._p > 1 and self._is_under_loads(apart):
                if fit := joint.reduced(apart.plant.undelayed(), self._score_to_beat()):
                    self.candidates.append(Joint(fit))

    def _is_under_loads(self, apart: PerOutput) -> bool:
        """Say whether every output of a stable plant drifts, and the dead times are all alike."""
        drifts = all(fit.structure.noise.order for fit in apart.fits)
        core = apart.plant.core
        alike = np.ptp(apart.delay, axis=0).max() < _MIMICKED_DELAY
        return bool(drifts and alike and not (core.integrates or core.grows))

    def _add_joint(self, joint: StateSearch, chosen: StateSpaceFit) -> None:
        """Add the fit, and its best extension: that shows how far its gains may be biased."""
        larger = [fit for fit in joint.tried if fit.form.order > chosen.form.order]
        fits = [chosen, best(larger)] if larger else [chosen]
        self.candidates += [Joint(fit) for fit in fits if math.isfinite(fit.loss)]

    def _score_to_beat(self) -> float:
        return min((one.score for one in self.candidates if self._honours(one)), default=np.inf)
