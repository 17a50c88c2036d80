"""Messages between their arrival and their rows."""

import hashlib
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta

from django.db import connection
from django.utils import timezone

from fleet.models import Inbox

MAX_PAYLOAD_BYTES = 1024 * 1024
KEYS_KEPT = 30_000  # far more than can be unacknowledged at once
_KEYS_KEPT_FOR = timedelta(days=1)
_KEY_BYTES, _ID_BYTES = 8, 2
# When it came, its topic, its payload with a letter for each byte or None if too large, its QoS, whether it was
# retained, and whether it came in the broker's backlog. Those that 0.2.0 stored lack the last.
Message = tuple[float, str, str | None, int, bool, bool]
RECONNECTED = ""  # in the place of a topic


def key_of(packet_id: int, topic: str, payload: bytes) -> bytes:
    """What a message is known by: its packet id, and a digest."""
    digest = hashlib.blake2b(b"%s %s" % (topic.encode(), payload), digest_size=_KEY_BYTES - _ID_BYTES).digest()
    return packet_id.to_bytes(_ID_BYTES) + digest


def by_packet_id(keys: Iterable[bytes]) -> dict[bytes, bytes]:
    """A broker reuses an id once its message is acknowledged, so only the latest under each id can come again."""
    return {key[:_ID_BYTES]: key for key in keys}


def is_known(key: bytes, keys: Mapping[bytes, bytes]) -> bool:
    return keys.get(key[:_ID_BYTES]) == key


def generation() -> int:
    """Changes when a restore replaces the inbox, whose ids then begin again."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT 'fleet_inbox'::regclass::oid")
        return cursor.fetchone()[0]


def commit(source_id: int, token: uuid.UUID, messages: list[Message], keys: list[bytes]) -> None:
    row = Inbox(source_id=source_id, token=token, messages=json.dumps(messages).encode(), keys=b"".join(keys))
    Inbox.objects.bulk_create([row], ignore_conflicts=True)


def recent_keys(source_id: int) -> dict[bytes, bytes]:
    rows = Inbox.objects.filter(source=source_id).order_by("-pk").values_list("keys", flat=True)[:KEYS_KEPT]
    data = b"".join(reversed(list(rows)))[-KEYS_KEPT * _KEY_BYTES :]
    return by_packet_id(data[at : at + _KEY_BYTES] for at in range(0, len(data), _KEY_BYTES))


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
