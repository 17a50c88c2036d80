import os
from argparse import ArgumentParser
from typing import Any

from django.core.management.base import CommandError

from fleet.management.base import BAD_INPUT, StandaloneCommand
from fleet.running.embedded.application import QUEUES, listener_command, scheduler_command, web_command, worker_command


class Command(StandaloneCommand):
    help = "Run one part in the foreground, against DATABASE_URL and BROKER_URL. `up` runs them all."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("part", choices=("web", "worker", "scheduler", "listener"))
        parser.add_argument("--host", default="127.0.0.1", help="for web")
        parser.add_argument("--port", type=int, default=8000, help="for web")
        parser.add_argument("--queues", nargs="+", choices=QUEUES, default=QUEUES, help="for worker (default: all)")
        parser.add_argument("--processes", type=int, default=1, help="for web and worker")

    def handle(self, *args: Any, **options: Any) -> None:
        if options["processes"] < 1:
            raise CommandError("--processes must be at least 1.", returncode=BAD_INPUT)
        match options["part"]:
            case "web":
                command = web_command(options["host"], options["port"], options["processes"])
            case "worker":
                command = worker_command(options["queues"], options["processes"])
            case "listener":
                command = listener_command()
            case _:
                command = scheduler_command()
        os.execv(command[0], command)
