"""Database locks on one pack. Storing and diagnosing have one each, so a slow diagnosis delays no upload."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import DatabaseError, connection

_STORING, _DIAGNOSING = 1, 2


def _key(purpose: int, pack_id: int) -> int:
    return purpose << 56 | pack_id


def lock_for_storing(pack_id: int) -> None:
    """Wait for the lock, and hold it until the transaction ends."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_key(_STORING, pack_id)])


def lock_everything(pack_id: int) -> None:
    """Wait until nobody stores or diagnoses, and keep it so until the transaction ends."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_key(_DIAGNOSING, pack_id)])
    lock_for_storing(pack_id)


@contextmanager
def diagnosing(pack_id: int) -> Iterator[bool]:
    """Yields whether the lock was free. It dies with the connection, so a killed worker leaves none behind."""
    key = _key(_DIAGNOSING, pack_id)
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_try_advisory_lock(%s)", [key])
        (taken,) = cursor.fetchone()
    try:
        yield taken
    finally:
        if taken:
            with suppress(DatabaseError), connection.cursor() as cursor:
                cursor.execute("SELECT pg_advisory_unlock(%s)", [key])
