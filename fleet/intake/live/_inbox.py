"""Messages between their arrival and their rows."""

import hashlib
import json
import uuid
from collections.abc import Iterator
from datetime import timedelta

from django.utils import timezone

from fleet.models import Inbox

MAX_PAYLOAD_BYTES = 1024 * 1024
KEYS_KEPT = 30_000  # under half of the 65,535 numbers that a broker gives its messages in turn
_KEYS_KEPT_FOR = timedelta(days=1)
_KEY_BYTES = 8
# When it came, its topic, its payload with a letter for each byte or None if too large, its QoS, and whether retained
Message = tuple[float, str, str | None, int, bool]
RECONNECTED = ""  # in the place of a topic


def key_of(packet_id: int, topic: str, payload: bytes) -> bytes:
    return hashlib.blake2b(b"%d %s %s" % (packet_id, topic.encode(), payload), digest_size=_KEY_BYTES).digest()


def commit(source_id: int, token: uuid.UUID, messages: list[Message], keys: list[bytes]) -> None:
    row = Inbox(source_id=source_id, token=token, messages=json.dumps(messages).encode(), keys=b"".join(keys))
    Inbox.objects.bulk_create([row], ignore_conflicts=True)


def recent_keys(source_id: int) -> dict[bytes, None]:
    """Oldest first."""
    rows = Inbox.objects.filter(source=source_id).order_by("-pk").values_list("keys", flat=True)[:KEYS_KEPT]
    data = b"".join(reversed(list(rows)))[-KEYS_KEPT * _KEY_BYTES :]
    return dict.fromkeys(data[at : at + _KEY_BYTES] for at in range(0, len(data), _KEY_BYTES))


def waiting(source_id: int, after: int) -> Iterator[tuple[int, list[Message]]]:
    rows = Inbox.objects.filter(source=source_id, pk__gt=after, messages__isnull=False).order_by("pk")
    return ((pk, json.loads(bytes(data or b""))) for pk, data in rows.values_list("pk", "messages")[:200])


def done(source_id: int, until: int) -> None:
    own = Inbox.objects.filter(source=source_id, pk__lte=until)
    own.filter(keys=b"").delete()
    own.filter(messages__isnull=False).update(messages=None)
    oldest = own.order_by("-pk").values_list("pk", flat=True)[KEYS_KEPT // 10 :].first()
    own.filter(pk__lte=oldest or 0).delete()
    own.filter(at__lt=timezone.now() - _KEYS_KEPT_FOR).delete()
