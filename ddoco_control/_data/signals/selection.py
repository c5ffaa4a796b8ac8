"""Which columns of a long file must be read, judged from its first rows."""

from ..historian.quality import quality_columns
from ..historian.tags import own_clocks, tag_column, value_column
from ..tables.table import Request, Table
from ..time.column import rising_columns, time_columns


def needed_columns(table: Table, request: Request) -> set[int]:
    if (tags := tag_column(table, request)) is not None:
        times = time_columns(table, request, {tags})
        chosen = [value_column(table, {tags, *times})]
        return {tags, *chosen, *times[:3], *quality_columns(table, chosen)}
    chosen = [at for group in request.groups for at, _ in table.find(group)]
    times = time_columns(table, request, set(chosen))
    own = own_clocks(table, chosen, times) or []
    if not times and request.time is not False:
        times = rising_columns(table, set(chosen))
    return {*chosen, *own, *times[:3], *quality_columns(table, chosen or [0])}
