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
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.networks.cards import WeightsError
from diagnostics.readers import ReadError, Reading, ReadOptions, TooLarge, read_log
from diagnostics.readers.times import STAMP_IN_NAME
from diagnostics.segments import untrusted_notes
from diagnostics.spec import PackSpec, SpecError
from diagnostics.telemetry import OPTIONAL
from fleet.models import Dbc, Pack, Upload
from fleet.running import queues
from fleet.storage import chunks, codec
from fleet.storage.locks import lock_for_storing

FRESH_WITHIN_S = 6 * HOUR_S
FRESH_READINGS = 500_000
CLOCK_SLACK_S = 2 * DAY_S  # a wrong time zone puts a clock at most a day ahead


def receive(pack: Pack, body: bytes, filename: str = "", options: dict[str, str] | None = None) -> tuple[Upload, bool]:
    """Read and store a log in one transaction. Returns the upload, and whether it is a repeat.

    One that cannot be read is kept as rejected. One past the limits raises `TooLarge`, and is not kept.
    """
    options = {name: value.replace("\x00", "") for name, value in (options or {}).items() if value}
    filename = "".join(filter(str.isprintable, filename))[-255:]
    # The same bytes are another log if the options or a date in the name say so.
    stamp = STAMP_IN_NAME.search(filename)
    digest = hashlib.sha256(body)
    digest.update(json.dumps([stamp and stamp[0], options], sort_keys=True).encode())
    with transaction.atomic():
        lock_for_storing(pack.pk)
        upload = pack.uploads.defer("body").filter(digest=digest.hexdigest()).first()
        if upload and upload.state != Upload.State.REJECTED:
            return upload, True
        upload = upload or Upload(pack=pack, digest=digest.hexdigest(), options=options)
        upload.filename, upload.body = filename, codec.compress(body)
        read_and_store(upload, body)
    return upload, False


def read_again(upload: Upload, options: dict[str, str] | None = None) -> None:
    """Try a rejected or failed upload once more: after an upgrade, a change to its pack, or with other options."""
    with transaction.atomic():
        lock_for_storing(upload.pack_id)
        upload.options = upload.options | (options or {})
        read_and_store(upload, kept_body(upload))


def kept_body(upload: Upload) -> bytes:
    if upload.body is None:
        raise ReadError(f"The file of {upload} is past its retention, so it cannot be read again.")
    return codec.decompress(upload.body)


def read_and_store(upload: Upload, body: bytes) -> None:
    """Needs the pack's storing lock."""
    pack = Pack.objects.select_related("fleet", "pack_type").get(
        pk=upload.pack_id
    )  # as it stands now that the lock is held
    try:
        reading, spec = read_for(pack, body, upload.filename, upload.options)
    except TooLarge:
        raise
    except ReadError as error:
        upload.state, upload.detail = Upload.State.REJECTED, str(error)
        upload.save()
        return
    log, differing = reading.log, chunks.store(pack, reading.log)
    upload.notes = reading.notes + untrusted_notes(log, spec)
    if differing:
        upload.notes.append(
            f"At {differing:,} instants this upload differs from what was stored before. The earlier readings stay."
        )
    upload.state, upload.detail, upload.attempts = Upload.State.STORED, "", 0
    upload.logger = reading.logger
    upload.rows, upload.start_s, upload.end_s = len(log), float(log.time_s[0]), float(log.time_s[-1])
    upload.fresh = upload.end_s > time.time() - FRESH_WITHIN_S and len(log) * max(log.cell_count, 2) <= FRESH_READINGS
    upload.save()
    first, last = wording.moment(upload.start_s), wording.moment(upload.end_s)
    Pack.objects.filter(pk=pack.pk).update(
        layout=spec.layout,
        cell_count=log.cell_count or pack.cell_count,
        probe_count=max(pack.probe_count, log.temperature_c.shape[1]),
        logs_soc=pack.logs_soc or bool(np.isfinite(log.soc_percent).any()),
        logs_balancing=pack.logs_balancing or bool(log.balancing.size),
        optional_columns=[name for name in OPTIONAL if name in pack.optional_columns or log.has(name)],
        settled_reading=reading.settled,
        first_sample_at=min(first, pack.first_sample_at or first),
        last_sample_at=max(last, pack.last_sample_at or last),
        **({"reporting": True} if last > timezone.now() - pack.fleet.silent_after else {}),
    )
    if reading.overturned:
        ask_for_correction(pack, reading.logger, {})
    transaction.on_commit(partial(queues.ask_for_diagnosis, pack.pk, fresh=upload.fresh))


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
    settled = pack.settled_reading | ({"timezone": pack.timezone} if pack.timezone else {})
    dbcs = Dbc.objects.filter(pack_type=pack.pack_type_id).values_list("text", flat=True)
    chosen, dbc = ReadOptions.parse(**options, settled=settled), dbcs.first() if pack.pack_type_id else None
    reading = read_log(body, filename, replace(chosen, capacity_ah=pack.capacity_ah, dbc=dbc))
    log = reading.log
    if not reading.dated:
        raise ReadError("The log has no dates, or its clock was never set. Say when it began with the option start.")
    if pack.cell_count and log.cell_count not in (0, pack.cell_count):
        raise ReadError(
            f"This log has {log.cell_count} cell voltages, but the pack has {pack.cell_count}. Is it another pack's?"
        )
    # Diagnosis looks back from the last sample, so one stamp in the future would hide the present.
    past = log.between(0, time.time() + CLOCK_SLACK_S)
    if not len(past):
        raise ReadError(f"The log starts on {wording.date(log.time_s[0])}, in the future. Check the logger's clock.")
    ahead = [f"Left out {len(log) - len(past):,} rows that are dated in the future."] if len(past) < len(log) else []
    try:
        spec = pack.spec(with_weights=not pack.layout).for_telemetry(past)
        return replace(reading, log=past, notes=reading.notes + ahead), spec
    except (SpecError, WeightsError) as error:
        raise ReadError(str(error)) from None
