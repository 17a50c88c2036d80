"""Keeping what a fault rests on, so that no repair, withdrawal or retention takes it away.

The kept evidence follows the fault while the data shows it. Each turning point leaves a version that never changes.
"""

from datetime import datetime, timedelta

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.results import DiagnosisJson
from diagnostics.telemetry import concatenate
from diagnostics.thermal_alarm import excerpt
from diagnostics.verdict.earlier_findings import are_one_case
from diagnostics.wording import seconds
from fleet.models import EvidenceVersion, Fault, KeptEvidence, Report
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
    """Keeps a fault's evidence. With no report, that is the finding and the samples alone."""
    if samples is None and (parts := [excerpt(part) for part in chunks.stream(fault.pack, *window_s(fault))]):
        samples = encode_telemetry(excerpt(concatenate(parts)))
    alone = {"status": fault.severity, "summary": fault.finding["summary"], "detectors": {}}
    kept = {
        "as_of": as_of,
        "diagnosis": report.diagnosis if report else alone | {"findings": [fault.finding]},
        "views": report.views if report else encode_views({}),
        "samples": samples,
    }
    _keep_the_first_version(fault)  # 0.2.0 kept no versions.
    KeptEvidence.objects.update_or_create(fault=fault, defaults=kept)
    _keep_the_first_version(fault)


def _keep_the_first_version(fault: Fault) -> None:
    if not fault.evidence_versions.exists():
        _keep_a_version(fault, "as first kept")


def _keep_a_version(fault: Fault, occasion: str) -> None:
    kept = KeptEvidence.objects.filter(fault=fault).values("as_of", "diagnosis", "views", "samples").first()
    if kept and not fault.evidence_versions.filter(as_of=kept["as_of"], diagnosis=kept["diagnosis"]).exists():
        EvidenceVersion.objects.create(fault=fault, occasion=occasion, **kept)


def shows(diagnosis: DiagnosisJson, fault: Fault) -> bool:
    return any(each["kind"] == fault.kind and are_one_case(each, fault.finding) for each in diagnosis["findings"])


def keep_as_they_stand(faults: list[Fault], occasion: str) -> None:
    """Keeps these faults' evidence before something changes them. Only a diagnosis that shows a fault renews it."""
    report = Report.objects.filter(pack=faults[0].pack_id).first() if faults else None
    for fault in faults:
        is_kept = KeptEvidence.objects.filter(fault=fault).exists()
        is_current = fault.is_open and fault.present and "found_in" not in fault.finding
        is_current = bool(is_current and report and shows(report.diagnosis, fault))
        if not is_kept or (is_current and fault.kind != "thermal_event"):
            keep(fault, fault.last_seen_at, report if is_current else None)
        _keep_a_version(fault, occasion)


def keep_up(faults: list[Fault], now: datetime, report: Report, made_at: datetime) -> None:
    """Renews open faults' evidence: when a report makes them worse, once a day, and all through a thermal event."""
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
        if is_due and fault.worsened_at >= made_at:
            _keep_a_version(fault, "when it got worse")
