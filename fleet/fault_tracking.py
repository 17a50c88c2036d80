"""Findings come and go with the data. Faults rise at once, ease slowly, and keep their history."""

from datetime import datetime, timedelta
from typing import Any

from diagnostics.verdict import KINDS, SEVERITIES
from fleet.models import Fault, Pack
from fleet.models.faults import OPEN_STATES

EASES_AFTER = timedelta(days=7)
CLEARS_AFTER = timedelta(days=14)
_CLOSED_ONLY_BY_PEOPLE = ("short", "thermal_event")


def track_faults(pack: Pack, report: dict[str, Any], now: datetime) -> None:
    """Call inside a transaction. `now` is the time of the pack's last sample."""
    by_case = {
        (fault.cell, fault.kind): fault
        for fault in sorted(pack.faults.select_for_update().order_by("pk"), key=lambda fault: fault.is_open)
    }
    for finding in report["findings"]:
        _follow(pack, by_case.pop((finding["cell"], finding["kind"]), None), finding, now)
    for fault in by_case.values():
        if fault.is_open:
            _miss(fault, now)
    refresh_status(pack, report)


def refresh_status(pack: Pack, report: dict[str, Any]) -> None:
    """The fleet page shows a pack by its worst open fault, so that it does not flap with the findings."""
    faults = pack.faults.filter(state__in=OPEN_STATES).order_by("pk")
    worst = max(
        faults,
        key=lambda fault: (_rank(fault.severity), -KINDS.index(fault.kind), -(fault.finding["short_ohm"] or 0)),
        default=None,
    )
    if worst:
        status, summary = worst.severity, worst.finding["summary"]
    else:
        status, summary = (
            "ok" if report.get("smallest_visible_leak") else "unknown",
            report.get("assurance", report["summary"]),
        )
    Pack.objects.filter(pk=pack.pk).update(status=status, summary=summary)


def _rank(severity: str) -> int:
    return SEVERITIES.index(severity)


def _follow(pack: Pack, fault: Fault | None, finding: dict[str, Any], now: datetime) -> None:
    since, detected_at = (datetime.fromisoformat(finding[name]) for name in ("since", "detected_at"))
    severity, action = finding["severity"], None
    if fault is None or (
        not fault.is_open and (since > fault.last_seen_at or fault.events.filter(action="cleared").exists())
    ):
        fault, action = (
            Fault(
                pack=pack,
                cell=finding["cell"],
                kind=finding["kind"],
                severity=severity,
                since=since,
                detected_at=detected_at,
            ),
            "opened",
        )
    elif _rank(severity) > _rank(fault.severity):
        action = "worsened" if fault.is_open else "returned"
        fault.severity, fault.state = severity, Fault.State.NEW
    elif not fault.is_open:
        Fault.objects.filter(pk=fault.pk).update(last_seen_at=now)
        return  # people have dealt with this, and it is no worse
    elif severity != fault.severity and fault.severity != "critical" and now - fault.severity_seen_at >= EASES_AFTER:
        fault.severity, action = severity, "eased"
    if severity == fault.severity:
        fault.severity_seen_at = now
    # The estimate of the onset improves with the data, until the look-back moves past it.
    if now - fault.since < timedelta(days=90):
        fault.since = since
    fault.detected_at = min(fault.detected_at, detected_at)
    fault.finding, fault.present, fault.last_seen_at = finding, True, now
    fault.save()
    if action:
        fault.events.create(action=action, severity=fault.severity, sample_at=now, text=finding["summary"])


def _miss(fault: Fault, now: datetime) -> None:
    clears = (
        fault.kind not in _CLOSED_ONLY_BY_PEOPLE
        and fault.severity != "critical"
        and now - fault.last_seen_at >= CLEARS_AFTER
    )
    if clears:
        fault.state = Fault.State.RESOLVED
        fault.events.create(
            action="cleared",
            severity=fault.severity,
            sample_at=now,
            text=f"Not seen in the data for {CLEARS_AFTER.days} days.",
        )
    if clears or fault.present:
        fault.present = False
        fault.save(update_fields=["state", "present"])
