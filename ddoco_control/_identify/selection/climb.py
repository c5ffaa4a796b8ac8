"""The one search: from a first fit, take each change of its form that scores."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, Self, TypeVar

from ..._numerics.normal import Improvable, refine

HOPELESS = 30.0  # a trial that scores this much worse after a few steps is not refined further
_LEAST_GAIN = 0.5
_MOST_ROUNDS = 5
_FIRST_STEPS = 3
_FURTHER_STEPS = 15


class Scored(Improvable, Protocol):
    @property
    def score(self) -> float:
        """The criterion."""

    def of(self, form: Any) -> Self:
        """Return a fit of another form to the same record."""

    def rebased(self) -> Self:
        """Return the fit on the readings that suit its dead times, after those have moved."""


Fit = TypeVar("Fit", bound=Scored)


def best(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.score)


def roughly(fit: Fit) -> Fit:
    return refine(fit, _FIRST_STEPS).rebased()


def finished(fit: Fit, tried: list[Fit]) -> Fit:
    tried.append(refine(fit, _FURTHER_STEPS).rebased())
    return tried[-1]


def improved(fit: Fit, forms: Iterable[Any], tried: list[Fit]) -> Fit:
    """Return the best of these forms if it scores, or else the fit itself."""
    trials = [roughly(fit.of(form)) for form in forms]
    if not trials or not best(trials).score < fit.score + HOPELESS:
        return fit
    trial = finished(best(trials), tried)
    return trial if trial.score < fit.score - _LEAST_GAIN else fit


def climbed(fit: Fit, changes: Sequence[Callable[[Fit], Iterable[Any]]], tried: list[Fit]) -> Fit:
    """Go round the changes until none of them pays. `tried` gains every fit that was finished."""
    idle = 0
    for change in [*changes] * _MOST_ROUNDS:
        better = improved(fit, change(fit), tried)
        idle = idle + 1 if better is fit else 0
        fit = better
        if idle == len(changes):
            break
    return fit
