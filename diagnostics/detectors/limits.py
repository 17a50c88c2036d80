"""Voltage collapse, heat, and readings outside the safe range. Needs anything at all.

It sees only trusted readings, and wants each to last, so that one bad sample raises nothing.
"""

from dataclasses import dataclass

import numpy as np

from diagnostics import wording
from diagnostics.arrays import Floats, Mask, highest, hold, lowest, median, runs
from diagnostics.interface import Detector, History, Judgement, Record, Sign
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


def _lasting(time_s: Floats, outside: Mask, least_s: float) -> tuple[int, int, int] | None:
    """The first row of the first long enough run, the row that confirms it, and the last row of any."""
    long = [
        (first, stop)
        for first, stop in runs(outside)
        if stop - first >= SETTINGS.lasting_samples and time_s[stop - 1] - time_s[first] >= least_s
    ]
    if not long:
        return None
    first = long[0][0]
    return (
        first,
        max(first + SETTINGS.lasting_samples - 1, int(np.searchsorted(time_s, time_s[first] + least_s))),
        long[-1][1] - 1,
    )


def measure(segment: Segment, spec: PackSpec) -> Record | None:
    """One row an event: its type, its cell or probe, when it began, was confirmed and last seen, and its extreme."""
    time_s, voltage_v, temperature_c = segment.log.time_s, segment.log.voltage_v, segment.log.temperature_c
    in_series = spec.cells_per_voltage(float(median(segment.median_v)))
    low_v, high_v = (in_series * limit for limit in SAFE_RANGE_V[spec.chemistry])
    (least_v, most_v), hottest_c = (
        (edge(voltage_v.ravel()) for edge in (lowest, highest)),
        highest(temperature_c.ravel()),
    )
    warmed_c = hottest_c - lowest(temperature_c.ravel())
    is_cool = not (
        hottest_c > spec.thresholds.hot_c or warmed_c >= min(SETTINGS.confirming_rise_c, SETTINGS.fast_rise_c)
    )
    if is_cool and not (least_v < low_v or most_v > high_v):  # as nearly always
        return {"events": np.empty((0, 6)), "hottest_c": hottest_c}
    earlier = np.maximum(np.minimum(np.searchsorted(time_s, time_s - SETTINGS.window_s), np.arange(len(time_s)) - 1), 0)
    events = []

    def note(event: int, outside: Mask, values: Floats, least_s: float = 0.0) -> None:
        for column in np.flatnonzero(outside[segment.first :].any(axis=0)):
            if (rows := _lasting(time_s, outside[:, column], least_s)) and rows[2] >= segment.first:
                extreme = (lowest if event in (UNDER, COLLAPSE) else highest)(values[outside[:, column], column])
                events.append((event, column + 1, *time_s[list(rows)], extreme))

    note(OVER, voltage_v > high_v, voltage_v, SETTINGS.lasting_s)
    note(UNDER, voltage_v < low_v, voltage_v, SETTINGS.lasting_s)
    note(HOT, temperature_c > spec.thresholds.hot_c, temperature_c)
    note(RUNAWAY, temperature_c > spec.thresholds.runaway_c, temperature_c)
    held_c = hold(temperature_c)
    rise_c = held_c - held_c[earlier]
    in_one_go = time_s - time_s[earlier] <= 2 * SETTINGS.window_s
    fast = (rise_c >= SETTINGS.fast_rise_c) & (temperature_c >= SETTINGS.fast_from_c) & in_one_go[:, None]
    for probe in np.flatnonzero(fast[segment.first :].any(axis=0)):
        # A probe that leaps once and stands still has changed its contact. Heat keeps coming.
        rows = np.flatnonzero(fast[:, probe])
        rising = [
            row
            for row in rows[:200]
            if highest(np.diff(held_c[earlier[row] : row + 1, probe])) < 0.8 * rise_c[row, probe]
        ]
        if rising:
            events.append(
                (
                    FAST,
                    probe + 1,
                    time_s[earlier[rising[0]]],
                    time_s[rising[0]],
                    time_s[rows[-1]],
                    highest(temperature_c[:, probe]),
                )
            )

    against_v = hold(segment.deviation_v if segment.log.cell_count >= 3 else voltage_v)
    fell = against_v[earlier] - against_v > SETTINGS.collapse_v
    for cell in np.flatnonzero(fell.any(axis=0)):
        first = int(np.argmax(fell[:, cell]))
        down = (time_s >= time_s[first]) & (against_v[:, cell] < against_v[earlier[first], cell] - SETTINGS.collapse_v)
        near = slice(earlier[first], int(np.searchsorted(time_s, time_s[first] + 5 * SETTINGS.window_s)) + 1)
        heated = (temperature_c[near] - held_c[near.start] >= SETTINGS.confirming_rise_c).any(axis=1)
        heated &= down[near] & (in_one_go[first] | (highest(temperature_c[near]) > spec.thresholds.hot_c))
        if heated.any() and (confirmed := near.start + int(np.argmax(heated))) >= segment.first:
            events.append(
                (
                    COLLAPSE,
                    cell + 1,
                    time_s[first],
                    time_s[confirmed],
                    time_s[down][-1],
                    lowest(voltage_v[down, cell][:3]),
                )
            )
    return {"events": np.array(events, float).reshape(-1, 6), "hottest_c": hottest_c}


def judge(history: History, spec: PackSpec) -> Judgement:
    events = np.concatenate([record["events"] for _, record in history])
    events = events[np.argsort(events[:, 2], kind="stable")]
    signs = []
    if (thermal := events[events[:, 0] <= FAST]).size:
        signs.append(_thermal_event(thermal, history, spec))
    for event, word in ((UNDER, "down"), (OVER, "up")):
        own = events[events[:, 0] == event]
        cells = np.unique(own[:, 1]).astype(int).tolist()
        # When the whole pack is over-charged or run flat, that is one finding.
        for group in [cells] if len(cells) > 3 else [[cell] for cell in cells]:
            rows = own[np.isin(own[:, 1], group)]
            extreme_v = rows[:, 5].min() if event == UNDER else rows[:, 5].max()
            summary = (
                f"{wording.named(spec.element, group).capitalize()} stayed outside the safe voltage range, {word} to "
                f"{extreme_v:.2f} V, last on {wording.date(rows[:, 4].max())}."
            )
            if spec.layout == "parallel":  # its one voltage is no cell's alone
                group, summary = [], summary.replace("Cell 1", "The string")
            signs.append(_limit(group, rows, summary))
    if (hot := events[events[:, 0] == HOT]).size:
        probes = wording.named("probe", hot[:, 1].astype(int).tolist()).capitalize()
        signs.append(
            _limit(
                [],
                hot,
                f"{probes} read over {spec.thresholds.hot_c:g} C, up to {hot[:, 5].max():.0f} C, last on "
                f"{wording.date(hot[:, 4].max())}.",
            )
        )
    return Judgement(signs, flagged=sorted({cell for sign in signs for cell in (sign.cells or [sign.cell]) if cell}))


def _limit(cells: list[int], rows: Floats, summary: str) -> Sign:
    cell, group = (cells[0], ()) if len(cells) == 1 else (None, tuple(cells))
    return Sign(
        "limit", cell, rows[0, 2], rows[0, 3], summary, severity="warning", measured_s=rows[:, 4].max(), cells=group
    )


def _thermal_event(events: Floats, history: History, spec: PackSpec) -> Sign:
    since_s, detected_s = events[0, 2], events[:, 3].min()
    hottest_c = highest(
        np.array(
            [
                record["hottest_c"]
                for span, record in history
                if span.end_s >= since_s and span.start_s <= detected_s + 3600
            ]
        )
    )
    collapses = events[events[:, 0] == COLLAPSE]
    if collapses.size and spec.layout != "parallel":
        _, cell, at_s, _, _, fell_to_v = min(collapses, key=lambda row: (row[2], row[5]))
        summary = (
            f"{spec.element.title()} {cell:.0f} collapsed to {fell_to_v:.2f} V at {wording.clock(at_s)}, and the pack "
            f"heated to {hottest_c:.0f} C."
        )
        return Sign(
            "thermal_event", int(cell), since_s, detected_s, summary, severity="critical", measured_s=events[:, 4].max()
        )
    if collapses.size:
        summary = f"The string's voltage collapsed at {wording.clock(since_s)}, and it heated to {hottest_c:.0f} C."
        return Sign(
            "thermal_event", None, since_s, detected_s, summary, severity="critical", measured_s=events[:, 4].max()
        )
    how = "heated fast" if events[0, 0] == FAST else f"passed {spec.thresholds.runaway_c:g} C"
    summary = f"Probe {events[0, 1]:.0f} {how} at {wording.clock(detected_s)}, and the pack reached {hottest_c:.0f} C."
    return Sign("thermal_event", None, since_s, detected_s, summary, severity="critical", measured_s=events[:, 4].max())


DETECTOR = Detector("limits", "Limits", 1, measure, judge, "needs any reading")
