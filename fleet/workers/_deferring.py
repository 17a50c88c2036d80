"""While the workers are behind, an upload that shows nothing new gets a fast check, and the whole diagnosis waits."""

from collections.abc import Sequence
from datetime import timedelta

from django.db.models import QuerySet
from django.utils import timezone

from diagnostics import fast_check
from diagnostics.interface import Detector
from diagnostics.spec import PackSpec
from fleet.models import Pack, Upload
from fleet.running import queues
from fleet.workers._evaluating import cycles_since

BEHIND_PACKS = 8  # So many packs wait with fresh data: a second or two of whole diagnoses.
LONGEST_WAIT = timedelta(hours=24)
_CAUGHT_UP_AT_ONCE = 100


def are_behind() -> bool:
    waiting = Upload.objects.filter(state=Upload.State.STORED, fresh=True).order_by()
    return len(waiting.values_list("pack_id").distinct()[:BEHIND_PACKS]) == BEHIND_PACKS


def may_defer(pack: Pack, uploads: Sequence[Upload]) -> bool:
    """Whether a fast check may do: the data follows on from a recent diagnosis, and nothing else has changed."""
    if (since_s := pack.judged_until_s) is None or pack.rejudge_tries or pack.correction:
        return False
    follow_on = all(
        since_s < (each.start_s or 0) and (each.end_s or 0) < since_s + fast_check.STANDS_FOR_S for each in uploads
    )
    return follow_on and not any(each.alarms or each.attempts for each in uploads) and are_behind()


def has_news(pack: Pack, spec: PackSpec, detectors: Sequence[Detector]) -> bool:
    assert pack.judged_until_s is not None
    cycles = cycles_since(pack, pack.judged_until_s - fast_check.LEARNS_FROM_S, fast_check.needed_features(detectors))
    return fast_check.has_news(cycles, pack.judged_until_s, spec, lambda: pack.diagnosis()["findings"], detectors)


def catch_up_with_due() -> None:
    """Queues deferred diagnoses: the oldest while there is time, and in any case those that have waited a day."""
    waiting = Pack.objects.filter(put_off_at__isnull=False, judged_until_s__isnull=False).order_by("put_off_at")
    if are_behind() or not queues.is_empty(queues.BACKLOG):
        catch_up(waiting.filter(put_off_at__lt=timezone.now() - LONGEST_WAIT))
    else:
        catch_up(waiting[:_CAUGHT_UP_AT_ONCE])


def catch_up(packs: QuerySet[Pack]) -> None:
    for pack_id in list(packs.values_list("pk", flat=True)):
        if Pack.objects.filter(pk=pack_id, judged_until_s__isnull=False).judge_again(judged_until_s=None):
            queues.ask_for_diagnosis(pack_id)
