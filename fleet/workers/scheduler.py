from typing import Any

from celery import beat

from fleet.running.embedded.application import heartbeat_path


class Scheduler(beat.Scheduler):
    """Celery's, in memory, with a sign of life for health checks."""

    def tick(self, *arguments: Any, **options: Any) -> float:
        heartbeat_path().touch()
        return super().tick(*arguments, **options)
