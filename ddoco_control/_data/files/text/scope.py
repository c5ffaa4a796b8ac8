"""The headers of oscilloscopes and recorders: a stated period, or a clock for each channel."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ...tables.cells import is_value
from ...time.column import SECONDS_PER
from .delimiters import split

_SAMPLE = r"(?:sampl(?:e|ing)|time|horizontal|scan|log(?:ging)?|[xht])[ _-]?"
_PERIOD = rf"{_SAMPLE}(?:interval|period|inc(?:rement|r)?|step)|sampl(?:e|ing)[ _]?time|"
_PERIOD += r"increment|interval|delta[ _]?[tx]|dt|hresolution"
_RATE = r"(?:sampl(?:e|ing)|scan)[ _]?(?:rate|freq(?:uency)?)|fs"
_KEY = re.compile(rf"(?i)(?<![a-z])(?:(?P<period>{_PERIOD})|{_RATE})(?![a-z])")
_VALUE = re.compile(
    r'(?i)\s*(?:[(\[](?P<before>[^)\]]*)[)\]])?[\s:=,;"]*(?:CH\d:)?'
    r'\+?(?P<number>\d+(?:\.\d*)?(?:e[+-]?\d+)?)(?![\d:./-])[\s,;"]*(?P<after>[a-zµμ/]*)'
)
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def stated_period(header: Sequence[str], delimiter: str) -> float | None:
    """Return the period in seconds, from a value beside its name or under it."""
    for line, below in zip(header, [*header[1:], ""], strict=False):
        pairs = zip(split(line, delimiter), split(below, delimiter), strict=False)
        for text in (line, *(f"{name}={value}" for name, value in pairs)):
            if delimiter != ",":
                text = re.sub(r"(?<=\d),(?=\d)", ".", text)
            for key in _KEY.finditer(text):
                value = _VALUE.match(text, key.end())
                if value and (period := _seconds(value, bool(key["period"]))):
                    return period
    return None


def _seconds(value: re.Match[str], is_period: bool) -> float | None:
    number = float(value["number"])
    unit = (value["before"] or value["after"]).strip()
    if not 1e-30 < number < 1e30:
        return None
    if unit.casefold() in SECONDS_PER and unit != "MS":  # MS is megasamples
        return float(f"{number * SECONDS_PER[unit.casefold()]:.12g}")
    if hertz := _HERTZ.fullmatch(unit):
        return 1 / (number * _PREFIXES[hertz[1]])
    if value["before"] or (unit and value.string[value.end("number")] not in ',;"\t'):
        return None  # a unit that is not known
    return number if is_period else 1 / number


class Channels(NamedTuple):
    names: list[str]
    aliases: dict[int, str]
    clocks: dict[int, int]
    last_row: int


def channels_of(rows: Sequence[Sequence[str]]) -> Channels | None:
    """Read the rows that give one key again for each channel, as 'Name, a, Name, b'."""
    block = {}
    last = 0
    for index, row in enumerate(rows):
        cells = [cell.strip() for cell in row]
        keys = cells[::2] if cells[-1] or len(cells) % 2 == 0 else cells[:-1:2]
        if len(keys) > 1 and len(set(keys)) == 1 and keys[0] and not is_value(keys[0]):
            block[keys[0]] = (cells[1::2] + [""])[: len(keys)]
            last = index
    named = [values for key, values in block.items() if re.search(r"(?i)name$|^channel$", key)]
    if len(block) < 2 or not named:
        return None
    units = (re.search(r"(?i)(?:time|period|interval)\s*[(\[](\w+)", key) for key in block)
    unit = next((f" ({one[1]})" for one in units if one and one[1].lower() in SECONDS_PER), "")
    count = len(named[0])
    return Channels(
        names=[name for channel in named[0] for name in (f"time{unit}", channel)],
        aliases={2 * k + 1: name for k, name in enumerate(named[-1][:count])},
        clocks={2 * k + 1: 2 * k for k in range(count)},
        last_row=last,
    )
