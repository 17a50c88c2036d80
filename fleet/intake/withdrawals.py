"""Taking an upload out of its pack as if it had never come, and putting it back."""

from functools import partial
from typing import Any

import numpy as np
from django.db import transaction
from django.db.models import Max, Min
from django.utils import timezone

from diagnostics import wording
from diagnostics.readers import ReadError
from diagnostics.telemetry import OPTIONAL
from fleet.intake.ingest import kept_body, read_and_store
from fleet.models import Pack, Upload
from fleet.running import queues
from fleet.storage import _evidence, chunks
from fleet.storage.locks import lock_faults, lock_for_storing

MAX_REASON_LENGTH = 5000


@transaction.atomic
def withdraw(user: Any, upload: Upload, reason: str = "") -> None:
    """Its samples go at once, and a worker judges the pack anew. Raises `ReadError` if that would lose others."""
    pack = _locked(upload)
    if upload.state == Upload.State.WITHDRAWN:
        return
    was_stored, upload.state = upload.state != Upload.State.REJECTED, Upload.State.WITHDRAWN
    upload.undo_waiting, upload.alarms_waiting, upload.detail = True, False, ""
    _record(upload, user, "withdrawn", reason)
    if was_stored:
        _evidence.keep_as_they_stand(list(pack.faults.all().open()))
        _store_its_hours_anew(pack, upload)
        _forget_what_it_settled(pack, upload)
    Pack.objects.filter(pk=pack.pk).retry_rejected()  # it may be why they did not fit
    transaction.on_commit(partial(queues.ask_for_diagnosis, pack.pk))


@transaction.atomic
def put_back(user: Any, upload: Upload, reason: str = "") -> None:
    """With the precedence that it had. Raises `ReadError` if it no longer fits the pack."""
    pack = _locked(upload)
    if upload.state != Upload.State.WITHDRAWN:
        return
    body = kept_body(upload)
    _record(upload, user, "put back", reason)
    read_and_store(upload, body)
    if upload.state == Upload.State.REJECTED and upload.rows:
        raise ReadError(f"It cannot be put back. {upload.detail}")
    if upload.state != Upload.State.REJECTED and _overlapping(pack, upload).exclude(pk=upload.pk).exists():
        _store_its_hours_anew(pack, upload)
        upload.refresh_from_db()


def _locked(upload: Upload) -> Pack:
    lock_for_storing(upload.pack_id)
    lock_faults(upload.pack_id)  # before any row, as the workers take it
    upload.refresh_from_db()
    return Pack.objects.select_related("fleet", "pack_type").get(pk=upload.pack_id)


def _record(upload: Upload, user: Any, action: str, reason: str) -> None:
    if len(reason) > MAX_REASON_LENGTH or "\x00" in reason:
        raise ReadError(f"The reason must be text of at most {MAX_REASON_LENGTH:,} characters.")
    at = wording.iso(round(timezone.now().timestamp()))
    upload.trail = [*upload.trail, {"at": at, "action": action, "user": user.get_username(), "reason": reason.strip()}]
    upload.save()


def _overlapping(pack: Pack, upload: Upload) -> Any:
    return pack.uploads.stored().filter(start_s__lte=upload.end_s, end_s__gte=upload.start_s).order_by("received_at")


def _store_its_hours_anew(pack: Pack, upload: Upload) -> None:
    """From the standing uploads, in the order they came."""
    assert upload.start_s is not None and upload.end_s is not None
    others = _overlapping(pack, upload)
    if lost := others.filter(body=None).first():
        raise ReadError(f"{lost} covers the same hours, and its file is past its retention, so its rows would be lost.")
    chunks.remove(pack, upload.start_s, upload.end_s)
    _describe_anew(pack)
    for other_id in list(others.values_list("pk", flat=True)):
        other = Upload.objects.get(pk=other_id)
        read_and_store(other, kept_body(other))
        if other.state == Upload.State.REJECTED:
            raise ReadError(f"{other} covers the same hours, and can no longer be read: {other.detail}")


def _describe_anew(pack: Pack) -> None:
    """What ingestion keeps of the pack's samples. It stops at the first chunks that have all that the pack had."""
    span_s = pack.chunks.aggregate(first=Min("start_s"), last=Max("end_s"))
    had = {"probe_count": pack.probe_count, "logs_soc": pack.logs_soc, "logs_balancing": pack.logs_balancing}
    has: dict[str, Any] = {"probe_count": 0, "logs_soc": False, "logs_balancing": False}
    optional, lists_cells = set[str](), False
    for part in chunks.stream(pack):
        last_probe = np.flatnonzero(np.isfinite(part.temperature_c).any(axis=0)).max(initial=-1)
        has["probe_count"] = max(has["probe_count"], int(last_probe) + 1)
        has["logs_soc"] |= bool(np.isfinite(part.soc_percent).any())
        has["logs_balancing"] |= bool(np.isfinite(part.balancing).any())
        optional, lists_cells = optional | set(filter(part.has, OPTIONAL)), lists_cells or part.has("voltage_v")
        if has == had and optional >= set(pack.optional_columns) and lists_cells == bool(pack.cell_count):
            break
    if not lists_cells:
        has["cell_count"] = 0
    if span_s["last"] is None:
        has |= {"reporting": False, "layout": "" if pack.layout in ("cell", "series") else pack.layout}
    first, last = (None if time_s is None else wording.moment(time_s) for time_s in span_s.values())
    columns = [name for name in OPTIONAL if name in optional]
    Pack.objects.filter(pk=pack.pk).update(first_sample_at=first, last_sample_at=last, optional_columns=columns, **has)


def _forget_what_it_settled(pack: Pack, upload: Upload) -> None:
    """Its sign or units may have been applied to the same logger's other files, which are then read again."""
    if upload.settled_before is None:
        return
    own, others = Pack.objects.filter(pk=pack.pk), pack.uploads.stored()
    settled = {key: value for key, value in own.get().settled_reading.items() if not key.startswith(upload.logger)}
    settled |= {key: value for key, value in upload.settled_before.items() if key.startswith(upload.logger)}
    if not others.exists():
        own.update(settled_reading=upload.settled_before)
    elif not others.filter(logger=upload.logger).exists():
        own.update(settled_reading=settled)
    elif "logger" not in (pack.correction or {}) and not others.filter(body=None).exists():
        own.update(correction={"logger": "", "options": {}, "settled": settled}, correction_error="")
