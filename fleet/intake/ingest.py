"""The one way in for telemetry: from the API, the upload form and the demo alike."""

import hashlib
import json
import time
from dataclasses import replace
from functools import partial

import numpy as np
from django.db import transaction
from django.utils import timezone

from diagnostics import wording
from diagnostics._first_look import may_hold_an_event
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.networks.cards import WeightsError
from diagnostics.readers import ReadError, Reading, ReadOptions, TooLarge, read_log
from diagnostics.readers.times import STAMP_IN_NAME
from diagnostics.segments import untrusted_notes
from diagnostics.spec import PackSpec, SpecError
from diagnostics.telemetry import OPTIONAL, Telemetry
from fleet.intake._alarms import Alarms
from fleet.models import Dbc, Pack, Repair, Upload
from fleet.running import queues
from fleet.storage import _folding, chunks, codec
from fleet.storage.locks import lock_for_storing

FRESH_WITHIN_S = 6 * HOUR_S
FRESH_READINGS = 500_000
CLOCK_SLACK_S = 2 * DAY_S  # a wrong time zone puts a clock at most a day ahead


def receive(
    pack: Pack,
    body: bytes,
    filename: str = "",
    options: dict[str, str] | None = None,
    *,
    quiet: bool = False,
    attended: bool = False,
) -> tuple[Upload, bool]:
    """Read and store a log in one transaction. Returns the upload, and whether it is a repeat.

    One that cannot be read is kept as rejected. One past the limits raises `TooLarge`, and is not kept. `quiet` is
    for history that should wake nobody, and `attended` for a sender who sees a rejection, so that nobody else must.
    """
    options = {name: value.replace("\x00", "") for name, value in (options or {}).items() if value}
    filename = "".join(filter(str.isprintable, filename))[-255:]
    # The same bytes are another log if the options or a date in the name say so.
    stamp = STAMP_IN_NAME.search(filename)
    digest = hashlib.sha256(body)
    digest.update(json.dumps([stamp and stamp[0], options], sort_keys=True).encode())
    with transaction.atomic():
        lock_for_storing(pack.pk)
        same = pack.uploads.filter(digest=digest.hexdigest()).order_by()
        upload = same.light().first() if same.exists() else None
        if upload and upload.state != Upload.State.REJECTED:
            return upload, True
        upload = upload or Upload(pack=pack, digest=digest.hexdigest(), options=options)
        if not upload.alarms:  # which are dated by it
            upload.received_at = timezone.now()
        upload.filename, upload.quiet = filename, quiet
        read_and_store(upload, body)
        if upload.state == Upload.State.REJECTED and not attended:
            is_a_fault = any(finding["kind"] == "sensor" for finding in upload.alarms or ())
            note_rejection(pack, upload.detail, to_tell=not is_a_fault)
    return upload, False


def note_rejection(pack: Pack, why: str, *, to_tell: bool = True) -> None:
    """The first of a run of them is told to the fleet."""
    Pack.objects.filter(pk=pack.pk, rejection="").update(rejection=why, rejection_untold=to_tell)


def read_again(upload: Upload, options: dict[str, str] | None = None) -> None:
    """Try a rejected or failed upload once more: after an upgrade, a change to its pack, or with other options."""
    with transaction.atomic():
        lock_for_storing(upload.pack_id)
        upload.refresh_from_db(fields=["body", "folded"])
        upload.options = upload.options | (options or {})
        read_and_store(upload, kept_body(upload))


def kept_body(upload: Upload) -> bytes:
    if upload.body is None:
        raise ReadError(f"The file of {upload} is past its retention, so it cannot be read again.")
    try:
        return codec.decompress(upload.body)
    except ValueError as error:
        raise ReadError(f"The file of {upload} cannot be read again. {error}") from None


def _keep(upload: Upload, body: bytes, stored: Telemetry | None = None) -> None:
    folded = None if stored is None else _folding.fold(body, stored, upload.pack_id)
    upload.body, upload.folded = folded or codec.compress(body), bool(folded)


def read_and_store(upload: Upload, body: bytes) -> None:
    """Needs the pack's storing lock."""
    pack = Pack.objects.select_related("fleet", "pack_type").get(
        pk=upload.pack_id
    )  # as it stands now that the lock is held
    alarms = Alarms(pack, upload)
    try:
        reading, spec = _placed(pack, _read(pack, body, upload.filename, upload.options), alarms)
    except TooLarge:
        raise
    except ReadError as error:
        upload.state, upload.detail = Upload.State.REJECTED, str(error)
        _keep(upload, body)
        _save_with(alarms)
        return
    log, is_current = reading.log, _later_pack(alarms.renewals, reading.log) is None
    contradicts, unlike = alarms.against_the_stored(log)
    is_recent = bool(log.time_s[-1] > time.time() - FRESH_WITHIN_S)
    upload.fresh = is_recent and len(log) * max(log.cell_count, 2) <= FRESH_READINGS
    upload.quiet = upload.quiet and bool(log.time_s[-1] < upload.received_at.timestamp() - FRESH_WITHIN_S)
    backlog = pack.uploads.filter(state=Upload.State.STORED, fresh=False)
    if (
        not contradicts
        and may_hold_an_event(log, spec)
        and (not upload.fresh or pack.rejudge_tries or backlog.exists())
    ):
        alarms.in_stored_rows(log, spec)
    differing = chunks.store(pack, log)
    _keep(upload, body, None if differing else log)
    upload.notes = unlike + reading.notes + untrusted_notes(log, spec)
    if differing:
        upload.notes.append(
            f"At {differing:,} instants this upload differs from what was stored before. The earlier readings stay."
        )
    if reading.settled != _settled(pack) and upload.settled_before is None:
        upload.settled_before = pack.settled_reading
    upload.state, upload.detail, upload.attempts = Upload.State.STORED, "", 0
    upload.logger = reading.logger
    upload.rows, upload.start_s, upload.end_s = len(log), float(log.time_s[0]), float(log.time_s[-1])
    _save_with(alarms)
    # The same file, rejected before for its options, no longer speaks for rows that are now stored.
    for other in pack.uploads.filter(alarms__isnull=False, state=Upload.State.REJECTED) if upload.options else ():
        if other.body is not None and kept_body(other) == body:
            pack.uploads.filter(pk=other.pk).update(alarms=None)
    first, last = wording.moment(upload.start_s), wording.moment(upload.end_s)
    Pack.objects.filter(pk=pack.pk).update(
        **({"layout": spec.layout, "cell_count": log.cell_count or pack.cell_count} if is_current else {}),
        **({"rejection": "", "rejection_untold": False} if last >= (pack.last_sample_at or last) else {}),
        probe_count=max(pack.probe_count, log.temperature_c.shape[1]),
        logs_soc=pack.logs_soc or bool(np.isfinite(log.soc_percent).any()),
        logs_balancing=pack.logs_balancing or bool(log.balancing.size),
        optional_columns=[name for name in OPTIONAL if name in pack.optional_columns or log.has(name)],
        settled_reading=reading.settled if is_current else pack.settled_reading,
        first_sample_at=min(first, pack.first_sample_at or first),
        last_sample_at=max(last, pack.last_sample_at or last),
        **({"reporting": True} if last > timezone.now() - pack.fleet.silent_after else {}),
    )
    if reading.overturned:
        ask_for_correction(pack, reading.logger, {})
    transaction.on_commit(partial(queues.ask_for_diagnosis, pack.pk, fresh=upload.fresh))


def _save_with(alarms: Alarms) -> None:
    had_alarms, upload = bool(alarms.upload.alarms), alarms.upload
    alarms.write()
    upload.save()
    if upload.alarms:
        transaction.on_commit(partial(queues.hint, "sound_alarms", queues.FRESH, upload.pack_id))
    if upload.state == Upload.State.REJECTED and (had_alarms or upload.alarms):  # it has no turn of its own
        Pack.objects.filter(pk=upload.pack_id).judge_again()
        transaction.on_commit(partial(queues.ask_for_diagnosis, upload.pack_id))


def ask_for_correction(pack: Pack, logger: str, options: dict[str, str]) -> None:
    """Have a worker read this logger's kept uploads again, with these options and all that is now settled."""
    correction = {
        "logger": logger,
        "options": {name: value for name, value in options.items() if value and name != "start"},
    }
    Pack.objects.filter(pk=pack.pk).judge_again(correction=correction, correction_error="")
    transaction.on_commit(partial(queues.ask_for_diagnosis, pack.pk))


def read_for(pack: Pack, body: bytes, filename: str, options: dict[str, str]) -> tuple[Reading, PackSpec]:
    """The log as it would be stored for this pack. Nothing is."""
    alarms = Alarms(pack, Upload(pack=pack))
    reading, spec = _placed(pack, _read(pack, body, filename, options), alarms)
    return replace(reading, notes=alarms.against_the_stored(reading.log)[1] + reading.notes), spec


def _settled(pack: Pack) -> dict[str, str]:
    return pack.settled_reading | ({"timezone": pack.timezone} if pack.timezone else {})


def _read(pack: Pack, body: bytes, filename: str, options: dict[str, str]) -> Reading:
    dbcs = Dbc.objects.filter(pack_type=pack.pack_type_id).values_list("text", flat=True)
    chosen, dbc = ReadOptions.parse(**options, settled=_settled(pack)), dbcs.first() if pack.pack_type_id else None
    return read_log(body, filename, replace(chosen, capacity_ah=pack.capacity_ah, dbc=dbc))


def _later_pack(renewals: list[Repair], log: Telemetry) -> Repair | None:
    """The first repair of the whole pack since this log."""
    return next((each for each in renewals if each.at > wording.moment(log.time_s[-1])), None)


def _placed(pack: Pack, reading: Reading, alarms: Alarms) -> tuple[Reading, PackSpec]:
    """The rows that have a place among the pack's. The others can still raise an alarm."""
    log = reading.log
    if not reading.dated:
        alarms.in_unplaced_rows(log, may_be_by_hand=not pack.last_sample_at)
        raise ReadError("The log has no dates, or its clock was never set. Say when it began with the option start.")
    if reading.misdated is not None:
        alarms.clock_is_unset(reading.misdated)
    # Diagnosis looks back from the last sample, so one stamp in the future would hide the present.
    past = log.between(0, alarms.upload.received_at.timestamp() + CLOCK_SLACK_S)
    if len(past) < len(log):
        alarms.clock_is_ahead(log[len(past) :], is_all=not len(past))
    if not len(past):
        raise ReadError(f"The log starts on {wording.date(log.time_s[0])}, in the future. Check the logger's clock.")
    ahead = [f"Left out {len(log) - len(past):,} rows that are dated in the future."] if len(past) < len(log) else []
    try:
        spec = _fitting_spec(pack, past, alarms.renewals)
    except (ReadError, SpecError, WeightsError) as error:
        alarms.in_unstored_rows(past, "That upload does not fit this pack, and was not stored.")
        raise ReadError(str(error)) from None
    alarms.clock_may_be_behind(past)
    return replace(reading, log=past, notes=reading.notes + ahead), spec


def _fitting_spec(pack: Pack, log: Telemetry, renewals: list[Repair]) -> PackSpec:
    """After a repair of the whole pack, the first log says how many cells it now has."""
    count, spec = pack.cell_count, pack.spec(with_weights=not pack.layout)
    if later := _later_pack(renewals, log):
        count = later.pack_before.get("cell_count", count)
        spec = replace(spec, cells=later.pack_before.get("cells", spec.cells))
    elif count and log.cell_count not in (0, count) and pack.last_sample_at:
        count = 0 if any(each.at >= pack.last_sample_at for each in renewals) else count
    if count and log.cell_count not in (0, count):
        raise ReadError(
            f"This log has {log.cell_count} cell voltages, but the pack has {count}. Is it another pack's? If the pack "
            "was replaced, record a repair of the whole pack, and this log will be read."
        )
    return spec.for_telemetry(log)
