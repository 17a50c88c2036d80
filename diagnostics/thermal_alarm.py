"""Heat and collapse alone, in one log: quick enough to come before all else, and needing no true clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from diagnostics import detectors, wording
from diagnostics.arrays import starts_of
from diagnostics.features.records import history_of
from diagnostics.features.segments import Segment, cut
from diagnostics.interface import Detector
from diagnostics.quality import GAP_S, lowest_v_and_hottest_c
from diagnostics.results import FindingJson
from diagnostics.spec import PackSpec
from diagnostics.stages import extract_features
from diagnostics.telemetry import Telemetry, concatenate
from diagnostics.verdict import reach_verdict

_EXCERPT_BINS = 600
_UNKNOWN_GAP_S = 180.0  # longer than any window over which a rate of heating is measured


def may_alarm(log: Telemetry, spec: PackSpec) -> list[Detector]:
    """The detectors that cannot wait for a worker, and that may find something in this log."""
    return [each for each in detectors.DETECTORS if each.may_alarm and each.may_alarm(log, spec)]


def thermal_events(log: Telemetry, spec: PackSpec) -> list[FindingJson]:
    if not len(log) or not (urgent := may_alarm(log, spec)):
        return []
    cycles = [(span, extract_features(Segment.of(log, span, spec), spec, urgent)) for span in cut(log, spec)]
    evaluations = {each.name: each.judge(history_of(each.feature, cycles), spec) for each in urgent}
    return [each.as_json() for each in reach_verdict(evaluations, spec, urgent) if each.sign.kind == "thermal_event"]


def redated(log: Telemetry, end_s: float) -> Telemetry:
    return replace(log, time_s=log.time_s + np.floor(end_s - log.time_s[-1]))


def misdated_events(rows: Telemetry, spec: PackSpec, end_s: float) -> list[FindingJson]:
    """The thermal events in rows whose clock is wrong. The rows are taken to end at `end_s`."""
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
    low_v, hottest_c = lowest_v_and_hottest_c(log)
    keys = (np.where(low_v > 0, low_v, np.inf), np.nan_to_num(-hottest_c, nan=np.inf))
    return log[np.unique([np.lexsort((key, bins))[starts_of(bins)] for key in keys])]
