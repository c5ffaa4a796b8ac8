"""Whether the record contradicts what the user states."""

from ..stated import Stated
from .search import Search

_DECISIVE = 20.0  # in the score
# No plant is quite of the model's kind, so a freer fit always gains a little at every reading.
_FOR_EACH_READING = 0.05


def contradictions(search: Search, stated: Stated) -> list[str]:
    """Search again without the statements. Name those that a much likelier fit does not keep to."""
    if stated.gains is None and stated.unstable is None and stated.integrating is None:
        return []
    free = search.told(stated._replace(gains=None, unstable=None, integrating=None))
    free.run()
    rival = free.candidates[0]
    readings = search.tasks[0].criterion.readings
    if search.candidates[0].score - rival.score < _DECISIVE + _FOR_EACH_READING * readings:
        return []
    broken = stated.broken_by(rival.plant.only(rival.delay.shape[1]), rival.delay)
    return [
        f"The record contradicts `{name}`: a fit without it predicts the readings far better. "
        "The fit keeps to it all the same, so check it, with its signs and units, or leave it out."
        for name in broken
        if name in ("gains", "unstable", "integrating")
    ]
