"""Each row's time in Unix seconds, from the best of the columns that could hold it."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import polars as pl

from diagnostics.arrays import DAY_S, HOUR_S, Floats, Mask, median
from diagnostics.readers.clocks import odd_clocks
from diagnostics.readers.clocks.dates import from_local, parse_dates, parse_durations
from diagnostics.readers.columns.clock import EARLIEST_S, LATEST_S
from diagnostics.readers.errors import ReadError, quoted
from diagnostics.readers.options import ReadOptions
from diagnostics.readers.tables.headers import parse_header
from diagnostics.readers.tables.table import Table

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": HOUR_S}
_SERIAL_OF_1970 = 25569
STAMP_IN_NAME = re.compile(r"(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[ _T-](\d\d)[-_.:]?(\d\d)[-_.:]?(\d\d)")


@dataclass(frozen=True)
class Clock:
    time_s: Floats
    dated: bool
    column: int
    date_order: str | None = None
    zoned: bool = False  # needs no time zone
    wrong: Mask | np.bool_ = np.False_  # rows whose clock cannot be right


def read_times(
    table: Table, candidates: list[int], filename: str, options: ReadOptions, chosen: dict[str, str]
) -> Clock:
    clocks, failures = [], []
    for column in candidates[:6]:
        try:
            clocks.append(_read_column(table, column, candidates, options, chosen))
        except ReadError as error:
            failures.append(error)
    dated = [clock for clock in clocks if clock.dated]
    elapsed = next((clock for clock in clocks if not clock.dated), None)
    if not dated and (failures and (elapsed is None or "date_order" in str(failures[0]))):
        raise failures[0]
    if dated:
        return _dated_clock(table, dated, elapsed, options)
    assert elapsed is not None
    elapsed = replace(elapsed, time_s=odd_clocks.finer(table, elapsed.column, elapsed.time_s))
    return _anchored(elapsed, filename, options, table)


def _dated_clock(table: Table, dated: list[Clock], elapsed: Clock | None, options: ReadOptions) -> Clock:
    clock = max(dated, key=lambda candidate: candidate.zoned)
    if options.start:
        table.notes.append("The log has dates of its own, so the option start was not used.")
    if not clock.zoned and options.zone() is None:
        clock = replace(clock, time_s=odd_clocks.past_the_clock_change(clock.time_s, table.notes))
    clock = _refined(clock, elapsed)
    return _plausible(replace(clock, time_s=odd_clocks.finer(table, clock.column, clock.time_s)), table.notes)


def _read_column(
    table: Table, column: int, candidates: list[int], options: ReadOptions, chosen: dict[str, str]
) -> Clock:
    series = table.columns[column]
    time_s: Floats
    if isinstance(series.dtype, pl.Duration):
        return Clock(series.dt.total_microseconds().to_numpy() / 1e6, False, column)
    if isinstance(series.dtype, pl.Datetime):
        time_s, zoned = series.dt.epoch("ms").to_numpy() / 1000, series.dtype.time_zone is not None
        return Clock(time_s if zoned else from_local(time_s, options.zone()), True, column, zoned=zoned)
    text = table.text(column) if not series.dtype.is_numeric() else None
    shown = text.filter(text.str.len_bytes() > 0).head(50) if text is not None else pl.Series([], dtype=pl.String)
    if text is None or not _looks_like_dates(shown):
        if np.isfinite(values := table.numbers(column)).any():
            return _from_numbers(values, table, column, options, chosen.get("time_unit"))
    elif 2 * shown.str.contains(r"^(1899-12-3|1900-)").sum() > len(shown):
        return Clock(_spreadsheet_durations(text), False, column)
    else:
        if _has_only_dates(shown):
            text = _with_the_time_beside(text, table, [other for other in candidates if other != column])
        if 2 * np.isfinite(parse_durations(shown)).sum() > len(shown):
            return Clock(parse_durations(text), False, column)
        time_s, order = parse_dates(text, options.zone(), chosen.get("date_order"), table.notes)
        if np.isfinite(time_s).any():
            return Clock(time_s, bool(np.any(time_s > EARLIEST_S)), column, order)
    raise _no_times(table.names[column], shown)


def _no_times(name: str, shown: pl.Series) -> ReadError:
    example = f", such as {quoted(shown[0])}," if len(shown) else ""
    return ReadError(f"The values in column {quoted(name)}{example} are no times. Use Unix seconds or ISO 8601.")


def _spreadsheet_durations(text: pl.Series) -> Floats:
    """A cell shown as `[h]:mm:ss` is a date early in 1900, a year to which spreadsheets give a 29 February."""
    moments = text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="ms", strict=False)
    since_s = moments.dt.epoch("ms").to_numpy() / 1000 + (_SERIAL_OF_1970 - 1) * DAY_S
    since_s = np.where(since_s < 0, since_s + DAY_S, since_s + DAY_S * (since_s >= 60 * DAY_S))
    twice = np.flatnonzero(since_s // DAY_S == 59)  # the day that never was is given as the one before it
    since_s[twice] += DAY_S * (np.cumsum(np.diff(since_s[twice], prepend=0) < 0) > 0)
    known = np.isfinite(since_s)
    since_s[known] += DAY_S * np.cumsum(np.diff(since_s[known], prepend=0) < -20 * HOUR_S)  # a time of day
    return since_s


def _from_numbers(values: Floats, table: Table, column: int, options: ReadOptions, unit: str | None) -> Clock:
    known = values[np.isfinite(values)]
    level = float(np.quantile(known, 0.75))
    if 2.0e13 < level < 2.1e13 and unit is None:  # 20260302080000
        text = (
            pl.Series(np.where(np.abs(values) < 1e15, values, np.nan), nan_to_null=True).cast(pl.Int64).cast(pl.String)
        )
        return Clock(parse_dates(text, options.zone(), None, table.notes)[0], True, column)
    if unit is None:
        unit = next((name for name in ("s", "ms", "us", "ns") if EARLIEST_S < level * _SECONDS[name] < LATEST_S), None)
    unit = unit or parse_header(table.names[column]).unit
    if unit not in (*_SECONDS, "serial"):
        step = median(np.abs(np.diff(known)))
        unit = "serial" if 37000 < level < 73000 and step < 0.008 and np.any(known * 1000 % 1 > 1e-3) else "s"
    if unit == "serial":
        time_s = (values - _SERIAL_OF_1970) * DAY_S
        # A spreadsheet keeps few decimals, which leaves whole seconds a little off.
        whole = np.nanmedian(np.abs(time_s - np.round(time_s))) < 0.05 or median(np.diff(time_s)) > 3
        return Clock(from_local(np.round(time_s) if whole else time_s, options.zone()), True, column)
    time_s = values / round(1 / _SECONDS[unit]) if _SECONDS[unit] < 1 else values * _SECONDS[unit]
    return Clock(time_s, level * _SECONDS[unit] > EARLIEST_S, column, zoned=True)


def _refined(clock: Clock, elapsed: Clock | None) -> Clock:
    """Cyclers write the date in whole seconds, and the time since the start more finely."""
    if elapsed is None or np.any(clock.time_s % 1 > 0) or not np.any(elapsed.time_s % 1 > 0):
        return clock
    start_s = clock.time_s - elapsed.time_s
    if not np.isfinite(start_s).all() or np.ptp(start_s) > 3:
        return clock
    return Clock(elapsed.time_s + start_s[0], True, clock.column, clock.date_order)


def _plausible(clock: Clock, notes: list[str]) -> Clock:
    time_s = clock.time_s
    wrong = (time_s < EARLIEST_S) | (time_s > LATEST_S)
    ordered = np.sort(time_s[np.isfinite(time_s) & ~wrong])
    # A few stamps a year or more away from all the rest are a clock's slip, not a second log.
    for island in np.split(ordered, np.flatnonzero(np.diff(ordered) > 360 * DAY_S) + 1):
        if 0 < len(island) < min(0.1 * len(ordered), max(30, 0.005 * len(ordered))):
            wrong |= (time_s >= island[0]) & (time_s <= island[-1])
    if wrong.any():
        notes.append(
            f"Left out {int(wrong.sum()):,} rows whose clock was unset or years off, first in data row "
            f"{int(np.argmax(wrong)) + 1}."
        )
    return replace(clock, wrong=wrong)


def _anchored(clock: Clock, filename: str, options: ReadOptions, table: Table) -> Clock:
    time_s = np.where((clock.time_s > -DAY_S) & (clock.time_s < EARLIEST_S), clock.time_s, np.nan)
    known = time_s[np.isfinite(time_s)]
    if not len(known):
        raise ReadError(f"Column {quoted(table.names[clock.column])} holds no possible times.")
    repeats = len(known) - len(np.unique(known))
    if (
        repeats > 0.2 * len(known)
        and np.any(np.diff(known) < 0)
        and np.sum(known == known.min()) > 1
        and np.sum(np.diff(known) == 0) < repeats / 2
    ):
        row = int(np.argmax(np.diff(known) < 0)) + 2
        raise ReadError(
            f"The time since the start begins again in data row {row}. Split the file there, or choose another column "
            "with the option map: time=NAME."
        )
    if (start_s := options.start_s()) is not None:
        return _plausible(Clock(time_s - known.min() + start_s, True, clock.column), table.notes)
    if stamp := STAMP_IN_NAME.search(filename):
        try:
            named_s = datetime(*map(int, stamp.groups()), tzinfo=UTC).timestamp()  # type: ignore[misc,arg-type]
        except ValueError:
            return Clock(time_s, False, clock.column)
        since_midnight = abs(known[0] - named_s % DAY_S) < 600
        table.notes.append("The log has no dates, so its start was taken from the file's name.")
        local_s = time_s + (named_s - named_s % DAY_S if since_midnight else named_s - known.min())
        return Clock(from_local(local_s, options.zone()), True, clock.column)
    return Clock(time_s, False, clock.column)


def _with_the_time_beside(dates: pl.Series, table: Table, others: list[int]) -> pl.Series:
    beside = (table.text(other).str.replace(r"^1899-12-3\d ", "") for other in others)
    times = next((each for each in beside if each.head(50).str.contains(r"^\d{1,2}:\d\d").any()), None)
    return dates if times is None else dates.str.strip_suffix(" 00:00:00") + " " + times


def _looks_like_dates(shown: pl.Series) -> bool:
    return 2 * shown.str.contains(r"\d[:/-]\d|\dT\d|\d\.\d+\.\d{4}|\d\d-[A-Za-z]").sum() > len(shown)


def _has_only_dates(shown: pl.Series) -> bool:
    """Whether the time of day is missing, and so may stand in another column."""
    return not shown.str.contains(r"\d:\d|\d[ T_]\d\d").any() or shown.str.ends_with(" 00:00:00").all()
