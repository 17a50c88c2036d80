"""Sending the waiting messages through apprise, and trying again until they arrive."""

import logging
import re
import time
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.utils import timezone

from fleet.models import Delivery

GIVE_UP_AFTER = timedelta(days=3)
_FIRST_WAIT_S, _LONGEST_WAIT_S, _ROUND_S = 5, 600, 15
_TYPES = {"critical": "failure", "warning": "warning"}
# These would act on the server itself, or fall back to a host on it.
_LOCAL_SERVICES = ("blink1", "dbus", "gio", "glib", "gnome", "kde", "macosx", "qt", "syslog", "windows")
logger = logging.getLogger(__name__)


class BadDestination(ValueError):
    """The message never repeats the URL, which holds a secret."""


def service_for(url: str) -> Any:
    import apprise  # slow to load, and most processes never need it

    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() in _LOCAL_SERVICES or not rest.strip("/") or re.match(r"([^/@]*@)?(:\d*)?([/?]|$)", rest):
        raise BadDestination("The URL must name a service and its host or account, as in jsons://HOST/PATH.")
    service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False, secure_logging=True))
    if not service.add(url.strip()) or len(service) != 1:
        raise BadDestination("This is no URL that apprise knows. It takes one, such as mailtos://USER:PASSWORD@HOST.")
    return service


def _send(delivery: Delivery) -> str:
    """Returns what went wrong, if anything."""
    import apprise

    try:
        service = service_for(delivery.destination.url)
    except BadDestination as error:
        return str(error)
    kind = apprise.NotifyType(_TYPES.get(delivery.severity, "info"))
    with apprise.LogCapture(level=logging.WARNING, fmt="%(message)s") as said:
        if service.notify(delivery.body, delivery.title, kind, body_format=apprise.NotifyFormat.TEXT):
            return ""
        # Any part of the URL may be the secret.
        secrets = sorted(re.findall(r"[\w.~%+-]{6,}", delivery.destination.url.partition("://")[2]), key=len)
        words = " ".join(said.getvalue().replace("\x00", "").split())
    for secret in reversed(secrets):
        words = words.replace(secret, "...")
    return words[:300] or "The service did not accept it."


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
            delivery.error, now = _send(delivery), timezone.now()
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
