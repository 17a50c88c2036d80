"""A worker's turn at one pack: measure what is new, judge, and bring its faults up to date."""

import hashlib
import logging

from django.db import InterfaceError, OperationalError, transaction
from django.db.models import F, Q, QuerySet

from diagnostics import pipeline, wording
from diagnostics.arrays import DAY_S
from diagnostics.detectors import DETECTORS
from diagnostics.detectors.base import LOOK_BACK_S
from diagnostics.segments import REACH_S, Span
from fleet import queues
from fleet.codec import decode_arrays, encode_json
from fleet.corrections import apply_correction
from fleet.fault_tracking import track_faults
from fleet.locks import diagnosing
from fleet.measuring import remeasure
from fleet.models import Pack, Record, Report, Upload

MAX_ATTEMPTS = 3
_TURN_UPLOADS = 200
_TURN_READINGS = 5_000_000  # bounds how long a pack's own fresh data waits behind its backlog
logger = logging.getLogger(__name__)


def waiting_uploads() -> QuerySet[Upload]:
    return Upload.objects.filter(state=Upload.State.STORED).defer("body")


def take_turn(pack_id: int, *, fresh_only: bool = False) -> None:
    with diagnosing(pack_id) as free:
        pack = Pack.objects.filter(pk=pack_id).first()
        if not free or pack is None:
            return  # whoever holds the lock looks for more work after letting go
        if pack.correction and not fresh_only:
            apply_correction(pack)
        uploads = _claim(pack, fresh_only)
        try:
            if uploads or (pack.stale and not fresh_only):
                _diagnose(pack, uploads)
        except (OperationalError, InterfaceError):
            raise  # the database is away; the sweeper brings the work back
        except Exception:
            logger.exception("Diagnosing pack %s failed", pack.serial)
    kinds = set(waiting_uploads().filter(pack_id=pack_id).order_by().values_list("fresh", flat=True).distinct())
    if kinds or (fresh_only and pack.stale):
        queues.ask_for_diagnosis(pack_id, fresh=True in kinds)


def _claim(pack: Pack, fresh_only: bool) -> list[Upload]:
    """The uploads for this turn. The attempt is counted first, so that one which kills the worker is counted too."""
    waiting = waiting_uploads().filter(pack=pack)
    detail = f"Diagnosis broke off {MAX_ATTEMPTS} times. The samples are stored; the worker's log has the cause."
    waiting.filter(attempts__gte=MAX_ATTEMPTS).update(state=Upload.State.FAILED, detail=detail)
    uploads: list[Upload] = []
    for upload in (waiting.filter(fresh=True) if fresh_only else waiting).order_by("-fresh", "attempts", "start_s")[
        :_TURN_UPLOADS
    ]:
        full = (upload.rows + sum(other.rows for other in uploads)) * pack.cell_count > _TURN_READINGS
        # One that was tried before goes alone, so that it takes no other down with it.
        if uploads and (full or upload.attempts or uploads[0].attempts or upload.fresh != uploads[0].fresh):
            break
        uploads.append(upload)
    Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).update(attempts=F("attempts") + 1)
    return uploads


def _diagnose(pack: Pack, uploads: list[Upload]) -> None:
    Pack.objects.filter(pk=pack.pk, correction__isnull=True).update(stale=False)
    pack.refresh_from_db()  # the first upload may have settled its layout since
    if pack.last_sample_at is None:
        return
    spans = [(upload.start_s, upload.end_s) for upload in uploads if upload.start_s and upload.end_s]
    method = hashlib.sha256(
        repr((pack.spec(), [(detector.name, detector.version) for detector in DETECTORS])).encode()
    ).hexdigest()
    if pack.measured_with not in ("", method):
        last_s = pack.last_sample_at.timestamp()
        spans.append((last_s - LOOK_BACK_S - DAY_S, last_s))
    for start_s, end_s in _joined(spans):
        remeasure(pack, start_s, end_s)
    cycles = _recent_cycles(pack)
    diagnosis = pipeline.judge(cycles, pack.spec())
    report = diagnosis.as_json()
    views = encode_json({name: judgement.view for name, judgement in diagnosis.judgements.items()})
    with transaction.atomic():
        Report.objects.update_or_create(pack=pack, defaults={"diagnosis": report, "views": views})
        Pack.objects.filter(pk=pack.pk).update(measured_with=method)
        if cycles:
            track_faults(pack, report, wording.moment(cycles[-1][0].end_s))
        Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).update(state=Upload.State.DIAGNOSED)


def _joined(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    joined: list[tuple[float, float]] = []
    for start_s, end_s in sorted(spans):
        if joined and start_s <= joined[-1][1] + 2 * REACH_S:
            joined[-1] = (joined[-1][0], max(end_s, joined[-1][1]))
        else:
            joined.append((start_s, end_s))
    return joined


def _recent_cycles(pack: Pack) -> list[pipeline.Measured]:
    now_s = pack.cycles.order_by("-start_s").values_list("end_s", flat=True).first()
    if now_s is None:
        return []
    # No cycle is a day long, so this bound on the indexed column loses none.
    recent = pack.cycles.filter(start_s__gte=now_s - LOOK_BACK_S - DAY_S).order_by("start_s")
    cycles: dict[int, pipeline.Measured] = {
        pk: (Span(kind, start_s, end_s), {})
        for pk, kind, start_s, end_s in recent.values_list("pk", "kind", "start_s", "end_s")
    }
    wanted = Q()
    for detector in DETECTORS:
        wanted |= Q(detector=detector.name, cycle__end_s__gte=now_s - detector.look_back_s)
    records = Record.objects.filter(wanted, cycle__pack=pack, cycle__start_s__gte=now_s - LOOK_BACK_S - DAY_S)
    for cycle_id, name, state, reason, data in records.values_list("cycle_id", "detector", "state", "reason", "data"):
        cycles[cycle_id][1][name] = pipeline.Outcome(
            state, reason or None, None if data is None else decode_arrays(data)
        )
    return list(cycles.values())
