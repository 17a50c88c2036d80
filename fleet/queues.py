"""Hints to the workers. The database knows what is unfinished, so a lost hint only costs time."""

import logging

from kombu.exceptions import OperationalError

from fleet.celery import app

FRESH, BACKLOG = "fresh", "backlog"
logger = logging.getLogger(__name__)


def hint(task: str, pack_id: int, queue: str) -> None:
    try:
        app.send_task(f"fleet.tasks.{task}", args=[pack_id], queue=queue)
    except (OperationalError, OSError) as error:
        logger.warning("The broker does not answer (%s). The sweeper will queue the work.", type(error).__name__)


def ask_for_diagnosis(pack_id: int, *, fresh: bool = False) -> None:
    hint("diagnose_fresh" if fresh else "diagnose_backlog", pack_id, FRESH if fresh else BACKLOG)


def is_empty(queue: str) -> bool:
    with app.connection_for_write() as connection:
        return not connection.default_channel.queue_declare(queue, durable=True, auto_delete=False).message_count
