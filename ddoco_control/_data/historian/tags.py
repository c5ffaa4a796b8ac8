"""Tables in which each signal has times of its own: the long form, or a time beside each value."""

import re

import pandas as pd

from ..._base.checks import quoted
from ..tables import cells
from ..tables.table import Request, Table, plain, without_unit
from ..time.stamps import kind_of

_VALUE = (
    r"_?(?:(?:num(?:eric)?|float|double|tag|data|var|real|process)_?)?(?:value|val)"
    r"|wert|reading|valeur|valor"
)
_TAG = r"_?(?:tag|point|item|signal|variable|sensor|channel|field)?_?(?:name|id|path)?"


def tag_column(table: Table, request: Request) -> int | None:
    """Return the column that holds the wanted names, if they are not headings."""
    if not request.names or any(map(table.matches, request.names)):
        return None
    fallback = None
    for position, column in enumerate(table.columns):
        numbered = pd.api.types.is_numeric_dtype(column)
        heading = plain(table.names[position])
        titled = bool(heading and re.fullmatch(_TAG, heading))
        if (numbered and not titled) or column.dtype.kind in "Mm":
            continue
        names = list(cells.categories(column.iloc[:100_000]).categories)
        if 2 * len(names) > min(len(column), 100_000):
            continue
        if any(Table.spells(name, key) for name in names for key in request.names):
            return position
        fallback = position if titled and not numbered and fallback is None else fallback
    return fallback


def value_column(table: Table, taken: set[int]) -> int:
    free = [at for at in range(len(table.names)) if at not in taken]
    named = [at for at in free if re.fullmatch(_VALUE, plain(without_unit(table.names[at])))]
    numeric = [
        at
        for at in free
        if not kind_of(table.columns[at])
        and table.columns[at].iloc[:200].map(cells.is_value).astype(float).mean() > 0.5
    ]
    states = [at for at in free if plain(table.names[at]) == "state"]
    if len(found := named or numeric or states) != 1:
        raise ValueError(
            "The log has one row for each reading of a tag, but it is not clear which of "
            f"{quoted([table.label(at) for at in found or free])} holds the values. Head that "
            "column 'value'."
        )
    return found[0]


def find_tags(names: list[str], keys: list[str]) -> list[tuple[int, str]]:
    """Return the place of each wanted tag among `names`, as columns are found."""
    index = Table(names, [], pd.RangeIndex(0).to_numpy())
    for key in keys:
        if not isinstance(key, str) or not index.matches(key):
            raise ValueError(
                f"There is no tag {key!r}. The log has one row for each reading of "
                f"{quoted(names[:40])}; choose among those by name."
            )
    return index.find(keys)


def own_clocks(table: Table, chosen: list[int], times: list[int]) -> list[int] | None:
    """Return each chosen column's own time column, if it has one."""
    if owned := [table.clocks[at] for at in chosen if at in table.clocks]:
        shared = next((at for at in times if at not in table.clocks), owned[0])
        return [table.clocks.get(at, shared) for at in chosen]
    paired = len(chosen) > 1 and all(at - 1 in times for at in chosen)
    return [at - 1 for at in chosen] if paired else None
