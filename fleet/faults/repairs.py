"""Recording a repair, correcting it, and taking it back."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from django.core.exceptions import ValidationError
from django.db import transaction
from django.utils import timezone

from diagnostics import wording
from diagnostics.telemetry import MAX_CELLS
from fleet.faults._rules import Refused, checked, has_a_successor
from fleet.faults._undoing import state_by_trail
from fleet.faults.notifications import start_reminding
from fleet.faults.tracking import refresh_status
from fleet.models import Fault, Pack, Repair, Report
from fleet.running import queues
from fleet.storage import _evidence
from fleet.storage.locks import lock_faults, lock_for_storing

NEW_PACK_FIELDS = ("chemistry", "capacity_ah", "cells", "bleed_ohm")


@transaction.atomic
def record(user: Any, pack: Pack, at: datetime, cells: Iterable[int], note: str, new_pack: dict[str, Any]) -> Repair:
    """`new_pack` has those of `NEW_PACK_FIELDS` that a repair of the whole pack changes."""
    cells = sorted(set(cells))
    _lock(pack)
    if not datetime(2000, 1, 1, tzinfo=at.tzinfo) < at <= timezone.now() + timedelta(minutes=5):
        raise Refused("A repair's time must be in the past, and in this century.")
    most = pack.place_count or MAX_CELLS
    if cells and not 1 <= cells[0] <= cells[-1] <= most:
        raise Refused(f"This pack's cells are numbered 1 to {most}.")
    if cells and new_pack:
        raise Refused("Only a repair of the whole pack can change its specification.")
    repair = Repair(pack=pack, at=at, cells=cells, note=checked(note, needed=True), user=user)
    faults = [fault for fault in pack.faults.filter(repaired_at=None) if _mends(repair, fault)]
    _evidence.keep_as_they_stand(faults)
    if not cells:
        _renew(pack, repair, new_pack)
    repair.save()
    for fault in faults:
        if fault.is_open:
            fault.state, fault.version = Fault.State.RESOLVED, fault.version + 1
            fault.events.create(user=user, action="repaired", severity=fault.severity, text=repair.note)
        fault.repaired_at, fault.remind_at, fault.escalate_at = at, None, None
        fault.save()
    _until_judged_again(pack, wording.unconfirmed(at.timestamp()), unconfirmed_repair_at=wording.iso(at.timestamp()))
    return repair


@transaction.atomic
def take_back(user: Any, repair: Repair, why: str) -> None:
    """The faults that it resolved are open again. It stays on record."""
    _take_back(user, repair, checked(why, needed=True))
    pack, count = repair.pack, repair.pack_before.get("cell_count")
    if count and count != pack.cell_count and pack.last_sample_at and pack.last_sample_at > repair.at:
        raise Refused(
            f"The pack has sent logs of {pack.cell_count} cells since, and had {count}. Withdraw those uploads first, "
            "or correct the repair."
        )
    _restore(pack, repair)
    _until_judged_again(pack, "A repair was taken back, and the pack is being judged without it.")


@transaction.atomic
def correct(
    user: Any, repair: Repair, at: datetime, cells: Iterable[int], note: str, new_pack: dict[str, Any]
) -> Repair:
    """A new record takes its place."""
    if (cells := list(cells)) or repair.cells:
        take_back(user, repair, "Corrected.")
        return record(user, repair.pack, at, cells, note, new_pack)
    _take_back(user, repair, "Corrected.")
    corrected = record(user, repair.pack, at, cells, note, new_pack)
    corrected.pack_before = corrected.pack_before | repair.pack_before
    corrected.save(update_fields=["pack_before"])
    return corrected


def _lock(pack: Pack) -> None:
    lock_for_storing(pack.pk)
    lock_faults(pack.pk)
    pack.refresh_from_db()


def _mends(repair: Repair, fault: Fault) -> bool:
    theirs = not repair.cells or (bool(fault.cells) and set(fault.cells) <= set(repair.cells))
    return theirs and fault.since <= repair.at and fault.state != Fault.State.WITHDRAWN


def _renew(pack: Pack, repair: Repair, new_pack: dict[str, Any]) -> None:
    """It may be another pack now, so the uploads that did not fit are read again."""
    changes = {name: value for name, value in new_pack.items() if value != getattr(pack, name)}
    if changes and pack.repairs.standing().filter(cells=[], at__gt=repair.at).exists():
        raise Refused("A later repair replaced the whole pack, so only that one can change its specification.")
    repair.pack_before = {name: getattr(pack, name) for name in (*changes, "cell_count")}
    if "capacity_ah" in changes or "chemistry" in changes:
        repair.pack_before["measured_capacity_ah"], changes["measured_capacity_ah"] = pack.measured_capacity_ah, None
    try:
        is_renewed = not pack.last_sample_at or pack.last_sample_at <= repair.at
        fields = {name: getattr(pack, name) for name in (*NEW_PACK_FIELDS, "layout")} | changes
        trial = Pack(fleet=pack.fleet, cell_count=0 if is_renewed else pack.cell_count, **fields)
        trial.clean_fields(exclude=[field.name for field in Pack._meta.fields if field.name not in changes])
        trial.clean()
    except ValidationError as error:
        raise Refused(" ".join(error.messages)) from None
    settled = {key: value for key, value in pack.settled_reading.items() if key != "cells"}
    Pack.objects.filter(pk=pack.pk).update(settled_reading=settled, **changes)
    Pack.objects.filter(pk=pack.pk).retry_rejected()


def _restore(pack: Pack, repair: Repair) -> None:
    if repair.pack_before and not pack.repairs.standing().filter(cells=[], at__gt=repair.at).exists():
        before = repair.pack_before | {"cell_count": repair.pack_before["cell_count"] or pack.cell_count}
        Pack.objects.filter(pk=pack.pk).update(**before)


def _take_back(user: Any, repair: Repair, why: str) -> None:
    _lock(pack := repair.pack)
    taken = {"taken_back_at": timezone.now(), "taken_back_by": user, "taken_back_why": why}
    if not Repair.objects.standing().filter(pk=repair.pk).update(**taken):
        raise Refused("This repair was already taken back.")
    others = list(pack.repairs.standing().order_by("at"))
    for fault in pack.faults.filter(repaired_at=repair.at).order_by("-pk"):
        if not _mends(repair, fault):
            continue
        fault.repaired_at = next((other.at for other in others if _mends(other, fault)), None)
        last = fault.events.exclude(action="commented").values_list("action", flat=True).last()
        if not fault.repaired_at and last == "repaired" and not has_a_successor(fault):
            fault.state, fault.version = state_by_trail(fault), fault.version + 1
            start_reminding(fault, timezone.now())
            fault.events.create(user=user, action="repair_taken_back", severity=fault.severity, text=why)
        fault.save()


def _until_judged_again(pack: Pack, words: str, **more: str) -> None:
    """The last diagnosis is of cells that are no longer these, so it vouches for nothing."""
    if report := Report.objects.filter(pack=pack).first():
        said: dict[str, Any] = {
            "assurance": words,
            "smallest_visible_leak": None,
            "cell_floors_percent_per_day": [],
            "cells_in_doubt": [],
        }
        report.diagnosis.pop("unconfirmed_repair_at", None)
        report.diagnosis |= (
            said | more | ({} if report.diagnosis["findings"] else {"status": "unknown", "summary": words})
        )
        report.save(update_fields=["diagnosis", "made_at"])
    Pack.objects.filter(pk=pack.pk).judge_again()
    refresh_status(pack, pack.diagnosis() | {"findings": []})
    transaction.on_commit(partial(queues.ask_for_diagnosis, pack.pk))
