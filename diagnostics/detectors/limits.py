"""Voltage collapse, heat, and readings outside the safe range. Needs anything at all.

It sees only trusted readings, and wants each to last, so that one bad sample raises nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diagnostics import wording
from diagnostics.arrays import HOUR_S, Floats, Mask, highest, hold, lowest, median, runs
from diagnostics.interface import Detector, History, Judgement, Record, Sign, as_rows, stored_rows
from diagnostics.segments import Segment
from diagnostics.spec import SAFE_RANGE_V, PackSpec


@dataclass(frozen=True)
class Settings:
    collapse_v: float = 0.6  # against the other cells, within `window_s`; a weak cell's knee is slower
    window_s: float = 60.0
    confirming_rise_c: float = 10.0
    fast_rise_c: float = 15.0  # within `window_s`; hard driving warms a pack by a degree or two a minute
    fast_from_c: float = 45.0  # a heater can warm a probe quickly, but not this far
    lasting_samples: int = 3
    lasting_s: float = 30.0  # for voltages: a pulse may cross the limit


SETTINGS = Settings()
COLLAPSE, RUNAWAY, FAST, HOT, OVER, UNDER = range(6)


class _Event(NamedTuple):
    type: int
    column: int  # its cell or probe, from 1; 0 for the lowest or the highest, where the log does not number it
    began_s: float
    confirmed_s: float
    last_s: float
    extreme: float  # in volts or degrees


def measure(segment: Segment, spec: PackSpec) -> Record | None:
    voltage_v, temperature_c = _voltages(segment), segment.heat_c
    in_series = spec.cells_per_voltage(float(median(voltage_v[:, 1] if segment.is_extremes else segment.median_v)))
    low_v, high_v = (in_series * limit for limit in SAFE_RANGE_V[spec.chemistry])
    hottest_c = highest(temperature_c.ravel())
    warmed = hottest_c - lowest(temperature_c.ravel()) >= min(SETTINGS.confirming_rise_c, SETTINGS.fast_rise_c)
    outside = lowest(voltage_v.ravel()) < low_v or highest(voltage_v.ravel()) > high_v
    events = []
    if outside or warmed or hottest_c > spec.thresholds.hot_c:  # as hardly ever
        events = [
            *_lasting(segment, OVER, voltage_v > high_v, voltage_v, SETTINGS.lasting_s),
            *_lasting(segment, UNDER, voltage_v < low_v, voltage_v, SETTINGS.lasting_s),
            *_lasting(segment, HOT, temperature_c > spec.thresholds.hot_c, temperature_c),
            *_lasting(segment, RUNAWAY, temperature_c > spec.thresholds.runaway_c, temperature_c),
            *_fast_rises(segment),
            *_collapses(segment, spec),
        ]
    return {"events": as_rows([_numbered(event, segment) for event in events], _Event), "hottest_c": hottest_c}


def _voltages(segment: Segment) -> Floats:
    log = segment.log
    return np.column_stack([log.v_min, log.v_max]) if segment.is_extremes else log.voltage_v


def _numbered(event: _Event, segment: Segment) -> _Event:
    """An event in the extremes, given to the cell that was that extreme."""
    if event.type in (RUNAWAY, FAST, HOT):
        return event._replace(column=0) if segment.is_extreme_heat else event
    if not segment.is_extremes:
        return event
    during = segment.log.between(event.began_s, event.confirmed_s)
    numbers = during.v_min_cell if event.column == 1 else during.v_max_cell
    numbers = numbers[np.isfinite(numbers)].astype(int)
    return event._replace(column=int(np.bincount(numbers, minlength=1).argmax()))


def _lasting(segment: Segment, type_: int, outside: Mask, values: Floats, least_s: float = 0.0) -> Iterator[_Event]:
    """For each column, from its first long enough run outside the limit to the end of its last."""
    time_s, edge = segment.log.time_s, lowest if type_ == UNDER else highest
    for column in np.flatnonzero(outside[segment.first :].any(axis=0)).tolist():
        long = [
            (first, stop)
            for first, stop in runs(outside[:, column])
            if stop - first >= SETTINGS.lasting_samples and time_s[stop - 1] - time_s[first] >= least_s
        ]
        if long and (last := long[-1][1] - 1) >= segment.first:
            first = long[0][0]
            confirmed = max(first + SETTINGS.lasting_samples - 1, int(np.searchsorted(time_s, time_s[first] + least_s)))
            extreme = float(edge(values[outside[:, column], column]))
            yield _Event(type_, column + 1, time_s[first], time_s[confirmed], time_s[last], extreme)


def _windows(time_s: Floats) -> tuple[np.ndarray, Mask]:
    """For each sample the row of a window earlier, and whether the logger stayed awake since."""
    earlier = np.maximum(np.minimum(np.searchsorted(time_s, time_s - SETTINGS.window_s), np.arange(len(time_s)) - 1), 0)
    return earlier, time_s - time_s[earlier] <= 2 * SETTINGS.window_s


def _fast_rises(segment: Segment) -> Iterator[_Event]:
    time_s, temperature_c = segment.log.time_s, segment.heat_c
    (earlier, in_one_go), held_c = _windows(time_s), hold(temperature_c)
    rise_c = held_c - held_c[earlier]
    fast = (rise_c >= SETTINGS.fast_rise_c) & (temperature_c >= SETTINGS.fast_from_c) & in_one_go[:, None]
    for probe in np.flatnonzero(fast[segment.first :].any(axis=0)).tolist():
        # A probe that leaps once and stands still has changed its contact. Heat keeps coming.
        rows = np.flatnonzero(fast[:, probe])
        for row in rows[:200]:
            if highest(np.diff(held_c[earlier[row] : row + 1, probe])) < 0.8 * rise_c[row, probe]:
                hottest_c = float(highest(temperature_c[:, probe]))
                yield _Event(FAST, probe + 1, time_s[earlier[row]], time_s[row], time_s[rows[-1]], hottest_c)
                break


def _collapses(segment: Segment, spec: PackSpec) -> Iterator[_Event]:
    """A voltage that falls at once and stays down, with heat to confirm it."""
    time_s, voltage_v, temperature_c = segment.log.time_s, _voltages(segment), segment.heat_c
    (earlier, in_one_go), held_c = _windows(time_s), hold(temperature_c)
    if segment.is_extremes:
        against_v = hold(voltage_v[:, :1]) - np.nan_to_num(hold(voltage_v[:, 1:]), nan=float(median(voltage_v[:, 0])))
    else:
        against_v = hold(segment.deviation_v if segment.log.cell_count >= 3 else voltage_v)
    fell = against_v[earlier] - against_v > SETTINGS.collapse_v
    for cell in np.flatnonzero(fell.any(axis=0)).tolist():
        first = int(np.argmax(fell[:, cell]))
        down = (time_s >= time_s[first]) & (against_v[:, cell] < against_v[earlier[first], cell] - SETTINGS.collapse_v)
        near = slice(earlier[first], int(np.searchsorted(time_s, time_s[first] + 5 * SETTINGS.window_s)) + 1)
        heated = (temperature_c[near] - held_c[near.start] >= SETTINGS.confirming_rise_c).any(axis=1)
        heated &= down[near] & (in_one_go[first] | (highest(temperature_c[near]) > spec.thresholds.hot_c))
        if heated.any() and (confirmed := near.start + int(np.argmax(heated))) >= segment.first:
            fell_to_v = float(lowest(voltage_v[down, cell][:3]))
            yield _Event(COLLAPSE, cell + 1, time_s[first], time_s[confirmed], time_s[down][-1], fell_to_v)


def judge(history: History, spec: PackSpec) -> Judgement:
    events = sorted(stored_rows(history, "events", _Event), key=lambda event: event.began_s)
    signs = []
    if thermal := [event for event in events if event.type in (COLLAPSE, RUNAWAY, FAST)]:
        signs.append(_thermal_event(thermal, history, spec))
    for type_ in (UNDER, OVER):
        signs += _voltage_limits([event for event in events if event.type == type_], spec)
    if hot := [event for event in events if event.type == HOT]:
        probes = _named("probe", [event.column for event in hot], "hottest")
        words = f"{probes} read over {spec.thresholds.hot_c:g} C, up to {max(event.extreme for event in hot):.0f} C"
        signs.append(_limit([], hot, words))
    return Judgement(signs, flagged=sorted({cell for sign in signs for cell in (sign.cells or [sign.cell]) if cell}))


def _voltage_limits(events: list[_Event], spec: PackSpec) -> Iterator[Sign]:
    cells = sorted({event.column for event in events})
    # When the whole pack is over-charged or run flat, that is one finding.
    for group in [cells] if len(cells) > 3 else [[cell] for cell in cells]:
        own = [event for event in events if event.column in group]
        way, edge = ("down", min) if own[0].type == UNDER else ("up", max)
        is_string = spec.layout == "parallel"  # its one voltage is no cell's alone
        who = "The string" if is_string else _named(spec.element, group, "lowest" if way == "down" else "highest")
        words = f"{who} stayed outside the safe voltage range, {way} to {edge(event.extreme for event in own):.2f} V"
        yield _limit([] if is_string else list(filter(None, group)), own, words)


def _named(noun: str, numbers: list[int], side: str) -> str:
    return wording.named(noun, filter(None, numbers)).capitalize() if any(numbers) else f"The {side} {noun}"


def _limit(cells: list[int], events: list[_Event], words: str) -> Sign:
    cell, group = (cells[0], ()) if len(cells) == 1 else (None, tuple(cells))
    first, last_s = events[0], max(event.last_s for event in events)
    summary = f"{words}, last on {wording.date(last_s)}."
    return Sign(
        "limit", cell, first.began_s, first.confirmed_s, summary, severity="warning", measured_s=last_s, cells=group
    )


def _thermal_event(events: list[_Event], history: History, spec: PackSpec) -> Sign:
    first, detected_s, cell = events[0], min(event.confirmed_s for event in events), None
    during = [record for span, record in history if span.end_s >= first.began_s and span.start_s <= detected_s + HOUR_S]
    hottest = f"{highest(np.array([record['hottest_c'] for record in during])):.0f} C"
    if not (collapses := [event for event in events if event.type == COLLAPSE]):
        how = "heated fast" if first.type == FAST else f"passed {spec.thresholds.runaway_c:g} C"
        probe = _named("probe", [first.column], "hottest")
        summary = f"{probe} {how} at {wording.clock(detected_s)}, and the pack reached {hottest}."
    elif spec.layout == "parallel":
        summary = f"The string's voltage collapsed at {wording.clock(first.began_s)}, and it heated to {hottest}."
    else:
        collapse = min(collapses, key=lambda event: (event.began_s, event.extreme))
        cell = collapse.column or None
        summary = (
            f"{_named(spec.element, [collapse.column], 'lowest')} collapsed to {collapse.extreme:.2f} V at "
            f"{wording.clock(collapse.began_s)}, and the pack heated to {hottest}."
        )
    last_s = max(event.last_s for event in events)
    return Sign("thermal_event", cell, first.began_s, detected_s, summary, severity="critical", measured_s=last_s)


DETECTOR = Detector("limits", "Limits", 1, measure, judge, "needs any reading")
