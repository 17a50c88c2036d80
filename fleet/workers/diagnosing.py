"""A worker's turn at one pack: measure what is new, evaluate, and bring its faults up to date."""

import hashlib
import logging
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from django.db import InterfaceError, InternalError, OperationalError, connection, transaction
from django.db.models import F, Max, Min, QuerySet
from django.utils import timezone

from diagnostics import wording
from diagnostics.arrays import DAY_S, median
from diagnostics.chart_data import Views, first_of
from diagnostics.fast_check import can_stand
from diagnostics.features.segments import REACH_S
from diagnostics.health.tallies import TALLIES
from diagnostics.interface import LOOK_BACK_S, Detector
from diagnostics.results import DiagnosisJson, FindingJson
from diagnostics.stages import features_of
from diagnostics.verdict.earlier_findings import not_repaired
from diagnostics.wording import seconds
from fleet.faults.notifications import NEWS_WITHIN
from fleet.faults.tracking import raise_alarms, track_faults
from fleet.intake.corrections import apply_correction
from fleet.models import Pack, Repair, Report, Upload
from fleet.models.packs import MAX_ATTEMPTS
from fleet.running import queues
from fleet.storage import _evidence
from fleet.storage.codec import encode_views
from fleet.storage.locks import diagnosing, lock_faults
from fleet.workers import _deferring
from fleet.workers._alarms import sound_alarms, standing_alarms
from fleet.workers._evaluating import cycles_until, evaluated, repairs_of
from fleet.workers._health import for_lists, life_of, outdate_periods
from fleet.workers._past import findings_before_the_look_back, outdate
from fleet.workers.measuring import remeasure
from fleet.workers.tallies import Stopwatch

MEASURE_ALL = "all"  # in the place of a pack's `measured_with`
TREND_DAYS = 30
_TURN_UPLOADS = 200
_TURN_READINGS = 5_000_000  # bounds how long a pack's own fresh data waits behind its backlog
_NEEDED_FOR_A_TURN = ("rows", "attempts", "fresh", "quiet", "start_s", "end_s", "alarms")
logger = logging.getLogger(__name__)


def waiting_uploads() -> QuerySet[Upload]:
    return Upload.objects.filter(state=Upload.State.STORED).light()


def take_turn(pack_id: int, *, fresh_only: bool = False, wait: bool = False) -> None:
    sound_alarms(pack_id)
    with diagnosing(pack_id, wait=wait) as free:
        pack = Pack.objects.filter(pk=pack_id).only("serial", "correction", "rejudge_tries", "cell_count").first()
        if not free or pack is None:
            return  # whoever holds the lock looks for more work after letting go
        if pack.correction and not fresh_only:
            apply_correction(pack)
            pack.refresh_from_db()
            sound_alarms(pack_id)
        uploads = _claim(pack, fresh_only)
        try:
            if uploads or (pack.rejudge_tries and not fresh_only):
                _diagnose(pack, uploads, in_a_hurry=fresh_only)
        except (OperationalError, InterfaceError, InternalError):
            raise  # the database is away, or read-only; the sweeper brings the work back
        except Exception:
            logger.exception("Diagnosing pack %s failed", pack.serial)
    _ask_for_what_is_left(pack_id)


def _ask_for_what_is_left(pack_id: int) -> None:
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT DISTINCT fresh FROM fleet_upload WHERE pack_id = %s AND state = 'stored' "
            "UNION ALL SELECT false FROM fleet_pack WHERE id = %s AND rejudge_tries > 0",
            [pack_id, pack_id],
        )
        lanes = [fresh for (fresh,) in cursor.fetchall()]
    if lanes:
        queues.ask_for_diagnosis(pack_id, fresh=any(lanes))


def _claim(pack: Pack, fresh_only: bool) -> list[Upload]:
    """The uploads for this turn. The attempt is counted first, so that one which kills the worker is counted too."""
    waiting = waiting_uploads().filter(pack=pack)
    detail = f"Diagnosis broke off {MAX_ATTEMPTS} times. The samples are stored; the worker's log has the cause."
    in_turn = (waiting.filter(fresh=True) if fresh_only else waiting).order_by("-fresh", "attempts", "start_s")
    first = list(in_turn.only(*_NEEDED_FOR_A_TURN)[:_TURN_UPLOADS])
    if any(upload.attempts >= MAX_ATTEMPTS for upload in first):
        waiting.filter(attempts__gte=MAX_ATTEMPTS).update(state=Upload.State.FAILED, detail=detail)
    uploads: list[Upload] = []
    for upload in (upload for upload in first if upload.attempts < MAX_ATTEMPTS):
        full = (upload.rows + sum(other.rows for other in uploads)) * (pack.cell_count or 10) > _TURN_READINGS
        # One that was tried before goes alone, so that it takes no other down with it.
        if uploads and (full or upload.attempts or uploads[0].attempts or _lane(upload) != _lane(uploads[0])):
            break
        uploads.append(upload)
    Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).update(attempts=F("attempts") + 1)
    return uploads


def _lane(upload: Upload) -> tuple[bool, bool]:
    return upload.fresh, upload.quiet


def _diagnose(pack: Pack, uploads: list[Upload], *, in_a_hurry: bool) -> None:
    own = Pack.objects.filter(pk=pack.pk)
    if asked := pack.rejudge_tries and not pack.correction and not in_a_hurry:
        own.filter(rejudge_tries__gt=0).update(rejudge_tries=F("rejudge_tries") - 1)
    undone = [] if in_a_hurry else list(pack.uploads.filter(undo_waiting=True).light().order_by("received_at"))
    pack = own.select_related("fleet", "pack_type").get()  # its first upload may have settled its layout since
    stopwatch, spec = Stopwatch(), pack.spec()
    versions = [(name, each.version) for name, each in features_of((*stopwatch.detectors, TALLIES)).items()]
    method = hashlib.sha256(repr((spec, versions)).encode()).hexdigest()
    may_glance = in_a_hurry and pack.measured_with == method and _deferring.may_defer(pack, uploads)
    taken_back, repairs = (
        list(pack.repairs.filter(undo_waiting=True)) if pack.rejudge_tries or asked else [],
        repairs_of(pack),
    )
    _measure(pack, uploads, undone, method, stopwatch.detectors)
    if may_glance and not _deferring.has_news(pack, spec, stopwatch.detectors):
        with transaction.atomic():
            if not pack.put_off_at:
                own.update(put_off_at=timezone.now())
            _finish(uploads, stopwatch)
        return
    cycles = cycles_until(pack)
    now = wording.moment(cycles[-1][0].end_s) if cycles else timezone.now()
    earlier, is_whole = findings_before_the_look_back(
        pack, now.timestamp(), method, stopwatch.detectors, in_a_hurry=in_a_hurry
    )
    diagnosis = replace(
        evaluated(pack, cycles, stopwatch.detectors),
        elsewhere=[*earlier, *standing_alarms(pack, uploads)],
        life=partial(life_of, pack, now.timestamp(), repairs),
    )
    report, views = diagnosis.as_json(), diagnosis.views
    with transaction.atomic():
        lock_faults(pack.pk)
        is_outdated = repairs_of(pack) != repairs or pack.uploads.filter(undo_waiting=True).count() > len(undone)
        if is_outdated:
            # The next turn makes the report. Only heat cannot wait for it.
            recent = [each for each in report["findings"] if each["kind"] == "thermal_event" and _is_in(each, uploads)]
            raise_alarms(pack, not_repaired(recent, repairs_of(pack)), now, quiet=any(each.quiet for each in uploads))
            waiting_uploads().filter(pk__in=[upload.pk for upload in uploads]).update(attempts=0, fresh=False)
            own.judge_again()
            return
        if cycles or report["findings"] or undone:
            _store(pack, report, views, now, uploads, undone, taken_back)
        # Someone who asked for more while this turn ran has changed these fields, and gets a turn of their own.
        own.filter(measured_with=pack.measured_with).update(
            measured_with=method, **_trend(report, views), **for_lists(report.get("health")), curve_v=_curve(views)
        )
        own.update(
            judged_until_s=cycles[-1][0].end_s if cycles and can_stand(report, stopwatch.detectors) else None,
            put_off_at=None,
        )
        if asked and pack.rejudge_tries < MAX_ATTEMPTS:
            own.filter(rejudge_tries=pack.rejudge_tries).update(rejudge_tries=0)
        if not is_whole:
            own.filter(rejudge_tries=0).judge_again()
        for upload in undone:
            Upload.objects.filter(pk=upload.pk, trail=upload.trail).update(undo_waiting=False)
        pack.repairs.filter(pk__in=[repair.pk for repair in taken_back]).update(undo_waiting=False)
        _finish(uploads, stopwatch)


def _finish(uploads: list[Upload], stopwatch: Stopwatch) -> None:
    # One that was withdrawn or read again meanwhile has another state, or no attempt.
    claimed = waiting_uploads().filter(pk__in=[upload.pk for upload in uploads], attempts__gt=0)
    claimed.update(state=Upload.State.DIAGNOSED)
    stopwatch.save()


def _is_in(finding: FindingJson, uploads: list[Upload]) -> bool:
    standing = Upload.objects.filter(pk__in=[upload.pk for upload in uploads]).stored()
    return standing.filter(start_s__lte=seconds(finding["last_heat_at"]), end_s__gte=seconds(finding["since"])).exists()


def _measure(
    pack: Pack, uploads: list[Upload], undone: list[Upload], method: str, detectors: tuple[Detector, ...]
) -> None:
    spans = [(upload.start_s, upload.end_s) for upload in uploads if upload.start_s and upload.end_s]
    for start_s, end_s in [(upload.start_s, upload.end_s) for upload in undone if upload.start_s and upload.end_s]:
        gone = pack.cycles.filter(start_s__range=(start_s - DAY_S, end_s), end_s__gte=start_s)
        bounds_s = gone.aggregate(first=Min("start_s"), last=Max("end_s"))
        spans.append((min(bounds_s["first"] or start_s, start_s), max(bounds_s["last"] or end_s, end_s)))
        with transaction.atomic():  # A crash must not leave a hole of unknown size.
            gone.delete()
            outdate_periods(pack, *spans[-1])
            remeasure(pack, *spans[-1], detectors)
    outdate(pack, _joined(spans))
    spans = spans[: len(spans) - sum(bool(upload.start_s) for upload in undone)]
    if pack.last_sample_at and pack.measured_with not in ("", method):
        last_s = pack.last_sample_at.timestamp()
        spans.append((0.0 if pack.measured_with == MEASURE_ALL else last_s - LOOK_BACK_S - DAY_S, last_s))
    for start_s, end_s in _joined(spans):
        remeasure(pack, start_s, end_s, detectors)


def _store(
    pack: Pack,
    report: DiagnosisJson,
    views: Views,
    now: datetime,
    uploads: list[Upload],
    undone: list[Upload],
    taken_back: list[Repair],
) -> None:
    """The faults, what they rest on, and the report."""
    made_at = timezone.now()
    news_from_s = (made_at - NEWS_WITHIN).timestamp()
    quiet = bool(uploads) and uploads[0].quiet and not pack.put_off_at  # what got only a fast check was current
    news = bool(pack.put_off_at) or (not quiet and any((upload.end_s or 0) > news_from_s for upload in uploads))
    imported = any((upload.start_s or 0) < news_from_s for upload in uploads)
    withdrawn = [upload for upload in undone if upload.state == Upload.State.WITHDRAWN]
    shown = track_faults(
        pack, report, now, news=news, imported=imported, quiet=quiet, withdrawn=withdrawn, taken_back=taken_back
    )
    stored = Report(pack=pack, diagnosis=report, views=encode_views(views))
    if not pack.last_sample_at and not report["findings"]:
        Report.objects.filter(pack=pack).delete()
        if not pack.faults.all().open().exists():
            Pack.objects.filter(pk=pack.pk).update(summary=Pack._meta.get_field("summary").default)
        return
    fields = ["diagnosis", "views", "made_at"]
    Report.objects.bulk_create([stored], update_conflicts=True, update_fields=fields, unique_fields=["pack"])
    _evidence.keep_up(shown, now, stored, made_at)


def _curve(views: Views) -> list[float] | None:
    return None if (curve_v := first_of("curve_v", views)) is None else np.round(curve_v, 4).tolist()


def _trend(report: DiagnosisJson, views: Views) -> dict[str, Any]:
    """For the fleet page: the charge of the worst finding's cell, or else of the lowest."""
    levels, gap_percent = first_of("level_percent", views), first_of("gap_percent", views)
    if levels is None and gap_percent is not None:
        return {"lowest_cell_percent": None, "trend_percent": (-gap_percent[-TREND_DAYS:]).round(2).tolist()}
    levels = np.empty((0, 0)) if levels is None else levels[:, -TREND_DAYS:]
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
