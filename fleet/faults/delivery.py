"""Sending the waiting messages through apprise, and trying again until they arrive."""

import logging
import time
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.utils import timezone

from fleet.faults import _services
from fleet.faults._services import BadDestination
from fleet.models import Delivery, Destination

__all__ = ["GIVE_UP_AFTER", "BadDestination", "deliver_due", "service_for"]
GIVE_UP_AFTER = timedelta(days=3)
_FIRST_WAIT_S, _LONGEST_WAIT_S, _ROUND_S = 5, 600, 15
logger = logging.getLogger(__name__)


def service_for(url: str) -> Any:
    return _services.service_for(url)


def deliver_due() -> bool:
    """For a few seconds. Returns whether more is due."""
    deadline, down = time.monotonic() + _ROUND_S, set[int]()
    while time.monotonic() < deadline:
        # The row stays locked while it is sent, so no two workers send it. Only a crash just then repeats it.
        with transaction.atomic():
            due = Delivery.objects.filter(state=Delivery.State.WAITING, due_at__lte=timezone.now())
            due = due.exclude(destination__in=down).select_related("destination").order_by("attempts", "pk")
            delivery = due.select_for_update(skip_locked=True, of=["self"]).first()
            if delivery is None:
                return False
            delivery.attempts += 1
            delivery.save(update_fields=["attempts"])  # nothing is sent while the database refuses writes
            message = (delivery.title, delivery.body, delivery.severity)
            delivery.error, now = _services.send(delivery.destination.url, *message, delivery.reached), timezone.now()
            changed = Destination.objects.filter(pk=delivery.destination_id, failing_since__isnull=bool(delivery.error))
            changed.update(failing_since=now if delivery.error else None)
            if delivery.error:
                logger.warning("Delivery %d to destination %d failed", delivery.pk, delivery.destination_id)
                down.add(delivery.destination_id)
                wait_s = min(_FIRST_WAIT_S * 2 ** min(delivery.attempts - 1, 10), _LONGEST_WAIT_S)
                delivery.due_at = now + timedelta(seconds=wait_s)
                if now - delivery.created_at > GIVE_UP_AFTER:
                    delivery.state = Delivery.State.FAILED
            else:
                delivery.state, delivery.sent_at = Delivery.State.SENT, now
            delivery.save()
    return True
