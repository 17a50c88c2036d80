"""Heat and collapse alone, in one log: quick enough to come before all else, and needing no true clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from diagnostics import pipeline, wording
from diagnostics.arrays import highest, lowest, starts_of
from diagnostics.detectors import limits
from diagnostics.quality import GAP_S
from diagnostics.results import FindingJson
from diagnostics.segments import Segment, cut
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry, concatenate
from diagnostics.verdict import reach_verdict

_EXCERPT_BINS = 600
_UNKNOWN_GAP_S = 3 * limits.SETTINGS.window_s
_MARKERS_C = (214, 215, 254, 255, 471, 511)


def _lowest_v_and_hottest_c(log: Telemetry) -> tuple[np.ndarray, np.ndarray]:
    heat_c = np.column_stack([log.temperature_c, log.t_max])
    return np.fmin(lowest(log.voltage_v), log.v_min), highest(np.where(np.isin(heat_c, _MARKERS_C), np.nan, heat_c))


def may_hold_an_event(log: Telemetry, spec: PackSpec) -> bool:
    """Far cheaper than looking, and never false where looking finds one."""
    low_v, hottest_c = _lowest_v_and_hottest_c(log)
    has_fallen = highest(low_v) - lowest(low_v) > 0.5 * limits.SETTINGS.collapse_v
    has_warmed = (
        highest(hottest_c) - lowest(np.append(log.temperature_c.ravel(), log.t_max))
        >= limits.SETTINGS.confirming_rise_c
    )
    return bool(
        highest(hottest_c) >= min(limits.SETTINGS.fast_from_c, spec.thresholds.runaway_c) or (has_fallen and has_warmed)
    )


def thermal_events(log: Telemetry, spec: PackSpec) -> list[FindingJson]:
    if not len(log) or not may_hold_an_event(log, spec):
        return []
    cycles = [(span, pipeline.measure(Segment.of(log, span, spec), spec, [limits.DETECTOR])) for span in cut(log, spec)]
    history = [(span, record) for span, own in cycles if "limits" in own and (record := own["limits"].record)]
    findings = reach_verdict({"limits": limits.judge(history, spec)}, spec)
    return [finding.as_json() for finding in findings if finding.sign.kind == "thermal_event"]


def redated(log: Telemetry, end_s: float) -> Telemetry:
    return replace(log, time_s=log.time_s + np.floor(end_s - log.time_s[-1]))


def misdated_events(rows: Telemetry, spec: PackSpec, end_s: float) -> list[FindingJson]:
    """In rows whose clock is wrong, taken to end at `end_s`."""
    why = f" The clock was wrong, so this time is only a guess: the rows were taken to end at {wording.clock(end_s)}."
    return [
        {**event, "summary": event["summary"] + why, "found_in": "upload"}
        for event in thermal_events(redated(rows, end_s), spec)
    ]


def led_in(rows: Telemetry, earlier: Sequence[Telemetry]) -> Telemetry:
    """The rows after those of the uploads that came just before, newest first, whatever their clocks say.

    Uploads whose times follow on keep them. Any other is put so far back that no rate is measured across the gap.
    """
    parts, shift_s, next_s = [rows], 0.0, rows.time_s[0]
    for part in earlier:
        if not 0 < next_s - part.time_s[-1] <= GAP_S:
            shift_s = parts[-1].time_s[0] - _UNKNOWN_GAP_S - part.time_s[-1]
        parts.append(replace(part, time_s=part.time_s + shift_s))
        next_s = part.time_s[0]
    return concatenate(parts[::-1])


def excerpt(log: Telemetry) -> Telemetry:
    """Few enough rows to keep for good, with every dip and every peak of heat among them."""
    if len(log) <= 2 * _EXCERPT_BINS:
        return log
    bins = np.arange(len(log)) * _EXCERPT_BINS // len(log)
    low_v, hottest_c = _lowest_v_and_hottest_c(log)
    keys = (np.where(low_v > 0, low_v, np.inf), np.nan_to_num(-hottest_c, nan=np.inf))
    return log[np.unique([np.lexsort((key, bins))[starts_of(bins)] for key in keys])]
