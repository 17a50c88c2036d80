"""Files that hold different signals of the same hours, such as one for each cell, or the current apart."""

import numpy as np

from diagnostics.readers.clocks.times import read_times
from diagnostics.readers.columns.clock import find_clocks
from diagnostics.readers.errors import ReadError
from diagnostics.readers.options import ReadOptions
from diagnostics.readers.shapes.signals import Signal, as_table
from diagnostics.readers.tables.table import Table


def side_by_side(tables: list[tuple[str, Table]], options: ReadOptions) -> Table | None:
    """One table, if their times overlap and no name of a signal is in two of them."""
    signals: list[Signal] = []
    spans, notes = [], []
    try:
        clocks = [find_clocks(table) for _, table in tables]
        names = _signal_names(tables, clocks)
        if len(set(names)) < len(names):
            return None
        for (filename, table), own in zip(tables, clocks, strict=True):
            table = Table(table.names, table.columns, list(table.notes), table.decimal_comma)
            clock = read_times(table, own, filename, options, options.map)
            time_s = np.where(clock.wrong, np.nan, clock.time_s)
            if not clock.dated or np.isnan(time_s).all():
                return None
            spans.append((np.nanmin(time_s), np.nanmax(time_s)))
            signals += [
                Signal(name, time_s, table.numbers(index)) for index, name in enumerate(table.names) if index not in own
            ]
            notes += table.notes
    except ReadError:
        return None  # reading each alone names the cause, and the file
    if not signals or max(first for first, _ in spans) > min(last for _, last in spans):
        return None
    return as_table(
        signals, [*notes, f"The {len(tables)} files hold different signals, and were joined by their times."]
    )


def _signal_names(tables: list[tuple[str, Table]], clocks: list[list[int]]) -> list[str]:
    return [
        name
        for (_, table), own in zip(tables, clocks, strict=True)
        for index, name in enumerate(table.names)
        if index not in own
    ]
