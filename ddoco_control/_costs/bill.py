"""A tariff, laid over a controller's signals and sums."""

from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array, quoted
from .._data.record import Record
from .._model.sums import Sums
from .general import Cost, matched, value_at
from .quadratic import QuadraticCost
from .tariff import TERMS, Tariff

NO_COST = QuadraticCost(output_weight=0.0)


class Bill(NamedTuple):
    """Each array has a row for each of z and each sum. In an outlook, the first three have time."""

    buy: Array
    sell: Array
    threshold: Array
    peak: Array
    peak_paid: Array
    smooth: Cost  # the rest of the cost
    sums: Sums
    peak_samples: float = np.inf  # of the plan, over which the peak is taken

    def value(self, u: Array, y: Array) -> float:
        """Any measured disturbances in a sum count as zero."""
        z = np.append(u, y)
        beyond = self.sums.after(z) - self.threshold
        paid = np.maximum(self.buy * beyond, self.sell * beyond).sum()
        return value_at(self.smooth, z, len(u)) + float(paid)

    def gradient(self, u: Array, y: Array) -> Array:
        """Only what needs a smooth cost asks for this."""
        raise ValueError(
            "A Tariff has kinks, so it has no gradient to follow and no linear form. Give a "
            "QuadraticCost or a CasadiCost here."
        )

    def at(self, k: int) -> "Bill":
        """Return one sample of an outlook's."""
        return Bill(self.buy[:, k], self.sell[:, k], self.threshold[:, k], *self[3:])


def billed(cost: Any, record: Record, sums: Sums) -> Any:
    """Return the cost with its terms in the order of the record's signals, and of the sums."""
    if not isinstance(cost, Tariff):
        return matched(cost, record)
    labels = priced_labels(record, sums)
    terms = []
    for name in TERMS:
        term = getattr(cost, name)
        check_priced(term, labels, f"tariff's `{name}`")
        terms.append(np.array([term.get(label, 0.0) for label in labels]))
    return Bill._make([*terms, matched(cost.smooth or NO_COST, record), sums, np.inf])


def priced_labels(record: Record, sums: Sums) -> list[Any]:
    """A convex function has no price, and so no label here."""
    labels = record.input_labels + record.output_labels + sums.names
    functions = sums.convex.places if sums.convex else ()
    return [None if i in functions else label for i, label in enumerate(labels)]


def check_priced(names: Any, labels: list[str], owner: str) -> None:
    if unknown := [name for name in names if labels.count(name) != 1]:
        known = quoted([label for label in labels if label is not None])
        raise ValueError(
            f"The {owner} names {quoted(unknown)}, which is no input, output or sum of one row. "
            f"Choose from {known}, or name a sum in `Limits(constraints=...)`."
        )


def smooth_part(cost: Cost) -> Cost:
    return cost.smooth if isinstance(cost, Bill) else cost
