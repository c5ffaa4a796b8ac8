"""An actuator's state, given as a word."""

from collections.abc import Collection

_OFF = set(
    "off false no idle closed close shut stopped stop standby inactive disabled low paused aus zu "
    "fermé arrêt".split()
)
_ON = set(
    "on true yes heating heat open opened running run started start active enabled high forward "
    "fwd up charging filling ein an auf ouvert marche".split()
)
_OPPOSED = set("cooling cool reverse rev backward down discharging draining".split())
KNOWN = _OFF | _ON | _OPPOSED
_LEVELS = {"low", "high"}  # beside any other state they are two speeds


def state_values(words: Collection[str]) -> dict[str, float]:
    """Return a number for each of a column's words, or none if they leave that open.

    What acts is 1 and what rests is 0. Of two that act against each other, the second is -1.
    """
    off, on, opposed = ([word for word in words if word in kind] for kind in (_OFF, _ON, _OPPOSED))
    other = [word for word in words if word not in KNOWN]
    if _LEVELS & set(words) and not _LEVELS >= set(words):
        return {}
    if other and off and len(on + opposed + other) == 1:
        on = other
    elif other and len(words) == 2 and len(other) == 1:
        off = other
    elif other or len(on) > 1 or len(opposed) > 1:
        return {}
    signs = ((on, 1.0), (opposed, -1.0 if on else 1.0), (off, 0.0))
    return {word: value for group, value in signs for word in group}
