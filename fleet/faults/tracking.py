"""Findings come and go with the data. Faults rise at once, ease slowly, and keep their history."""

from datetime import datetime, timedelta

from django.utils import timezone

from diagnostics.results import DiagnosisJson, FindingJson
from diagnostics.verdict import SEVERITIES
from fleet.faults import notifications
from fleet.models import Fault, Pack
from fleet.storage.locks import lock_faults

EASES_AFTER = timedelta(days=7)
CLEARS_AFTER = timedelta(days=14)
_CLOSED_ONLY_BY_PEOPLE = ("short", "drain", "thermal_event")


def track_faults(pack: Pack, report: DiagnosisJson, now: datetime, *, news: bool = False) -> None:
    """Call inside a transaction. `now` is the time of the pack's last sample; `news`, whether current data came."""
    lock_faults(pack.pk)
    every = sorted(pack.faults.order_by("pk"), key=lambda fault: fault.is_open)
    by_case = {(fault.cell, fault.kind): fault for fault in every}
    for finding in report["findings"]:
        fault = _follow(pack, by_case.pop((finding["cell"], finding["kind"]), None), finding, now)
        if fault and news:
            notifications.announce(fault)
    for fault in by_case.values():
        if fault.is_open:
            _miss(fault, now)
    refresh_status(pack, report, has_faults=bool(every or report["findings"]))


def refresh_status(pack: Pack, report: DiagnosisJson, *, has_faults: bool = True) -> None:
    """The fleet page shows a pack by its worst open fault, so that it does not flap with the findings."""
    faults = list(pack.faults.all().open().worst_first()) if has_faults else []
    if faults:
        status, summary = faults[0].severity, faults[0].finding["summary"]
    else:
        status = "ok" if report.get("smallest_visible_leak") else "unknown"
        summary = report.get("assurance", report["summary"])
        if report["findings"]:
            summary = f"What its data still shows was closed in triage. {summary}"
    leaks = [fault.finding.get("leak_percent_per_day") for fault in faults if not fault.finding.get("ended_at")]
    Pack.objects.filter(pk=pack.pk).update(
        status=status, summary=summary, leak_percent_per_day=max(filter(None, leaks), default=None)
    )


def _rank(severity: str) -> int:
    return SEVERITIES.index(severity)


def _is_another_case(fault: Fault, since: datetime, detected_at: datetime) -> bool:
    if fault.is_open:
        return False
    if fault.repaired_at:
        return detected_at > fault.repaired_at
    return (
        since > fault.last_seen_at
        or fault.events.values_list("action", flat=True).exclude(action="commented").last() == "cleared"
    )


def _has_doubled(fault: Fault, finding: FindingJson) -> bool:
    """One severity spans a hundredfold in resistance, so a leak can get much worse within it."""
    ohm, ohm_range = finding["short_ohm"], finding.get("short_ohm_range")
    if not (fault.set_aside_ohm and ohm) or (fault.is_open and not fault.is_shelved):
        return False
    return ohm <= fault.set_aside_ohm / 2 and (not ohm_range or ohm_range[1] < fault.set_aside_ohm)


def _may_ease(fault: Fault, now: datetime) -> bool:
    """Not on the shelf, or it would return on getting back to where it was shelved."""
    return fault.severity != "critical" and not fault.is_shelved and now - fault.severity_seen_at >= EASES_AFTER


def _follow(pack: Pack, fault: Fault | None, finding: FindingJson, now: datetime) -> Fault | None:
    since, detected_at = map(datetime.fromisoformat, (finding["since"], finding["detected_at"]))
    severity, action = finding["severity"], None
    if fault is None or _is_another_case(fault, since, detected_at):
        case = {"cell": finding["cell"], "kind": finding["kind"], "severity": severity}
        fault, action = Fault(pack=pack, since=since, detected_at=detected_at, version=0, **case), "opened"
    elif fault.repaired_at:
        return None  # judged just before the repair was recorded
    elif _rank(severity) > _rank(fault.severity) or _has_doubled(fault, finding):
        action = "worsened" if fault.is_open and not fault.is_shelved else "returned"
        fault.severity = max(severity, fault.severity, key=_rank) if fault.is_open else severity
        fault.state, fault.worsened_at, fault.announced_severity = Fault.State.NEW, timezone.now(), ""
        fault.shelved_until = fault.set_aside_ohm = None
    elif not fault.is_open:
        Fault.objects.filter(pk=fault.pk).update(last_seen_at=now)
        return None  # people have dealt with this, and it is no worse
    elif severity != fault.severity and _may_ease(fault, now):
        fault.severity, action = severity, "eased"
    if severity == fault.severity:
        fault.severity_seen_at = now
    # The estimate of the onset improves with the data, until the look-back moves past it.
    if now - fault.since < timedelta(days=90):
        fault.since = since
    fault.detected_at = min(fault.detected_at, detected_at)
    fault.since = min(fault.since, fault.detected_at)
    fault.detectors = sorted({*fault.detectors, *finding.get("detectors", ())})
    fault.finding, fault.present, fault.last_seen_at = finding, True, now
    fault.version += bool(action)
    fault.save()
    if action:
        fault.events.create(action=action, severity=fault.severity, sample_at=now, text=finding["summary"])
    return fault


def _miss(fault: Fault, now: datetime) -> None:
    clears = (
        fault.kind not in _CLOSED_ONLY_BY_PEOPLE
        and fault.severity != "critical"
        and now - fault.last_seen_at >= CLEARS_AFTER
    )
    if clears:
        fault.state, fault.version = Fault.State.RESOLVED, fault.version + 1
        fault.events.create(
            action="cleared",
            severity=fault.severity,
            sample_at=now,
            text=f"Not seen in the data for {CLEARS_AFTER.days} days.",
        )
    if clears or fault.present:
        fault.present = False
        fault.save(update_fields=["state", "present", "version"])
