"""Blocks of columns that stand side by side in one table, each with a clock of its own.

Test rigs write such sheets: the voltage from one recorder, and beside it the thermocouples from a slower one.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from diagnostics.arrays import Floats, Mask, median
from diagnostics.readers.clocks.times import Clock, read_times
from diagnostics.readers.columns.clock import named_clocks
from diagnostics.readers.errors import ReadError, quoted
from diagnostics.readers.options import ReadOptions
from diagnostics.readers.shapes.signals import nearest
from diagnostics.readers.tables.headers import parse_header
from diagnostics.readers.tables.table import Table


def on_one_clock(table: Table, options: ReadOptions) -> Table:
    """The table with each reading in the row of its time. Its columns keep their names and places."""
    blocks = _blocks(table)
    if len(blocks) < 2 or not (clocks := _clocks(table, blocks, options)):
        return table
    is_dated = all(clock.dated for clock in clocks)
    times_s = [clock.time_s for clock in clocks]
    if not is_dated and any(clock.dated for clock in clocks):  # All clocks are then taken to have started together.
        times_s = [time_s - np.nanmin(time_s) for time_s in times_s]
    rows_s = _rows_s(times_s)
    stamps = pl.Series(np.rint(1000 * rows_s).astype(np.int64))
    stamps = stamps.cast(pl.Datetime("ms", "UTC") if is_dated else pl.Duration("ms"))
    named, columns = named_clocks(table), []
    for block, time_s in zip(blocks, times_s, strict=True):
        columns += [
            stamps if index in named else pl.Series(nearest(time_s, table.numbers(index), rows_s)) for index in block
        ]
    titles = ", ".join(table._title(clock.column) for clock in clocks)
    note = f"The columns run on {len(blocks)} clocks, {quoted(titles, 100)}. They were joined by their times."
    return Table(table.names, columns, [*table.notes, note])


def _blocks(table: Table) -> list[range]:
    """The columns of each clock: from it to the next clock that is not the same."""
    named = named_clocks(table)
    later = [clock for before, clock in pairwise(named) if clock > before + 1]  # a date may have its time beside it
    starts = [0]
    for clock, stop in pairwise([*later, len(table.names)]):
        readings = [index for index in range(clock + 1, stop) if index not in named]
        if _is_another_clock(table, starts[-1] or named[0], clock, readings):
            starts.append(clock)
    return [range(start, stop) for start, stop in pairwise([*starts, len(table.names)])]


def _filled(table: Table, index: int) -> Mask:
    if table.columns[index].dtype.is_numeric():
        return np.isfinite(table.numbers(index))
    return (table.text(index).str.len_bytes().fill_null(0) > 0).to_numpy()


def _is_another_clock(table: Table, earlier: int, clock: int, readings: list[int]) -> bool:
    """Its readings end in the row where it does, and the earlier clock does not. Or it has that clock's very name."""
    filled = _filled(table, clock)
    rows = int(filled.sum())
    if rows < 3 or not filled[:rows].all():
        return False
    own = [mask for index in readings if (mask := _filled(table, index)).any()]
    if not own or any(mask[rows:].any() for mask in own):
        return False
    if abs(rows - _filled(table, earlier).sum()) > 1:  # a file's last line may be cut off
        return True
    words, other_words = (
        parse_header(table.names[index]).words - {"s", "sec", "second", "seconds"} for index in (earlier, clock)
    )
    time_s, other_s = table.numbers(earlier), table.numbers(clock)
    return words == other_words and bool(abs(median(time_s - other_s)) > 3 * median(np.abs(np.diff(time_s))))


def _clocks(table: Table, blocks: list[range], options: ReadOptions) -> list[Clock]:
    """Each block's, or none if one of them does not run forwards as a clock does."""
    named, quiet = named_clocks(table), Table(table.names, table.columns, decimal_comma=table.decimal_comma)
    own_columns = [[index for index in named if index in block] for block in blocks]
    try:
        clocks = [read_times(quiet, own, "", replace(options, start=None), options.map) for own in own_columns]
    except ReadError:
        return []  # reading the table as it stands names the cause, if it matters
    steps_s = (np.diff(clock.time_s[np.isfinite(clock.time_s)]) for clock in clocks)
    return clocks if all(len(each) and np.mean(each > 0) > 0.9 for each in steps_s) else []


def _rows_s(times_s: list[Floats]) -> Floats:
    """The times of the clock with the most rows, and the others' where they go on beyond it."""
    known = sorted((time_s[np.isfinite(time_s)] for time_s in times_s), key=len, reverse=True)
    rows_s = known[0]
    for time_s in known[1:]:
        rows_s = np.append(rows_s, time_s[(time_s < rows_s.min()) | (time_s > rows_s.max())])
    return np.unique(rows_s)
