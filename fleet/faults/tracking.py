"""Findings come and go with the data. Faults rise at once, ease slowly, and keep their history."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from django.utils import timezone

from diagnostics._elsewhere import are_one_event
from diagnostics.results import DiagnosisJson, FindingJson
from diagnostics.verdict import SEVERITIES
from fleet.faults import _undoing, notifications
from fleet.models import Fault, Pack, Upload
from fleet.storage.locks import lock_faults

EASES_AFTER = timedelta(days=7)
CLEARS_AFTER = timedelta(days=14)
_CLOSED_ONLY_BY_PEOPLE = ("short", "drain", "thermal_event")


def track_faults(
    pack: Pack,
    report: DiagnosisJson,
    now: datetime,
    *,
    news: bool = False,
    imported: bool = False,
    quiet: bool = False,
    withdrawn: Sequence[Upload] = (),
) -> list[Fault]:
    """Call inside a transaction, before the report is stored. Returns the open faults that it shows.

    `now` is the time of the pack's last sample. `news` is whether current data came, `imported` whether history did,
    and `quiet` whether its sender wants nobody told. `withdrawn` are the uploads that the last report still had.
    """
    lock_faults(pack.pk)
    if withdrawn:
        _undoing.before_tracking(pack, withdrawn, now, CLEARS_AFTER)
    every = list(pack.faults.order_by("pk"))
    missed, shown = _follow_each(pack, every, report["findings"], now, news=news, imported=imported, quiet=quiet)
    if withdrawn:
        _undoing.after_tracking(pack, withdrawn, missed, shown)
    for fault in missed:
        if fault.is_open:
            _miss(fault, now)
    refresh_status(pack, report, has_faults=bool(every or report["findings"]))
    return shown


def raise_alarms(pack: Pack, findings: list[FindingJson], now: datetime, *, quiet: bool = False) -> list[Fault]:
    """As `track_faults`, for findings that come ahead of the diagnosis. Other faults stay as they are."""
    lock_faults(pack.pk)
    every = list(pack.faults.order_by("pk"))
    unknown = [each for each in findings if not (fault := _fault_of(each, every)) or not fault.is_open]
    shown = _follow_each(pack, every, unknown, now, news=not quiet, imported=False, quiet=quiet)[1]
    refresh_status(pack, pack.diagnosis())
    return shown


def _fault_of(finding: FindingJson, faults: list[Fault]) -> Fault | None:
    """The open one, or else the latest. Each thermal event is a case of its own, whichever cell it is put down to."""
    own = [fault for fault in faults if fault.kind == finding["kind"]]
    if finding["kind"] == "thermal_event":
        own = [fault for fault in own if are_one_event(fault.finding, finding)]
    else:
        own = [fault for fault in own if fault.cell == finding["cell"]]
    return max(own, key=lambda fault: (fault.is_open, fault.state != Fault.State.WITHDRAWN, fault.pk), default=None)


def _follow_each(
    pack: Pack,
    faults: list[Fault],
    findings: list[FindingJson],
    now: datetime,
    *,
    news: bool,
    imported: bool,
    quiet: bool,
) -> tuple[list[Fault], list[Fault]]:
    """The faults that no finding is of, and the open ones that one is of."""
    missed, shown = list(faults), []
    for finding in findings:
        known = _fault_of(finding, missed)
        missed, version = [fault for fault in missed if fault is not known], known.version if known else None
        if (fault := _follow(pack, known, finding, now)) is None:
            continue
        shown.append(fault)
        is_new = fault is not known or fault.version != version
        is_new = is_new and fault.state == Fault.State.NEW and not fault.announced_severity
        if is_new and (fault.kept_quiet or quiet or imported):
            fault.kept_quiet, fault.imported_at = quiet, timezone.now() if imported and not quiet else None
            fault.save(update_fields=["kept_quiet", "imported_at"])
        if news or (fault.severity == "critical" and not fault.kept_quiet):
            notifications.announce(fault)
    return missed, shown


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
    if fault.kind == "thermal_event":
        return False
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
    severity, action, now = finding["severity"], None, max(now, detected_at)  # an upload's own can be later
    if fault is None or _is_another_case(fault, since, detected_at):
        case = {"cell": finding["cell"], "kind": finding["kind"], "severity": severity}
        fault, action = Fault(pack=pack, since=since, detected_at=detected_at, version=0, **case), "opened"
    elif fault.repaired_at:
        return None  # judged just before the repair was recorded
    elif fault.state == Fault.State.WITHDRAWN:
        action, fault.severity = "returned", severity
        fault.state = _undoing.state_by_trail(fault) if fault.finding["since"] == finding["since"] else Fault.State.NEW
        fault.worsened_at, fault.announced_severity = timezone.now(), ""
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
    fault.finding, fault.cell, fault.present, fault.last_seen_at = finding, finding["cell"], True, now
    fault.version += bool(action)
    fault.save()
    if action:
        fault.events.create(action=action, severity=fault.severity, sample_at=now, text=finding["summary"])
    return fault if fault.is_open else None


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
