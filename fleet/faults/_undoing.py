"""What withdrawing an upload, or taking a repair back, does to its pack's faults."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from django.contrib.auth import get_user_model
from django.db.models import Min

from diagnostics.arrays import DAY_S
from diagnostics.verdict.earlier_findings import are_one_case
from diagnostics.verdict.findings import SEVERITIES
from fleet.faults import _cases
from fleet.models import Fault, Pack, Repair, Upload

_STATE_AFTER = {
    **dict.fromkeys(("opened", "worsened", "reopened"), Fault.State.NEW),
    **{state.value: state for state in (Fault.State.ACKNOWLEDGED, Fault.State.CONFIRMED)},
    **{state.value: state for state in (Fault.State.RESOLVED, Fault.State.FALSE_ALARM)},
}


def state_by_trail(fault: Fault, before: datetime | None = None) -> str:
    """The fault's state as people last left it, whatever withdrawals, repairs and missing data have done since."""
    steps = fault.events.filter(action__in=_STATE_AFTER, **({"at__lt": before} if before else {}))
    return _STATE_AFTER.get(steps.values_list("action", flat=True).last() or "opened", Fault.State.NEW)


def before_tracking(pack: Pack, withdrawn: Sequence[Upload], now: datetime, clears_after: timedelta) -> None:
    """Faults that cleared only because it moved the vehicle's clock on return."""
    came_at = min(upload.received_at for upload in withdrawn)
    for fault in pack.faults.filter(
        state=Fault.State.RESOLVED, events__action="cleared", events__at__gte=came_at
    ).distinct():
        if fault.last_change() == "cleared" and not _cases.successor(fault) and now - fault.last_seen_at < clears_after:
            fault.state = state_by_trail(fault)
            _step(fault, "returned", withdrawn)
    for name in ("last_seen_at", "severity_seen_at"):
        pack.faults.filter(**{f"{name}__gt": now}).exclude(finding__has_key="found_in").update(**{name: now})


def after_tracking(pack: Pack, withdrawn: Sequence[Upload], missed: list[Fault], shown: list[Fault]) -> None:
    """Close the faults that it alone caused, and ease those that it alone made worse."""
    # Two uploads may hold the same fault, so it can be older than the last of them to go.
    first_at = pack.uploads.filter(state=Upload.State.WITHDRAWN).aggregate(at=Min("received_at"))["at"]
    came_at, last_findings = min(upload.received_at for upload in withdrawn), pack.diagnosis()["findings"]
    for fault in missed:
        if fault.state == Fault.State.WITHDRAWN or fault.repaired_at or not first_at:
            continue
        was_shown = any(are_one_case(fault.finding, each) for each in last_findings)
        if not (was_shown or any(_could_cause(upload, fault) for upload in withdrawn)):
            continue
        if fault.opened_at >= first_at:
            mark_withdrawn(fault)
            _step(fault, "withdrawn", withdrawn)
        elif fault.is_open and fault.worsened_at >= came_at:
            _ease(fault, SEVERITIES[0], came_at, withdrawn)
    for fault in shown:
        if fault.worsened_at >= came_at and fault.severity != fault.finding["severity"]:
            _ease(fault, fault.finding["severity"], came_at, withdrawn)


def mark_withdrawn(fault: Fault) -> None:
    """The caller saves it, and adds the entry to its audit log."""
    fault.state, fault.present, fault.shelved_until = Fault.State.WITHDRAWN, False, None
    fault.remind_at = fault.escalate_at = fault.imported_at = None


def after_repairs_taken_back(repairs: Sequence[Repair], missed: list[Fault]) -> None:
    """Withdraw the faults that the data showed only while those repairs stood."""
    for fault in missed:
        repair = next((each for each in repairs if each.recorded_at <= fault.opened_at), None)
        if repair and fault.is_open and fault.present and fault.kind != "thermal_event":
            mark_withdrawn(fault)
            fault.version += 1
            fault.save()
            text = f"It showed only while a repair stood that was taken back. {repair.taken_back_why}"
            fault.events.create(action="withdrawn", user=repair.taken_back_by, severity=fault.severity, text=text)


def _could_cause(upload: Upload, fault: Fault) -> bool:
    if any(are_one_case(fault.finding, each) for each in upload.alarms or ()):
        return True
    reach_s = 0 if fault.kind == "thermal_event" else DAY_S
    found_s = fault.detected_at.timestamp()
    return (
        upload.start_s is not None and upload.end_s is not None and upload.start_s <= found_s <= upload.end_s + reach_s
    )


def _ease(fault: Fault, least: str, came_at: datetime, withdrawn: Sequence[Upload]) -> None:
    """Lowers the severity to what it was before the upload came, unless the data still shows worse."""
    before = fault.events.filter(at__lt=came_at).values_list("severity", flat=True).last()
    severity = max(before or least, least, key=SEVERITIES.index)
    if severity != fault.severity:
        fault.severity, fault.remind_at, fault.escalate_at = severity, None, None
        fault.announced_severity = severity if fault.announced_severity else ""
        if severity == before and fault.state == Fault.State.NEW:
            fault.state = state_by_trail(fault, came_at)
        _step(fault, "eased", withdrawn)


def _step(fault: Fault, action: str, withdrawn: Sequence[Upload]) -> None:
    fault.version += 1
    fault.save()
    last = next(step for step in reversed(withdrawn[-1].trail) if step["action"] == "withdrawn")
    text = f"The upload {', '.join(map(str, withdrawn))} was withdrawn. {last['reason']}".strip()
    user = get_user_model().objects.filter(username=last["user"]).first()
    fault.events.create(action=action, user=user, severity=fault.severity, text=text)
