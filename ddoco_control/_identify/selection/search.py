"""The search among the three kinds of fit. The best score wins."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._checks import Array
from ..._progress import progress
from ..fits import scan
from ..fits.criterion import Criterion
from ..fits.noise import WHITE, mean_square, sensor_noise
from ..fits.pieces import Piece, after_dead_time, most_exciting
from ..fits.state_space import Problem, StateSpaceFit
from ..fits.transfer import ProcessFit, Task
from ..stated import Stated
from .candidates import Candidate, Joint, PerOutput, Regularised, in_runs, residuals
from .changes import MOST_POLES
from .joint_search import ORDERS, JointSearch, finished, unknowns
from .process_search import ProcessSearch

MAX_UNKNOWNS = 1_500
_SEARCHED_SAMPLES = 8_000  # a longer record is searched on a part, unless the plant is very slow
_SEARCHED_RESPONSES = 10  # that part then spans so many dead times and time constants
_MIMICKED_DELAY = 4  # a shorter dead time may be poles in disguise
_SHOWN = 0.05  # of a mode's largest part in an output: a smaller part is taken for none
_SLOW_RATE = 5.0  # over the whole record: a mode that is slower may be an integrator
_PRICE_OF_COPY = 1.5  # in unknowns
_NEAR = 0.02  # of the score for each reading: a new noise model may gain this much


class Search:
    """`candidates` are those that honour what the user states, best first."""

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
        self._tasks = [self._task(i) for i in range(self._p)]
        integrating = (
            [None] * self._p if stated.integrating is None else stated.integrating.tolist()
        )
        self.outputs = [
            ProcessSearch(self._tasks[i], integrating[i])
            for i in progress(range(self._p), "Finding dead times")
        ]
        self.candidates: list[Candidate] = []

    def on(self, change: Callable[[Piece], Piece]) -> "Search":
        """Return a search of the same samples, with their signals changed."""
        whole = [change(piece) for piece in self.whole]
        searched = whole if self.pieces is self.whole else [change(one) for one in self.pieces]
        return Search(whole, self._stated, self._answers, searched)

    def run(self) -> None:
        none = np.zeros(self._q, int)
        prompt = JointSearch(self._problem(none), np.zeros((self._p, 0)), self._stated.order)
        self.singular_values = prompt.guides[0].singular_values
        budget = self._try_evident_order(prompt)
        for output in progress(self.outputs, "Fitting outputs"):
            output.climb(budget)
        apart = PerOutput(self._process_models())
        if self._is_realisable(apart):
            self.candidates.append(apart)
        shared_delays = self._shared_delays(apart)
        for lags in shared_delays if not _unstable(apart).any() else ():
            self._try_regularised(lags)
        if self._joint_may_win(apart):
            for lags in progress(shared_delays, "Fitting shared modes"):
                self._try_joint(apart, lags)

        self.candidates = sorted(self.candidates or [apart], key=lambda one: self._rank(one, apart))

    def free_run_variances(self) -> tuple[Array, Array]:
        """Return what the best candidate's free run leaves of each output, and its noise."""
        errors = [residuals(self.candidates[0], piece) for piece in self.pieces]
        return mean_square(np.hstack(errors)), sensor_noise(errors) ** 2

    def _rank(self, candidate: Candidate, apart: PerOutput) -> float:
        """Return the score, with a price on what would burden the controller.

        That is each output's own copy of a mode, and an integrator that no output shows alone.
        """
        saved = apart.order - len(candidate.plant.core.A) if self._p > 1 else 0
        burden = -_PRICE_OF_COPY * max(saved, 0)
        if isinstance(candidate, Joint) and not any(f.structure.integrating for f in apart.fits):
            burden += candidate.fit.problem.integrators
        return candidate.score + self._criteria[0].price(burden)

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
        return Task(pieces, self._criteria[output], offset, self._radius, shortest, longest)

    def _problem(self, lags: Array) -> Problem:
        return Problem(
            pieces=after_dead_time(self.pieces, lags.max()),
            criteria=self._criteria,
            lags=lags,
            feedthrough=not self._answers.any() and not lags.any(),
            offset=self._stated.operating_point is None,
            radius=self._radius,
            noises=[WHITE] * self._p,
            weights=np.ones(self._p),
            integrators=0,
        )

    @property
    def _score_to_beat(self) -> float:
        best = min((one.score for one in self.candidates), default=math.inf)
        return best + _NEAR * sum(criterion.readings for criterion in self._criteria)

    def _affordable(self, order: int) -> bool:
        readings = sum(criterion.readings for criterion in self._criteria)
        return unknowns(order, self._q, self._p) <= min(MAX_UNKNOWNS, readings // 3)

    def _try_evident_order(self, prompt: JointSearch) -> float:
        """Fit the order that the subspace shows, if any. Return the unknowns to allow an output.

        If that fit leaves the regularised one nothing to add, process models can beat it only by
        being simpler, so they need not be grown past its size.
        """
        order = self._stated.order or prompt.guides[0].evident_order()
        stated = np.any(self._stated.delay) or np.any(self._stated.integrating)
        if stated or self._p == 1 or not order or not self._affordable(order):
            return math.inf
        self._try_regularised(np.zeros(self._q, int))
        flexible = self.candidates[-1].score
        (fit,) = prompt.climbed([order], self._score_to_beat)
        if fit.is_small or fit.score < self._score_to_beat:
            fit = finished(fit, self._tasks)
        self.candidates.append(Joint(fit))
        return max(fit.unknowns) if fit.score < flexible else math.inf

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

    def _is_realisable(self, apart: PerOutput) -> bool:
        """Outputs that each keep a copy of one mode that is not stable could not be controlled."""
        integrators = sum(fit.structure.integrating for fit in apart.fits)
        right_order = self._stated.order in (None, apart.order)
        return right_order and integrators <= self._q and _unstable(apart).sum() <= 1

    def _shared_delays(self, apart: PerOutput) -> list[Array]:
        """Return the dead times to try in the fits that have one for each input."""
        if self._stated.delay is not None:
            alike = (self._stated.delay == self._stated.delay[0]).all()
            return [self._stated.delay.min(axis=0)] if alike or not self.candidates else []
        common = apart.delay.min(axis=0)
        # Over a narrow band, a dead time of any length can stand in for a second resonance.
        resonant = any(np.iscomplex(fit.structure.poles).any() for fit in apart.fits)
        doubtful = common.any() and (resonant or common.max() < _MIMICKED_DELAY)
        return [common, 0 * common] if doubtful else [common]

    def _try_regularised(self, delays: Array) -> None:
        tried = (one.delay[0] for one in self.candidates if isinstance(one, Regularised))
        if np.any(self._stated.integrating) or any((own == delays).all() for own in tried):
            return
        offset = self._stated.operating_point is None
        through = np.where(delays > 0, delays + 1, self._answers)
        fits = [
            Regularised(self.pieces, self._criteria, lags, offset, self._stated.order)
            for lags in np.unique([through, delays + 1], axis=0)
        ]
        self.candidates.append(min(fits, key=lambda one: one.score))

    def _joint_may_win(self, apart: PerOutput) -> bool:
        """It can save unknowns on several outputs, or explain what a process model leaves."""
        best = min(self.candidates, key=lambda one: one.score, default=None)
        intricate = (
            apart.order >= MOST_POLES - 1 or np.iscomplex(apart.fits[0].structure.poles).any()
        )
        return self._p > 1 or best is not apart or bool(intricate)

    def _try_joint(self, apart: PerOutput, lags: Array) -> None:
        radius = max(fit.structure.radius for fit in apart.fits)
        problem = self._problem(lags)._replace(
            noises=[fit.structure.noise for fit in apart.fits],
            weights=1 / np.array([fit.variance + 1e-12 for fit in apart.fits]),
            at_rest=all(fit.structure.at_rest for fit in apart.fits),
        )
        if _unstable(apart).any():
            problem = problem._replace(pieces=in_runs(problem.pieces, radius), radius=radius**2)
        fits: list[StateSpaceFit] = []
        for integrators in _integrator_guesses(apart, self._stated.integrating is None):
            search = JointSearch(problem, integrators, self._stated.order)
            orders = self._orders(apart, search.guides[0].evident_order())
            fits += search.climbed(orders, self._score_to_beat)
        if fits and self._stated.integrating is None:
            earlier = [one.fit for one in self.candidates if isinstance(one, Joint)]
            for fit in (min(fits, key=lambda one: one.score), *earlier):
                fits += self._with_integrators(problem, fit)
        for fit in _finalists(fits):
            if fit.is_small or fit.score < self._score_to_beat:
                self.candidates.append(Joint(finished(fit, self._tasks)))

    def _with_integrators(self, problem: Problem, fit: StateSpaceFit) -> list[StateSpaceFit]:
        """Take the modes that are slower than the record for integrators, where they show."""
        poles, modes = np.linalg.eig(fit.A)
        slow = np.abs(1 - poles) < 1 / sum(piece.length for piece in self.pieces)
        if not fit.problem.integrators < slow.sum() <= self._q or poles[slow].imag.any():
            return []
        shown = (fit.C @ modes[:, slow]).real
        shown *= np.abs(shown) > _SHOWN * np.abs(shown).max(axis=0)
        search = JointSearch(problem, shown, self._stated.order)
        return search.climbed(range(max(len(fit.A) - 1, 1), len(fit.A) + 1), self._score_to_beat)

    def _orders(self, apart: PerOutput, evident: int) -> Sequence[int]:
        if self._stated.order:
            return [self._stated.order]
        largest = max(fit.structure.order for fit in apart.fits)
        least = min(largest, self._p, evident or largest) if self._p > 1 else largest
        if self._p > 1 and any(fit.structure.integrating for fit in apart.fits):
            least = max(least - 1, 1)  # an output that mimics an integrator spends a mode on it
        orders = [n for n in sorted({*ORDERS, evident}) if n >= least and self._affordable(n)]
        best = min(self.candidates, key=lambda one: one.score, default=None)
        wide = not StateSpaceFit.small(least, self._q, self._p)
        if wide and not isinstance(best, Regularised | None):
            return []  # each order takes seconds, and the evident one has had its chance
        return orders


def _finalists(fits: list[StateSpaceFit]) -> list[StateSpaceFit]:
    """Return the best fit, its best extension, and its best rival of another kind.

    The extension seldom wins, but it shows how much the best one's gains may be biased.
    """
    if not fits:
        return []
    best, *others = sorted(fits, key=lambda one: one.score)
    alike = [fit for fit in others if fit.problem.integrators == best.problem.integrators]
    extensions = [fit for fit in alike if len(fit.A) > len(best.A)]
    rivals = [fit for fit in others if fit not in extensions]
    return [best, *extensions[:1], *rivals[:1]]


def _unstable(apart: PerOutput) -> Array:
    return np.array([fit.structure.unstable for fit in apart.fits])


def _integrator_guesses(apart: PerOutput, or_none: bool) -> list[Array]:
    """Return C's columns for each number of integrators that the outputs could share."""
    integrating = np.array([fit.structure.integrating for fit in apart.fits])
    slow = _SLOW_RATE / apart.fits[0].count
    if or_none and integrating.any():  # an output may take its share of one for a lag
        integrating |= [fit.structure.radius > 1 - slow for fit in apart.fits]
    slopes = apart.plant.response(np.array([slow]))[0, :, :-1].imag * integrating[:, None]
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    most = min(integrating.sum(), len(sizes))
    least = min(int((sizes > 0.2 * sizes[0]).sum()), most)
    counts = {*range(least, most + 1), 0 if or_none else least}
    return [directions[:, :count] * integrating[:, None] for count in sorted(counts)]
