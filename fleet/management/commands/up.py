import errno
import os
import signal
import socket
import time
from argparse import ArgumentParser
from contextlib import ExitStack
from typing import Any

import django
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.core.management.base import CommandError
from django.db import OperationalError, connections

from fleet.management.base import StandaloneCommand
from fleet.running.embedded.application import address, application_services
from fleet.running.embedded.postgres import postgres_service
from fleet.running.embedded.process import Service, ServiceError, locked_home
from fleet.running.embedded.valkey import valkey_service
from fleet.running.home import HomeError, made_home

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Command(StandaloneCommand):
    help = "Run the database, the broker, the web server, the workers and the scheduler, until Ctrl-C."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        parser.add_argument("--port", type=int, default=8000)
        parser.add_argument(
            "--workers", type=int, default=min(os.cpu_count() or 1, 4), help="for each of the two queues"
        )
        parser.add_argument("--no-demo", action="store_true", help="do not seed the simulated fleet on the first start")

    def handle(self, *args: Any, **options: Any) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.default_int_handler)
        with ExitStack() as stack:
            try:
                self._run(
                    stack, options["host"], options["port"], max(options["workers"], 1), demo=not options["no_demo"]
                )
            except KeyboardInterrupt:
                self._say("\nStopping...")
            except (ServiceError, HomeError, ImproperlyConfigured) as error:
                raise CommandError(str(error)) from None
            except OperationalError as error:
                raise CommandError(f"The database does not answer: {str(error).strip()}") from None
            finally:
                for number in _STOP_SIGNALS:
                    signal.signal(number, signal.SIG_IGN)

    def _run(self, stack: ExitStack, host: str, port: int, workers: int, demo: bool) -> None:
        os.umask(0o077)
        if (children := stack.enter_context(locked_home())) is None:
            raise ServiceError(
                f"Packwarden is already running on {made_home()}. Stop it, or set another PACKWARDEN_HOME."
            )
        host = _free_address(host, port)
        os.environ["DJANGO_SETTINGS_MODULE"] = "fleet.settings"
        if not os.environ.get("PACKWARDEN_URL"):
            os.environ["PACKWARDEN_URL"] = address(host, port)
            if host not in ("127.0.0.1", "::1"):
                os.environ.setdefault("PACKWARDEN_ALLOWED_HOSTS", "*")
        django.setup()
        self._say(f"Starting, with the data in {made_home()}")

        stores = [
            make()
            for name, make in (("DATABASE_URL", postgres_service), ("BROKER_URL", valkey_service))
            if not os.environ.get(name)
        ]
        self._start(stack, stores, children)
        call_command("setup", demo=demo, stdout=self.stdout)
        self.stdout.flush()
        connections.close_all()
        application = application_services(host, port, workers)
        self._start(stack, application, children)
        self._say(f"Packwarden is running at {address(host, port)}/ (Ctrl-C stops it)")
        while True:
            time.sleep(1)
            for service in stores + application:
                if service.has_died:
                    self._say(f"{service.name} stopped, and is started again. See {service.log_path}")
                    service.finish_stopping()
                    service.start()

    def _start(self, stack: ExitStack, services: list[Service], children: int) -> None:
        # The stack unwinds backwards: all are asked to stop before any is waited for.
        for service in services:
            stack.callback(service.finish_stopping)
        for service in services:
            stack.callback(service.ask_to_stop)
            service.holds = children
            service.start()
        for service in services:
            service.wait_until_ready()

    def _say(self, text: str) -> None:
        self.stdout.write(text)
        self.stdout.flush()


def _free_address(host: str, port: int) -> str:
    """The host as a number, once it is known that the port can be had."""
    if not 0 < port < 65536:
        raise ServiceError(f"The port must be from 1 to 65535, not {port}.")
    try:
        family, _, _, _, place = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        socket.create_server(place[:2], family=family).close()
    except OSError as error:
        cause = "is already in use" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
        raise ServiceError(
            f"Port {port} on {host} {cause}. Choose another with --port, or `make run PORT=...`."
        ) from None
    return str(place[0])
