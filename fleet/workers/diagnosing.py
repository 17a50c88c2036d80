"""A worker's turn at one pack: measure what is new, judge, and bring its faults up to date."""

import hashlib
import logging
from dataclasses import replace
from typing import Any

import numpy as np
import psycopg
from django.db import InterfaceError, InternalError, OperationalError, connection, transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from diagnostics import pipeline, wording
from diagnostics.arrays import DAY_S, median
from diagnostics.detectors import DETECTORS
from diagnostics.interface import LOOK_BACK_S, Detector
from diagnostics.networks.cards import NETWORKS, WeightsError
from diagnostics.repairs import Repair
from diagnostics.results import DetectorState, DiagnosisJson
from diagnostics.segments import REACH_S, Span
from diagnostics.spec import SpecError
from diagnostics.views import Views
from fleet.faults.notifications import NEWS_WITHIN
from fleet.faults.tracking import track_faults
from fleet.intake.corrections import apply_correction
from fleet.models import Pack, Record, Report, Upload
from fleet.models.packs import MAX_ATTEMPTS
from fleet.running import queues
from fleet.storage.codec import decode_arrays, encode_views
from fleet.storage.locks import diagnosing
from fleet.workers.measuring import remeasure
from fleet.workers.tallies import Stopwatch

MEASURE_ALL = "all"  # in the place of a pack's `measured_with`
TREND_DAYS = 30
_LENDERS = 15
_TURN_UPLOADS = 200
_TURN_READINGS = 5_000_000  # bounds how long a pack's own fresh data waits behind its backlog
logger = logging.getLogger(__name__)


def waiting_uploads() -> QuerySet[Upload]:
    return Upload.objects.filter(state=Upload.State.STORED).defer("body")


def take_turn(pack_id: int, *, fresh_only: bool = False, wait: bool = False) -> None:
    with diagnosing(pack_id, wait=wait) as free:
        pack = Pack.objects.filter(pk=pack_id).first()
        if not free or pack is None:
            return  # whoever holds the lock looks for more work after letting go
        if pack.correction and not fresh_only:
            apply_correction(pack)
            pack.refresh_from_db()
        uploads = _claim(pack, fresh_only)
        try:
            if uploads or (pack.rejudge_tries and not fresh_only):
                _diagnose(pack, uploads)
        except (OperationalError, InterfaceError, InternalError):
            raise  # the database is away, or read-only; the sweeper brings the work back
        except Exception:
            logger.exception("Diagnosing pack %s failed", pack.serial)
    kinds = set(waiting_uploads().filter(pack_id=pack_id).order_by().values_list("fresh", flat=True).distinct())
    if kinds or Pack.objects.filter(pk=pack_id, rejudge_tries__gt=0).exists():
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
        full = (upload.rows + sum(other.rows for other in uploads)) * (pack.cell_count or 10) > _TURN_READINGS
        # One that was tried before goes alone, so that it takes no other down with it.
        if uploads and (full or upload.attempts or uploads[0].attempts or upload.fresh != uploads[0].fresh):
            break
        uploads.append(upload)
    Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).update(attempts=F("attempts") + 1)
    return uploads


def _diagnose(pack: Pack, uploads: list[Upload]) -> None:
    own = Pack.objects.filter(pk=pack.pk)
    if asked := pack.rejudge_tries and not pack.correction:
        own.filter(rejudge_tries__gt=0).update(rejudge_tries=F("rejudge_tries") - 1)
    pack = own.select_related("fleet", "pack_type").get()  # its first upload may have settled its layout since
    stopwatch, cycles, spec = Stopwatch(), [], pack.spec()
    method = hashlib.sha256(repr((spec, [(each.name, each.version) for each in DETECTORS])).encode()).hexdigest()
    if pack.last_sample_at:
        last_s = pack.last_sample_at.timestamp()
        spans = [(upload.start_s, upload.end_s) for upload in uploads if upload.start_s and upload.end_s]
        if pack.measured_with not in ("", method):
            spans.append((0.0 if pack.measured_with == MEASURE_ALL else last_s - LOOK_BACK_S - DAY_S, last_s))
        for start_s, end_s in _joined(spans):
            remeasure(pack, start_s, end_s, stopwatch.detectors)
        cycles = _recent_cycles(pack)
    diagnosis = _judged(pack, cycles, stopwatch.detectors)
    report, views = diagnosis.as_json(), diagnosis.views
    news_from_s = (timezone.now() - NEWS_WITHIN).timestamp()
    with transaction.atomic():
        if cycles:
            stored = Report(pack=pack, diagnosis=report, views=encode_views(views))
            fields = ["diagnosis", "views", "made_at"]
            Report.objects.bulk_create([stored], update_conflicts=True, update_fields=fields, unique_fields=["pack"])
            news = any((upload.end_s or 0) > news_from_s for upload in uploads)
            track_faults(pack, report, wording.moment(cycles[-1][0].end_s), news=news)
        # Someone who asked for more while this turn ran has changed these fields, and gets a turn of their own.
        own.filter(measured_with=pack.measured_with).update(
            measured_with=method, **_trend(report, views), curve_v=_curve(views)
        )
        if asked and pack.rejudge_tries < MAX_ATTEMPTS:
            own.filter(rejudge_tries=pack.rejudge_tries).update(rejudge_tries=0)
        Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).update(state=Upload.State.DIAGNOSED)
        stopwatch.save()


def _judged(pack: Pack, cycles: list[pipeline.Measured], detectors: tuple[Detector, ...]) -> pipeline.Diagnosis:
    repairs = [Repair(at.timestamp(), tuple(cells)) for at, cells in pack.repairs.values_list("at", "cells")]
    try:
        spec = replace(pack.spec(with_weights=True), type_curve_v=_type_curve_v(pack))
        return pipeline.judge(cycles, spec, detectors, repairs)
    except (WeightsError, SpecError) as error:  # the other detectors still run
        diagnosis = pipeline.judge(
            cycles, pack.spec(), [each for each in detectors if each.name not in NETWORKS], repairs
        )
        failed: DetectorState = {"state": "failed", "reason": str(error), "flagged": []}
        return replace(diagnosis, detectors=diagnosis.detectors | dict.fromkeys(NETWORKS, failed))


def _curve(views: Views) -> list[float] | None:
    curves_v = (views.get("charge_drift", {}).get("curve_v"), views.get("gap_drift", {}).get("curve_v"))
    return next((np.round(each, 4).tolist() for each in curves_v if each is not None), None)


def _type_curve_v(pack: Pack) -> tuple[float, ...]:
    """From the other packs of its type whose logs teach one. A simulated pack lends none to a real one."""
    if not pack.pack_type_id:
        return ()
    alike = {"pack_type": pack.pack_type_id, "chemistry": pack.chemistry, "simulated": pack.simulated}
    lenders = Pack.objects.filter(**alike, curve_v__isnull=False).exclude(pk=pack.pk).order_by("pk")
    curves_v = list(lenders.values_list("curve_v", flat=True)[:_LENDERS])
    return tuple(median(np.array(curves_v), axis=0).round(4).tolist()) if curves_v else ()


def _trend(report: DiagnosisJson, views: Views) -> dict[str, Any]:
    """For the fleet page: the charge of the worst finding's cell, or else of the lowest."""
    if "charge_drift" not in views and (gap := views.get("gap_drift")):
        return {"lowest_cell_percent": None, "trend_percent": (-gap["gap_percent"][-TREND_DAYS:]).round(2).tolist()}
    levels = views["charge_drift"]["level_percent"][:, -TREND_DAYS:] if "charge_drift" in views else np.empty((0, 0))
    lately = median(levels[:, -3:])
    if not np.isfinite(lately).any():
        return {"lowest_cell_percent": None, "trend_percent": []}
    cell = next((finding["cell"] - 1 for finding in report["findings"] if finding["cell"]), np.nanargmin(lately))
    own = levels[min(cell, len(levels) - 1)]
    return {
        "lowest_cell_percent": round(float(np.nanmin(lately)), 2),
        "trend_percent": own[np.isfinite(own)].round(2).tolist(),
    }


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
    for cycle_id, name, state, reason, data in _in_binary(
        records.values_list("cycle_id", "detector", "state", "reason", "data")
    ):
        cycles[cycle_id][1][name] = pipeline.Outcome(
            state, reason or None, None if data is None else decode_arrays(data)
        )
    return list(cycles.values())


def _in_binary(rows: QuerySet) -> list[tuple[Any, ...]]:
    """Django asks for text, in which PostgreSQL spells every byte as two."""
    with connection.wrap_database_errors, psycopg.Cursor(connection.connection) as cursor:
        return cursor.execute(*rows.query.sql_with_params(), binary=True).fetchall()
