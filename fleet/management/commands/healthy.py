import socket
import time
from argparse import ArgumentParser
from typing import Any

import httpx
from django.core.management.base import BaseCommand, CommandError
from kombu.exceptions import OperationalError
from redis import RedisError

from fleet.celery import app
from fleet.running.embedded.application import address, heartbeat_path


class Command(BaseCommand):
    help = "Exit 0 if the part that `serve` runs on this machine is at work. For a container's health check."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("part", choices=("web", "worker", "scheduler", "listener"))
        parser.add_argument("--port", type=int, default=8000, help="for web")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            match options["part"]:
                case "web":
                    url = f"{address('127.0.0.1', options['port'])}/healthz"
                    well = httpx.get(url, trust_env=False, timeout=10).json()["database"]
                case "worker":
                    own = {"pattern": f"*@{socket.gethostname()}", "matcher": "glob"}
                    well = app.control.broadcast("ping", reply=True, timeout=5, limit=1, **own)
                case _:
                    well = time.time() - heartbeat_path(options["part"]).stat().st_mtime < 60
        except (httpx.HTTPError, OperationalError, RedisError, OSError, ValueError):
            well = False
        if not well:
            raise CommandError(f"The {options['part']} does not answer.")
