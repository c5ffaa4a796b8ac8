"""Cells that are more than a number: a state in words, or a unit whose prefix may change."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array

UNIT = r"[%°µμΩA-Za-z][%°µμΩ²³A-Za-z/]*"
_AFTER_A_NUMBER = re.compile(rf"(?<=[\d.])\s*({UNIT})$")
_NO_NUMERAL = r"[^\d.,+\-eE' ’]"
_PREFIXES = {
    "": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2,
    "h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9,
}  # fmt: skip
_RAISED = re.compile(r"[^/]*[²³]")  # a prefix would be squared or cubed with it
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "mins": 60.0, "h": 3600.0, "hour": 3600.0}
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


class Bare(NamedTuple):
    text: Any  # the cells less their units
    factors: Array | float = 1.0
    note: str = ""


def without_units(text: Any) -> Bare:
    """Take off a unit that every cell has. Units that differ in more than a prefix stay on."""
    if not len(text) or not text.str.contains(r"[^\d.,]$").any():
        return Bare(text)
    units = text.str.extract(_AFTER_A_NUMBER, expand=False).fillna("")
    values = text.str.replace(_AFTER_A_NUMBER, "", regex=True).str.strip()
    if values.str.contains(_NO_NUMERAL).any():
        return Bare(values)  # so that the error names that cell, and not the first with a unit
    used = units[~values.str.fullmatch(r"0(?:[.,]0*)?") | (units != "")]  # zero may come bare
    spellings = list(used.unique())
    unit, factors = _common_unit(spellings)
    if len({one.casefold() for one in spellings}) == 1 and len(set(factors.values())) < 2:
        return Bare(values)
    if not factors or ("" in spellings and used.value_counts().min() < 2):
        return Bare(text)  # one letter after a number may be a slip of the hand
    others = ", ".join(one for one in spellings if one != unit)
    note = f"{others} converted to {unit or 'plain numbers'}"
    return Bare(values, units.map(factors).fillna(1.0).to_numpy(float), note)


def _common_unit(spellings: list[str]) -> tuple[str, dict[str, float]]:
    """Return the one with no prefix, or else the smallest, and each one's size in it."""
    shortest = min(spellings, key=len)
    for base in (shortest, shortest[1:] or shortest):
        prefixes = [one.removesuffix(base) if one.endswith(base) else "?" for one in spellings]
        known = set(_PREFIXES if base else ("", "k", "K", "M", "G"))
        if known.issuperset(prefixes) and not _RAISED.match(base):
            sizes = np.array([_PREFIXES[prefix] for prefix in prefixes])
            at = prefixes.index("") if "" in prefixes else int(sizes.argmin())
            return spellings[at], dict(zip(spellings, sizes / sizes[at], strict=True))
    return "s", _SECONDS if set(spellings) <= _SECONDS.keys() else {}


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
