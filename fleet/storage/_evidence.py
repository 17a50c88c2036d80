"""Keeping what a fault rests on, so that no repair, withdrawal or retention takes it away."""

from datetime import datetime, timedelta

from diagnostics._elsewhere import seconds
from diagnostics._first_look import excerpt
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.telemetry import concatenate
from fleet.models import Fault, KeptEvidence, Report
from fleet.storage import chunks
from fleet.storage.codec import encode_telemetry, encode_views

_LEAD_S = 600.0


def window_s(fault: Fault) -> tuple[float, float]:
    """Around an event. Of a slow fault, the last two days: its trend is in the detectors' views."""
    finding = fault.finding
    if fault.kind == "thermal_event":
        last_s = seconds(finding.get("last_heat_at") or finding["detected_at"])
        return seconds(finding["since"]) - _LEAD_S, min(last_s, seconds(finding["since"]) + DAY_S) + HOUR_S
    end_s = fault.last_seen_at.timestamp() if "found_in" not in finding else seconds(finding["detected_at"]) + DAY_S
    end_s = seconds(finding["ended_at"] or "") + HOUR_S if finding.get("ended_at") else end_s
    return end_s - 2 * DAY_S, end_s + 1e-3


def keep(fault: Fault, as_of: datetime, report: Report | None, samples: bytes | None = None) -> None:
    """With no report, the finding and the samples alone."""
    if samples is None and (parts := [excerpt(part) for part in chunks.stream(fault.pack, *window_s(fault))]):
        samples = encode_telemetry(excerpt(concatenate(parts)))
    alone = {"status": fault.severity, "summary": fault.finding["summary"], "detectors": {}}
    kept = {
        "as_of": as_of,
        "diagnosis": report.diagnosis if report else alone | {"findings": [fault.finding]},
        "views": report.views if report else encode_views({}),
        "samples": samples,
    }
    KeptEvidence.objects.update_or_create(fault=fault, defaults=kept)


def keep_as_they_stand(faults: list[Fault]) -> None:
    """Of those that the pack's present diagnosis shows."""
    report = Report.objects.filter(pack=faults[0].pack_id).first() if faults else None
    for fault in faults:
        is_kept = KeptEvidence.objects.filter(fault=fault).exists()
        is_current = fault.is_open and fault.present and "found_in" not in fault.finding
        if not is_kept or (is_current and fault.kind != "thermal_event"):
            keep(fault, fault.last_seen_at, report if is_current else None)


def keep_up(faults: list[Fault], now: datetime, report: Report, made_at: datetime) -> None:
    """For the open faults that a new report shows: when it makes them worse, once a day, and all through an event."""
    kept = KeptEvidence.objects.filter(fault__in=faults).values_list("fault_id", "as_of") if faults else ()
    kept_at = dict(kept)
    for fault in faults:
        as_of, is_current = kept_at.get(fault.pk), "found_in" not in fault.finding
        if as_of is None:
            is_due = True
        elif fault.kind == "thermal_event":
            is_due = (
                is_current and as_of.timestamp() < window_s(fault)[1] and now.timestamp() < window_s(fault)[1] + DAY_S
            )
        else:
            is_due = is_current and (now - as_of >= timedelta(days=1) or fault.worsened_at >= made_at)
        if is_due:
            keep(fault, now, report if is_current else None)
