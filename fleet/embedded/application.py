"""Packwarden's own processes."""

import os
import sys

import httpx

from fleet.embedded.process import Service
from fleet.home import made_home

_PYTHON = [sys.executable, "-P", "-m"]
_CELERY = [*_PYTHON, "celery", "--app", "fleet.celery"]


def worker_service(queue: str, concurrency: int, niceness: int = 0) -> Service:
    # polars hangs in a forked child, hence spawn.
    pool = ["--concurrency", str(concurrency), "--pool-start-method", "spawn", "--without-gossip", "--without-mingle"]
    command = [*_CELERY, "worker", "--queues", queue, "--hostname", f"{queue}@%h", *pool]
    return Service(f"worker-{queue}", command, stop_within_s=4.0, niceness=niceness)


def application_services(host: str, port: int) -> list[Service]:
    cores = os.cpu_count() or 1
    web = [
        *_PYTHON,
        "granian",
        "--interface",
        "wsgi",
        "--host",
        host,
        "--port",
        str(port),
        "--blocking-threads",
        "8",
        "--no-ws",
        "fleet.wsgi:application",
    ]

    def healthy() -> bool:
        try:
            return httpx.get(f"{address(host, port)}/healthz", trust_env=False, timeout=10).is_success
        except httpx.HTTPError:
            return False

    return [
        Service("web", web, healthy, stop_within_s=4.0),
        # Fresh data has workers of its own, and backlog yields the processor to them.
        worker_service("fresh", min(cores, 4)),
        worker_service("backlog", min(cores, 4), niceness=10),
        Service("scheduler", [*_CELERY, "beat", "--schedule", str(made_home() / "schedule")], stop_within_s=4.0),
    ]


def address(host: str, port: int) -> str:
    """Where a browser on this machine finds the server."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
