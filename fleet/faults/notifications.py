"""Who is told what. Messages are written in the transaction of their cause; `delivery` sends them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial

from django.conf import settings
from django.db import transaction
from django.db.models import DurationField, ExpressionWrapper, F
from django.utils import timezone

from diagnostics import wording
from diagnostics.verdict import SEVERITIES
from fleet.models import Delivery, Destination, Fault, Pack
from fleet.models.fleets import DEMO_FLEET
from fleet.running import queues
from fleet.storage.locks import lock_faults

NEWS_WITHIN = timedelta(days=7)  # older data is an import; a vehicle can be out of reach for a long weekend


def post(destinations: Iterable[Destination], title: str, body: str, path: str, severity: str = "") -> None:
    # A line break in a name must not start a header of its own.
    title, body = " ".join(title.split()), f"{body}\n\n{settings.PUBLIC_URL}{path}"
    deliveries = [Delivery(destination=each, severity=severity, title=title, body=body) for each in destinations]
    if Delivery.objects.bulk_create(deliveries):
        transaction.on_commit(partial(queues.hint, "deliver", queues.CHORES))


def _named(pack: Pack) -> str:
    return f"{pack.serial} ({pack.name})" if pack.name else pack.serial


def _is_demo(pack: Pack) -> bool:
    return pack.simulated and pack.fleet.name == DEMO_FLEET


def _tell_of(fault: Fault, lead: str) -> None:
    listening = SEVERITIES[: SEVERITIES.index(fault.severity) + 1]
    destinations = Destination.objects.filter(fleet=fault.pack.fleet_id, least_severity__in=listening)
    body = " ".join(filter(None, (fault.finding["summary"], fault.finding.get("next_step"))))
    post(
        destinations, f"{lead}: {fault.title}, in {_named(fault.pack)}", body, fault.get_absolute_url(), fault.severity
    )


def announce(fault: Fault) -> None:
    """Once for each time that it opened or got worse, when current data shows it and nobody has taken it up."""
    ended = fault.finding.get("ended_at")
    long_over = ended and datetime.fromisoformat(ended) < timezone.now() - NEWS_WITHIN
    if (
        fault.announced_severity
        or fault.state != Fault.State.NEW
        or fault.is_shelved
        or long_over
        or _is_demo(fault.pack)
    ):
        return
    is_worse = fault.events.filter(action__in=("worsened", "returned")).exists()
    _tell_of(fault, f"Now worse, {fault.severity}" if is_worse else fault.severity.title())
    fault.announced_severity = fault.severity
    if fault.severity == "critical":
        fault.remind_at = timezone.now() + timedelta(minutes=fault.pack.fleet.remind_after_minutes)
    fault.save(update_fields=["announced_severity", "remind_at"])


def remind() -> None:
    """Of critical faults that are still unacknowledged."""
    for fault in Fault.objects.filter(remind_at__lte=timezone.now()).select_related("pack"):
        with transaction.atomic():
            lock_faults(fault.pack_id)
            if Fault.objects.filter(pk=fault.pk, remind_at__lte=timezone.now()).update(remind_at=None):
                _tell_of(fault, "Still unacknowledged, critical")


def announce_silence() -> None:
    allowed = ExpressionWrapper(F("fleet__silent_after_hours") * timedelta(hours=1), DurationField())
    for pack in Pack.objects.filter(reporting=True, last_sample_at__lt=timezone.now() - allowed).select_related(
        "fleet"
    ):
        with transaction.atomic():
            still = Pack.objects.filter(pk=pack.pk, reporting=True, last_sample_at=pack.last_sample_at)
            if still.update(reporting=False) and pack.last_sample_at and not _is_demo(pack):
                body = (
                    f"Its last sample is from {wording.clock(pack.last_sample_at.timestamp())}. It is unwatched until "
                    "it reports."
                )
                post(
                    pack.fleet.destinations.filter(silence=True),
                    f"Silent: {_named(pack)}",
                    body,
                    pack.get_absolute_url(),
                )
