"""Dates and times written as text."""

import re
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from diagnostics.arrays import DAY_S, HOUR_S, Floats, runs
from diagnostics.readers.errors import ReadError, quoted
from diagnostics.readers.options import known_zone

ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "SAST": 2, "EEST": 3, "MSK": 3},
    **{"HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "AEST": 10, "ACDT": 10.5, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6},
    **{"CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "ADT": -3, "BRT": -3, "IST": 5.5},
}
_PIECE_ROWS = 200_000
_SHARED_ZONE_NAMES = {"CST": "US Central time", "IST": "India"}
_MONTHS = ("jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun", "jul", "aug", "sep", "oct|okt", "nov", "dec|dez")
_CLOCK = r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?"
_DURATION = r"^(?:(?P<d>\d+)\s*(?:days?,?|d|\.)\s*)?(?P<h>\d+):(?P<m>\d\d):(?P<s>\d\d(?:[.,]\d+)?)$"


def parse_durations(text: pl.Series) -> Floats:
    """`0 days 00:00:00.1`, or a time of day with no date."""
    parts = text.str.extract_groups(_DURATION).struct.unnest()
    days, hours, minutes, seconds = (_number(parts[name]) for name in "dhms")
    total_s = np.nan_to_num(days) * DAY_S + hours * HOUR_S + minutes * 60 + seconds
    known = np.isfinite(total_s)
    total_s[known] += DAY_S * np.cumsum(np.diff(total_s[known], prepend=0) < -20 * HOUR_S)  # past midnight
    return total_s


def parse_dates(
    text: pl.Series, zone: ZoneInfo | None, order: str | None, notes: list[str]
) -> tuple[Floats, str | None]:
    """Unix seconds, and the order of day and month if the file settles it."""
    pieces = [_taken_apart(text.slice(first, _PIECE_ROWS)) for first in range(0, max(len(text), 1), _PIECE_ROWS)]
    of_day_s = np.concatenate([piece[0] for piece in pieces])
    if np.isnan(of_day_s).all():
        return of_day_s, None

    # Few rows differ in their date or zone, so each spelling is worked out once.
    day_text, zone_text = pl.concat([piece[1] for piece in pieces]), pl.concat([piece[2] for piece in pieces])
    spellings = day_text.unique(maintain_order=True).to_list()
    days, order = _days(spellings, order)
    local_s = day_text.replace_strict(spellings, days, return_dtype=pl.Float64).to_numpy() * DAY_S + of_day_s
    del pieces, day_text, of_day_s

    time_s = local_s.copy()
    names = zone_text.unique(maintain_order=True).to_list()
    if len(names) > 50:
        raise ReadError("The times name more than 50 different zones.")
    for name in names:
        rows = (zone_text == name).to_numpy()
        if not name or (zone and name in _SHARED_ZONE_NAMES):
            time_s[rows] = from_local(local_s[rows], zone)
        else:
            time_s[rows] = _from_named_zone(local_s[rows], name, notes)
    return time_s, order


def _taken_apart(text: pl.Series) -> tuple[Floats, pl.Series, pl.Series]:
    """Each row's seconds into its day, and how its day and its zone are spelt."""
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[T _-]?(\d\d)(\d\d)(\d\d)", "${1}-${2}-${3} ${4}:${5}:${6}")
    text = text.str.replace(r"(\d[ T_])(\d\d)[.-](\d\d)[.-](\d\d)$", "${1}${2}:${3}:${4}")
    clock = text.str.extract_groups(
        _CLOCK + r"\s*(?P<zone>[A-Z]{1,4}\b|[A-Z][a-z]+/[\w/]+)?\s*(?P<offset>[+-]\d{1,2}(?::?\d\d)?\b)?"
    ).struct.unnest()
    hours = _number(clock["h"])
    half = clock["half"].str.head(1).str.to_lowercase().fill_null("")
    hours = np.where((half == "").to_numpy(), hours, hours % 12 + 12 * (half == "p").to_numpy())
    minutes, seconds = _number(clock["m"]), np.nan_to_num(_number(clock["s"]))
    of_day_s = np.where(
        (hours <= 24) & (minutes < 60) & (seconds < 61), hours * HOUR_S + minutes * 60 + seconds, np.nan
    )
    day_text = text.str.replace(
        "T?" + _CLOCK + r"\s*(?:[A-Z]{1,4}\b|[A-Z][a-z]+/[\w/]+)?\s*(?:[+-]\d{1,2}(?::?\d\d)?\b)?", " "
    ).fill_null("")
    return of_day_s, day_text, clock["zone"].fill_null("") + clock["offset"].fill_null("")


def from_local(local_s: Floats, zone: ZoneInfo | None) -> Floats:
    """Wall-clock times as Unix seconds. The hour that repeats in autumn is told apart by the rows' order."""
    if zone is None:
        return local_s
    bounded = np.where((local_s > 0) & (local_s < 9e9), local_s, np.nan)
    wall = pl.Series(np.round(bounded * 1000), nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("ms"))
    try:
        early, late = (
            wall.dt.replace_time_zone(zone.key, ambiguous=pick, non_existent="null").dt.epoch("ms").to_numpy() / 1000
            for pick in ("earliest", "latest")
        )
    except pl.exceptions.PolarsError:
        raise ReadError(f"{quoted(zone.key)} is no time zone. Use a name such as Europe/Berlin or UTC.") from None
    for first, stop in runs(late > early):
        back = np.flatnonzero(np.diff(local_s[first:stop]) < -60)
        if len(back):
            early[first + back[0] + 1 : stop] = late[first + back[0] + 1 : stop]
        elif stop < len(early) and (first == 0 or early[stop] - late[stop - 1] < early[first] - early[first - 1]):
            early[first:stop] = late[first:stop]
    return early


def _from_named_zone(local_s: Floats, name: str, notes: list[str]) -> Floats:
    if offset := re.search(
        r"([+-])(\d{1,2}?):?(\d\d)?$" if len(re.sub(r"\D", "", name)) > 2 else r"([+-])(\d+)()$", name
    ):
        return local_s - int(offset[1] + "1") * (int(offset[2]) * HOUR_S + int(offset[3] or 0) * 60)
    if "/" in name:
        return from_local(local_s, known_zone(name))
    if name not in ZONE_HOURS:
        raise ReadError(
            f"The times are in the zone {quoted(name)}, which is not known. Write an offset such as +01:00."
        )
    if name in _SHARED_ZONE_NAMES:
        notes.append(f"Took {name} to mean {_SHARED_ZONE_NAMES[name]}. If it does not, give the option timezone.")
    return local_s - ZONE_HOURS[name] * HOUR_S


def _number(text: pl.Series) -> Floats:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()


def _days(spellings: list[str], order: str | None) -> tuple[Floats, str | None]:
    as_dmy, as_mdy = (np.array([_day(text[:80], day_first) for text in spellings]) for day_first in (True, False))
    if np.array_equal(as_dmy, as_mdy, equal_nan=True):
        return as_dmy, None
    by_order = {"dmy": as_dmy, "mdy": as_mdy}
    valid = {name: int(np.isfinite(days).sum()) for name, days in by_order.items()}
    if order is None or not valid[order]:
        span = {name: np.ptp(days[np.isfinite(days)]) if valid[name] else np.inf for name, days in by_order.items()}
        example = spellings[int(np.argmax(np.isfinite(as_dmy) | np.isfinite(as_mdy)))]
        if valid["dmy"] != valid["mdy"]:
            order = max(valid, key=lambda name: valid[name])
        elif re.search(r"\d\.\s?\d+\.", example):
            order = "dmy"  # nobody writes the month first with dots
        elif min(span.values()) * 5 < max(span.values()):
            order = min(span, key=lambda name: span[name])  # days that follow one another, not months
        else:
            raise ReadError(
                f"In the date {quoted(example.strip())}, day and month cannot be told apart. Give the option map: "
                "date_order=dmy or date_order=mdy."
            )
    return by_order[order], order


def _day(text: str, day_first: bool) -> float:
    """Days since 1970."""
    numbers = re.findall(r"[0-9]+", text)
    named = next(
        (
            index + 1
            for index, name in enumerate(_MONTHS)
            if re.search(rf"\b(?:{name})", text.lower().replace("-", " "))
        ),
        None,
    )
    if named and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        month = str(named)
    elif len(numbers) != 3:
        return np.nan
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if day_first else (numbers[1], numbers[0], numbers[2])
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    try:
        return (
            float(np.datetime64(f"{full_year:04}-{int(month):02}-{int(day):02}", "D").astype(np.int64))
            if full_year < 9999
            else np.nan
        )
    except ValueError:
        return np.nan
