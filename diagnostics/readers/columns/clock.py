"""Which columns could be the clock."""

import numpy as np

from diagnostics.arrays import Floats, median
from diagnostics.readers.columns.names import seen
from diagnostics.readers.errors import ReadError, quoted
from diagnostics.readers.tables.headers import parse_header
from diagnostics.readers.tables.table import Table

EARLIEST_S = 1_009_843_200.0  # 2002: unset clocks start in 1970, 1980, 2000 or 2001
LATEST_S = 4_102_444_800.0  # 2100
_SHOWN_ROWS = 400


def named_clocks(table: Table) -> list[int]:
    headers = [parse_header(name) for name in table.names]
    found = [
        index
        for index, header in enumerate(headers)
        if (
            header.has("time", "date", "epoch", "unix", "elapsed", "millis")
            or (
                header.stem[:1] == ("t",)
                and not header.numbers
                and header.unit in (None, "s", "ms")
                and len(header.stem) <= 2
                and not header.has("max")
            )
        )
        and not header.has("step", "remaining", "zone", "since", "cycle", "dv", "relax", "timer", "lifetime")
    ]
    if found:
        return found
    return [index for index in range(min(len(headers), 3)) if _is_written_as_times(table, index)][:1]


def find_clocks(table: Table) -> list[int]:
    """The columns that are named as clocks. If none of them has dates, also one with dates under another name."""
    named = named_clocks(table)
    if any(_is_written_as_times(table, index) or _is_epoch(_first(table, index)) for index in named):
        if not any(table.names):  # a date may have its time beside it
            return [index for index in range(min(len(table.names), 3)) if _is_written_as_times(table, index, True)]
        return named
    counting = [index for index in named if _could_count_time(_first(table, index))]
    first = [0] if table.names and not any(table.names) and _ticks(_first(table, 0)) else []
    if found := _dated(table) + counting or first:
        return found
    cause = f"Column {quoted(table.names[named[0]])} does not run as a clock does. " if named else ""
    raise ReadError(f"{cause}No column holds the time. {seen(table)} Name it with the option map: time=NAME.")


def _dated(table: Table) -> list[int]:
    """The first column that holds dates, whatever its name."""
    columns = range(min(len(table.names), 1200))
    dated = [index for index in columns if _is_written_as_times(table, index)][:1]
    return dated or [index for index in columns if _is_epoch(values := _first(table, index)) and _ticks(values)][:1]


def _first(table: Table, index: int) -> Floats:
    values = table._numbers_at(index, np.arange(min(len(table), _SHOWN_ROWS)))
    return values[np.isfinite(values)]


def _is_written_as_times(table: Table, index: int, or_days: bool = False) -> bool:
    column = table.columns[index]
    if column.dtype.is_temporal() or column.dtype.is_numeric():
        return column.dtype.is_temporal()
    pattern = r"\d:\d\d:\d\d|\d\d[ T]\d\d?:\d\d" + r"|\d[-/.]\d+[-/.]\d" * or_days
    return bool(Table([""], [column.head(5)]).text(0).str.contains(pattern).any())


def _is_epoch(values: Floats) -> bool:
    level = float(median(values))
    return any(EARLIEST_S < level / per_second < LATEST_S for per_second in (1, 1e3, 1e6, 1e9))


def _ticks(values: Floats) -> bool:
    """A clock runs one way, in steps that are mostly alike. A meter's follow the load."""
    steps = np.diff(values)
    usual = float(median(steps[steps != 0]))
    return bool(np.sum(np.abs(steps - usual) <= 0.25 * abs(usual)) > 0.5 * np.count_nonzero(steps))


def _could_count_time(values: Floats) -> bool:
    steps = np.sign(np.diff(values))
    is_shuffled = len(np.unique(values)) == len(values) and len(values) < _SHOWN_ROWS and _ticks(np.sort(values))
    is_distinct = len(np.unique(values)) == len(values) == _SHOWN_ROWS and not np.any(values * 100 % 1 > 1e-6)
    return len(values) < 20 or abs(steps.sum()) >= 0.5 * np.count_nonzero(steps) or is_shuffled or is_distinct
