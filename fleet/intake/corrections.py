"""A corrected way of reading, applied to a pack's kept uploads."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from django.db import transaction

from diagnostics.readers import ReadError, ReadOptions, TooLarge
from fleet.intake._read_settings import Settings
from fleet.intake.ingest import kept_body, read_and_store
from fleet.models import Pack, Upload
from fleet.models.packs import MAX_ATTEMPTS
from fleet.storage import chunks
from fleet.storage.locks import lock_for_storing


def apply_correction(pack: Pack) -> None:
    """Rebuild the pack's telemetry from its uploads, in the order they came. Needs the diagnosing lock.

    If one that was stored can no longer be read, nothing changes, and the pack says why.
    """
    own = Pack.objects.filter(pk=pack.pk)
    _count_attempt(pack)
    with transaction.atomic():
        lock_for_storing(pack.pk)
        pack.refresh_from_db()
        if not pack.correction:
            return
        try:
            with transaction.atomic():
                if "logger" in pack.correction:
                    _rebuild(pack, pack.correction)
                else:
                    _retry_rejected(pack)
        except ReadError as error:
            own.update(correction_error=str(error))
        own.update(correction=None)


def _count_attempt(pack: Pack) -> None:
    """Counts an attempt before the work and apart from it, so that one which kills its worker is counted too."""
    pack.refresh_from_db()
    if not pack.correction:
        return
    unchanged = Pack.objects.filter(pk=pack.pk, correction=pack.correction)
    if (attempts := pack.correction.get("attempts", 0)) < MAX_ATTEMPTS:
        unchanged.update(correction=pack.correction | {"attempts": attempts + 1})
    else:
        error = f"Reading them broke off {MAX_ATTEMPTS} times. The worker's log has the cause."
        unchanged.update(correction=None, correction_error=error)


def _retry_rejected(pack: Pack) -> None:
    rejected = pack.uploads.filter(state=Upload.State.REJECTED, body__isnull=False).order_by("received_at")
    for upload_id in list(rejected.values_list("pk", flat=True)):
        upload = Upload.objects.get(pk=upload_id)
        with suppress(TooLarge):
            read_and_store(upload, kept_body(upload))


def _rebuild(pack: Pack, correction: dict[str, Any]) -> None:
    chunks.remove(pack, -math.inf, math.inf)
    pack.cycles.all().delete()
    pack.checkpoints.update(judged_with="")
    settled = {key: value for key, value in pack.settled_reading.items() if key != "cells"}
    blank = {
        "cell_count": 0,
        "probe_count": 0,
        "logs_soc": False,
        "logs_balancing": False,
        "optional_columns": [],
        "first_sample_at": None,
        "last_sample_at": None,
    }
    layout = "" if pack.layout in ("cell", "series") else pack.layout  # these two follow from the number of cells
    Pack.objects.filter(pk=pack.pk).update(settled_reading=settled, layout=layout, **blank)
    # Rejected uploads come last, so that they cannot displace or contradict what was stored.
    in_order = sorted(
        pack.uploads.standing().order_by("received_at").values_list("pk", "state"),
        key=lambda row: row[1] == Upload.State.REJECTED,
    )
    for upload_id, state in in_order:
        upload = Upload.objects.get(pk=upload_id)
        if upload.body is None and state == Upload.State.REJECTED:
            continue
        if correction["logger"] in ("", upload.logger) or not upload.logger:
            upload.options = _overruled(upload.options, correction["options"])
        read_and_store(upload, kept_body(upload), _settings_for(upload, correction))
        if upload.state == Upload.State.REJECTED and state != Upload.State.REJECTED:
            raise ReadError(f"{upload}: {upload.detail}")


def _settings_for(upload: Upload, correction: dict[str, Any]) -> Settings | None:
    """How the upload was read, but for what was learnt since. None is to read it afresh."""
    if not correction["logger"] or (settings := Settings.of(upload)) is None:
        return None
    if correction["logger"] == upload.logger and "map" in correction["options"]:  # The map may choose other cells.
        settings = replace(settings, settled={key: each for key, each in settings.settled.items() if key != "cells"})
    return settings.having_learnt(correction.get("learnt", {}))


def _overruled(options: dict[str, str], correction: dict[str, str]) -> dict[str, str]:
    try:
        kept = ReadOptions.parse(map=options.get("map")).map
    except ReadError:
        kept = {}  # the very reason that it was rejected
    mapping = kept | ReadOptions.parse(map=correction.get("map")).map
    merged = options | correction | {"map": ",".join(f"{key}={value}" for key, value in mapping.items())}
    return {name: value for name, value in merged.items() if value}
