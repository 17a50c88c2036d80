"""Signals that each have their own times, put into rows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from diagnostics.arrays import Floats, Ints, Mask, median
from diagnostics.readers.columns.extremes import is_extreme_voltage
from diagnostics.readers.errors import ReadError
from diagnostics.readers.tables.headers import parse_header
from diagnostics.readers.tables.table import Table, check_size


class Signal(NamedTuple):
    name: str
    time_s: Floats
    values: Floats


def as_table(signals: Sequence[Signal], notes: list[str]) -> Table:
    time_s, _, columns = in_rows(signals)
    return Table(
        ["time [s]", *(signal.name for signal in signals)], [pl.Series(each) for each in (time_s, *columns)], notes
    )


def in_rows(signals: Sequence[Signal]) -> tuple[Floats, Ints, list[Floats]]:
    """A row for each sweep over the cells, with the nearest reading of every other signal.

    Gives each row's time, which of all the signals' readings began it, and the columns.
    """
    is_cell = _cells(signals)
    owner = np.repeat(np.arange(len(signals), dtype=np.int32), [len(signal.time_s) for signal in signals])
    stamp = np.concatenate([signal.time_s for signal in signals])
    readings = np.flatnonzero(is_cell[owner] & np.isfinite(stamp))
    if not len(readings):
        raise ReadError("No cell voltage has a time.")
    readings = readings[np.argsort(stamp[readings], kind="stable")]
    sweep = _sweeps(owner[readings], stamp[readings])
    firsts = readings[np.flatnonzero(np.diff(sweep, prepend=-1))]
    check_size(len(firsts), len(signals))
    row_of, time_s, columns, at = np.full(len(stamp), -1), stamp[firsts], [], 0
    row_of[readings] = sweep
    for signal, own_sweep in zip(signals, is_cell, strict=True):
        rows, at = row_of[at : at + len(signal.values)], at + len(signal.values)
        column = np.full(len(time_s), np.nan) if own_sweep else nearest(signal.time_s, signal.values, time_s)
        column[rows[rows >= 0]] = signal.values[rows >= 0]
        columns.append(column)
    return time_s, firsts, columns


def nearest(own_s: Floats, values: Floats, wanted_s: Floats) -> Floats:
    """Blank where the signal was silent for longer than it usually is."""
    order = np.argsort(own_s, kind="stable")[: np.isfinite(own_s).sum()]
    if not len(order):
        return np.full(len(wanted_s), np.nan)
    own_s = own_s[order]
    places = np.rint(np.interp(np.nan_to_num(wanted_s), own_s, np.arange(len(own_s)))).astype(int)
    reach_s = 3 * np.nan_to_num(median(np.diff(own_s))) + np.nan_to_num(median(np.abs(np.diff(wanted_s))))
    return np.where(np.abs(own_s[places] - wanted_s) <= reach_s, values[order][places], np.nan)


def _cells(signals: Sequence[Signal]) -> Mask:
    """The signals that set the rows' pace. Which of them truly are cells is settled with the other roles."""
    headers = [parse_header(signal.name) for signal in signals]
    levels = np.array([median(np.abs(signal.values[:200])) for signal in signals])
    as_a_cell = ((levels > 1.5) & (levels < 5)) | ((levels > 1500) & (levels < 5000))
    is_voltage = np.array([each.has("voltage", "cell") and not each.has("temperature", "extreme") for each in headers])
    numbered = is_voltage & np.array([bool(each.numbers) and not each.has("current") for each in headers])
    stems = [header.stem for header, is_cell in zip(headers, numbered, strict=True) if is_cell]
    commonest = max(set(stems), key=lambda stem: (stems.count(stem), stem), default=None)
    choices = (
        numbered & np.array([header.stem == commonest for header in headers]),
        np.array([is_extreme_voltage(header) for header in headers]),
        as_a_cell & (is_voltage | (as_a_cell.sum() >= 3)),
        is_voltage,
        np.arange(len(signals)) == np.argmax([len(signal.values) for signal in signals]),
    )
    return next(choice for choice in choices if choice.any())


def _sweeps(cells: Ints, stamp: Floats) -> Ints:
    """A new sweep begins when a cell comes round again. Readings with one stamp stay together."""
    sweep, number = np.zeros(len(cells), np.int64), 0
    seen: set[int] = set()
    for first, stop in itertools.pairwise(np.append(np.flatnonzero(np.diff(stamp, prepend=-np.inf)), len(cells))):
        together = set(cells[first:stop].tolist())
        if not seen.isdisjoint(together):
            number, seen = number + 1, set()
        seen |= together
        sweep[first:stop] = number
    return sweep
