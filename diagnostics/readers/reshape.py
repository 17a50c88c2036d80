"""Other shapes of table made wide: all cells in one field, or one reading a row."""

import itertools

import numpy as np
import polars as pl

from diagnostics.arrays import median
from diagnostics.readers._extremes import is_extreme_voltage
from diagnostics.readers.errors import ReadError, TooLarge, quoted
from diagnostics.readers.headers import parse_header
from diagnostics.readers.roles import time_columns
from diagnostics.readers.table import MAX_COLUMNS, Table, check_size

_NUMBER = r"(?:-?\d+(?:\.\d+)?|null|None|nan)"
_ENTRY = rf"(?:{_NUMBER}?\s*[_,;|]\s*|{_NUMBER} +)"
_LIST = rf"^\s*(?:\d+:)?[\[({{]?\s*{_ENTRY}{{2,}}{_NUMBER}?\s*[\])}}]?\s*$|^\[\s*{_NUMBER}[^\]]*\]$"
_NAME_WORDS = (
    "pid",
    "signal",
    "name",
    "channel",
    "parameter",
    "sensor",
    "metric",
    "key",
    "variable",
    "field",
    "tag",
    "entity",
    "measurement",
    "topic",
)
_VALUE_WORDS = ("value", "val", "reading", "state", "wert")


def widen(table: Table) -> Table:
    table = _spread_lists(table)
    headers = [parse_header(name) for name in table.names]
    clocks = time_columns(table)
    if not clocks or len(table.names) > 16:
        return table
    others = [index for index in range(len(headers)) if index not in clocks]
    value = next(
        (
            index
            for index in others
            if headers[index].stem[-1:] in [(word,) for word in _VALUE_WORDS] and len(headers[index].stem) <= 2
        ),
        None,
    )
    labels = [index for index in others if headers[index].has(*_NAME_WORDS) and index != value]
    if value is not None and labels:
        label = table.text(max(labels, key=lambda index: table.columns[index].n_unique()))
        unit = next((index for index in others if headers[index].has("unit", "units")), None)
        if unit is not None:
            label = label + " [" + table.text(unit).fill_null("") + "]"
        return _pivot(table, clocks, label, {"": value}, [])
    for index in others:
        if (
            headers[index].has("cell", "module")
            and not headers[index].numbers
            and set(headers[index].stem) <= {"cell", "module", "id", "no", "number", "index", "nr", "num", "idx"}
        ):
            ids = table.numbers(index)
            if np.isnan(ids).all() or ((np.nan_to_num(ids) % 1 == 0).all() and np.nanmin(ids) <= 1):
                rest = [other for other in others if other != index]
                own = [
                    other
                    for other in rest
                    if headers[other].has("voltage", "temperature", "balancing")
                    and not headers[other].has("pack", "extreme", "current")
                ]
                label = table.text(index).str.replace(r"\.0$", "").str.extract(r"(\d+)\D*$")
                return _pivot(
                    table,
                    clocks,
                    label,
                    {table.names[other]: other for other in own},
                    [other for other in rest if other not in own],
                )
    return table


def _spread_lists(table: Table) -> Table:
    names, columns = [], []
    for name, column in zip(table.names, table.columns, strict=True):
        lists = _as_lists(name, column)
        if lists is None:
            names.append(name)
            columns.append(column)
            continue
        lengths = lists.list.len().fill_null(0).to_numpy()
        usual = int(np.bincount(np.minimum(lengths[lengths > 0], MAX_COLUMNS + 1), minlength=1).argmax())
        check_size(len(table), len(names) + usual)
        # A list with an entry missing cannot say which cell's it was.
        if odd := int(((lengths != usual) & (lengths > 0)).sum()):
            table.notes.append(
                f"{odd:,} rows of {quoted(name)} do not list the usual {usual} values, and were left out."
            )
        whole = pl.DataFrame({"x": lists}).select(pl.when(pl.col("x").list.len() == usual).then("x")).to_series()
        names += [f"{name} {index + 1}" for index in range(usual)]
        columns += [whole.list.get(index, null_on_oob=True) for index in range(usual)]
    return Table(names, columns, table.notes, table.decimal_comma)


def _as_lists(name: str, column: pl.Series) -> pl.Series | None:
    if isinstance(column.dtype, pl.Array):
        return column.arr.to_list()
    if isinstance(column.dtype, pl.List):
        return column
    if column.dtype != pl.String or not parse_header(name).has("voltage", "cell", "temperature", "balancing"):
        return None
    shown = column.drop_nulls().head(20)
    if not len(shown) or 2 * shown.str.contains(_LIST).sum() <= len(shown):
        return None
    bare = column.str.replace(r"^\s*\d+:", "").str.replace_all(r";\d+:", "_").str.strip_chars(" [](){}_;|")
    return bare.str.replace_all(r"\s*[_,;|]\s*|\s+", ",").str.split(",")


def _pivot(table: Table, clocks: list[int], label: pl.Series, values: dict[str, int], shared: list[int]) -> Table:
    """One row for each sweep over the cells, with the nearest reading of every other signal."""
    labels = label.fill_null("")
    signals = labels.unique(maintain_order=True).to_list()
    if len(signals) > MAX_COLUMNS:
        raise TooLarge(f"The log names {len(signals):,} signals. The limit is {MAX_COLUMNS:,}.")
    code = labels.replace_strict(signals, range(len(signals)), return_dtype=pl.Int64).to_numpy()
    headers = [parse_header(f"{next(iter(values), '')} {signal}") for signal in signals]
    is_voltage = np.array(
        [header.has("voltage", "cell") and not header.has("temperature", "extreme") for header in headers], bool
    )
    numbered = is_voltage & np.array([bool(header.numbers) and not header.has("current") for header in headers], bool)
    stems = [header.stem for header, is_cell in zip(headers, numbered, strict=True) if is_cell]
    commonest = max(set(stems), key=lambda stem: (stems.count(stem), stem), default=None)
    is_cell = numbered & np.array([header.stem == commonest for header in headers], bool) if stems else is_voltage
    if not stems and (sides := np.array([is_extreme_voltage(header) for header in headers], bool)).any():
        is_cell = sides
    if not is_cell.any():
        raise ReadError(f"None of the signals is a cell voltage. They are {quoted(', '.join(signals), 200)}.")

    stamp = table.numbers(clocks[0])
    if np.isnan(stamp).mean() > 0.5:
        text = table.text(clocks[0]).fill_null("")
        parsed = (
            text.str.extract(r"^(\d{4}-\d\d-\d\d.\d\d:\d\d:\d\d\.?\d*)")
            .str.replace("T", " ")
            .str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
        )
        in_order = text.replace_strict(
            text.unique(maintain_order=True), range(text.n_unique()), return_dtype=pl.Float64
        )
        stamp = (parsed.dt.epoch("ms") / 1000 if parsed.null_count() < len(text) / 2 else in_order).to_numpy()
    order = np.argsort(stamp, kind="stable")
    order = order[np.isfinite(stamp[order])]
    cell_rows = order[is_cell[code[order]]]
    if not len(cell_rows):
        raise ReadError("No cell voltage has a time.")
    sweep = _sweeps(code[cell_rows], stamp[cell_rows])
    first_rows = cell_rows[np.flatnonzero(np.diff(sweep, prepend=-1))]
    check_size(len(first_rows), len(signals) * len(values))
    by_signal = np.split(
        order[np.argsort(code[order], kind="stable")], np.cumsum(np.bincount(code[order], minlength=len(signals)))[:-1]
    )
    sweep_of = np.zeros(len(table), np.int64)
    sweep_of[cell_rows] = sweep
    names = [table.names[index] for index in clocks + shared]
    columns = [table.columns[index].gather(first_rows) for index in clocks + shared]
    for prefix, index in values.items():
        for signal, rows, own_sweep in zip(signals, by_signal, is_cell, strict=True):
            column = np.full(len(first_rows), np.nan)
            if own_sweep:
                column[sweep_of[rows]] = table.numbers(index)[rows]
            elif len(rows):
                nearest = np.rint(np.interp(stamp[first_rows], stamp[rows], np.arange(len(rows)))).astype(int)
                reach = 3 * np.nan_to_num(median(np.diff(stamp[rows]))) + np.nan_to_num(
                    median(np.diff(stamp[first_rows]))
                )
                column = np.where(
                    np.abs(stamp[rows][nearest] - stamp[first_rows]) <= reach,
                    table.numbers(index)[rows][nearest],
                    np.nan,
                )
            names.append(f"{signal} {prefix}".strip())
            columns.append(pl.Series(column))
    return Table(names, columns, table.notes, table.decimal_comma)


def _sweeps(cells: np.ndarray, stamp: np.ndarray) -> np.ndarray:
    """A new sweep begins when a cell comes round again. Readings with one stamp stay together."""
    sweep, number = np.zeros(len(cells), np.int64), 0
    seen: set[int] = set()
    bounds = np.append(np.flatnonzero(np.diff(stamp, prepend=-np.inf)), len(cells)).tolist()
    for first, stop in itertools.pairwise(bounds):
        together = set(cells[first:stop].tolist())
        if not seen.isdisjoint(together):
            number, seen = number + 1, set()
        seen |= together
        sweep[first:stop] = number
    return sweep
