"""The one search: from a first fit, take each move that scores."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar

from ..._numerics.normal import Improvable, refine

HOPELESS = 30.0  # a trial that scores this much worse after a few steps is not refined further
_LEAST_GAIN = 0.5
_MOST_ROUNDS = 5
_FIRST_STEPS = 3
_FURTHER_STEPS = 15


class Scored(Protocol):
    @property
    def score(self) -> float:
        """The criterion."""


class Formed(Scored, Improvable, Protocol):
    def of(self, form: Any) -> Self:
        """Return a fit of another form to the same record."""

    def rebased(self) -> Self:
        """Return the fit on the readings that suit its dead times, after those have moved."""


Rival = TypeVar("Rival", bound=Scored)
Fit = TypeVar("Fit", bound=Formed)
Move = Callable[[Rival], Iterable[Rival]]  # gives the rivals of the fit that is best so far


def best(rivals: Iterable[Rival]) -> Rival:
    return min(rivals, key=lambda rival: rival.score)


def climb(fit: Rival, moves: Sequence[Move[Rival]], rounds: int = _MOST_ROUNDS) -> Rival:
    """Go round the moves until none of them pays."""
    idle = 0
    for move in [*moves] * rounds:
        rival = best([fit, *move(fit)])
        pays = rival.score < fit.score - _LEAST_GAIN
        fit, idle = (rival, 0) if pays else (fit, idle + 1)
        if idle == len(moves):
            break
    return fit


def roughly(fit: Fit) -> Fit:
    return refine(fit, _FIRST_STEPS).rebased()


def finished(fit: Fit, tried: list[Fit]) -> Fit:
    tried.append(refine(fit, _FURTHER_STEPS).rebased())
    return tried[-1]


def improved(fit: Fit, forms: Iterable[Any], tried: list[Fit]) -> Fit:
    """Return the best of these forms if it scores, or else the fit itself."""
    return climb(fit, [partial(_reformed, lambda _: forms, tried)], rounds=1)


def climbed(fit: Fit, changes: Sequence[Callable[[Fit], Iterable[Any]]], tried: list[Fit]) -> Fit:
    """Climb by changes of the fit's form. `tried` gains every fit that was finished."""
    return climb(fit, [partial(_reformed, change, tried) for change in changes])


def _reformed(change: Callable[[Fit], Iterable[Any]], tried: list[Fit], fit: Fit) -> list[Fit]:
    trials = [roughly(fit.of(form)) for form in change(fit)]
    if not trials or not best(trials).score < fit.score + HOPELESS:
        return []
    return [finished(best(trials), tried)]
