"""The quality columns of historians and OPC servers."""

import re

import numpy as np
import pandas as pd

from ..._base.checks import Array
from ..tables import cells
from ..tables.table import Table, plain, without_unit

_NAMES = r"quality|qualität|qual|validity|status(?:code)?|flags?"
_GOOD = r"(?:good|gut|ok|valid)"
_BAD = r"(?:bad|schlecht|uncertain|questionable|suspect|invalid|stale|fail|error)"
_OPC_GOOD = 192
_OPC_UA_UNCERTAIN = 1 << 30


def quality_columns(table: Table, chosen: list[int]) -> dict[int, list[int]]:
    """Return each quality column, with the chosen columns that it speaks of."""
    found = [i for i in range(len(table.names)) if i not in chosen and _is_quality(table, i)]
    names = [plain(without_unit(name)) for name in table.names]
    owners = {}
    for at in found:
        bare = re.sub(rf"[\W_]*(?:{_NAMES})[\W_]*|\.\d+$|_q$", "", names[at])
        stems = [name.removesuffix(".value").removesuffix(".pv") for name in names]
        named = [i for i in range(len(names)) if i != at and bare and bare in (names[i], stems[i])]
        if not named and bare and bare != names[at] and not _has_good_words(table, at):
            continue  # such as 'Air quality'
        alone = len(found) == 1 and not bare and not min(chosen) < at < max(chosen)
        owners[at] = [i for i in named or (chosen if alone else [at - 1]) if i in chosen]
    return {at: columns for at, columns in owners.items() if columns}


def flagged(table: Table, position: int) -> Array:
    """Return the rows that a quality column does not vouch for."""
    column = table.columns[position]
    text = cells.categories(column)
    words = pd.Series(text.categories, dtype=object).str.casefold()
    codes = pd.to_numeric(words.replace({"true": "1", "false": "0"}), errors="coerce").to_numpy()
    if np.isnan(codes).mean() > 0.5:
        bad = words.str.match(_BAD) | words.map(cells.is_lost).astype(bool)
        bad = bad.to_numpy(dtype=bool) & ~words.str.match(_GOOD).to_numpy(dtype=bool)
    elif _OPC_GOOD in codes:
        bad = codes < _OPC_GOOD
    elif (codes >= _OPC_UA_UNCERTAIN).any():
        bad = codes >= _OPC_UA_UNCERTAIN
    else:  # 0 is good for some and bad for others, but most readings are good
        bad = codes != codes[np.bincount(text.codes[text.codes >= 0]).argmax()]
    return np.append(bad, False)[text.codes]


def _has_good_words(table: Table, position: int) -> bool:
    column = table.columns[position]
    if pd.api.types.is_numeric_dtype(column):
        return False
    words = cells.present(column.iloc[:1000]).str.casefold()
    return bool(len(words)) and words.str.match("good").mean() > 0.5


def _is_quality(table: Table, position: int) -> bool:
    name = plain(table.names[position])
    column = table.columns[position].iloc[:10_000]
    if not re.search(rf"{_NAMES}|_q$", name) or not column.notna().any():
        return _has_good_words(table, position)
    codes = pd.to_numeric(column, errors="coerce").dropna().astype(float)
    if 2 * len(codes) < column.notna().sum():
        return True
    usual = codes.mode().iloc[0]
    # A numeric 'status' is more often a pump's than a reading's.
    plain_flags = (
        bool(re.search("qual|valid", name)) and usual in (0, 1) and (codes == usual).mean() > 0.7
    )
    return codes.nunique() <= 12 and (usual == _OPC_GOOD or plain_flags)
