"""One item that raises must not stop the items after it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import InterfaceError, InternalError, OperationalError

logger = logging.getLogger(__name__)


@contextmanager
def isolated(work: str) -> Iterator[None]:
    """Log an error and go on. If the database is away or read-only, nothing else could succeed either."""
    try:
        yield
    except (OperationalError, InterfaceError, InternalError):
        raise
    except Exception:
        logger.exception("%s failed", work)
