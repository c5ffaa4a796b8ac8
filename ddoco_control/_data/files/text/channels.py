"""A header of keys and values for each channel, above its own time and value columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ...tables.cells import is_value
from ...time.column import SECONDS_PER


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
