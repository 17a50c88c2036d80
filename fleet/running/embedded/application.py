"""Packwarden's own processes."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import httpx

from fleet.running.embedded.process import Service
from fleet.running.home import made_home

QUEUES = ("fresh", "backlog", "chores")
_PYTHON = [sys.executable, "-P", "-m"]
_CELERY = [*_PYTHON, "celery", "--quiet", "--app", "fleet.celery"]


def web_command(host: str, port: int, processes: int = 1) -> list[str]:
    place = ["--host", host, "--port", str(port), "--workers", str(processes), "--blocking-threads", "8"]
    stopping = ["--respawn-failed-workers", "--workers-kill-timeout", "3"]
    return [*_PYTHON, "granian", "--interface", "wsgi", *place, *stopping, "--no-ws", "fleet.wsgi:application"]


def worker_command(queues: Sequence[str], processes: int) -> list[str]:
    # polars and torch hang in a forked child, hence spawn. Chores only wait on others, so threads will do.
    pool = ["--pool", "threads"] if list(queues) == ["chores"] else ["--pool-start-method", "spawn"]
    named = ["--queues", ",".join(queues), "--hostname", f"{'-'.join(queues)}-{os.getpid()}@%h"]
    return [*_CELERY, "worker", *named, "--concurrency", str(processes), *pool, "--without-gossip", "--without-mingle"]


def scheduler_command() -> list[str]:
    # It keeps no file: one that a kill had damaged would stop it from starting.
    return [*_CELERY, "beat", "--scheduler", "fleet.workers.scheduler.Scheduler"]


def listener_command() -> list[str]:
    return [*_PYTHON, "manage", "listen"]


def heartbeat_path(part: str = "scheduler") -> Path:
    return made_home() / f"{part}.heartbeat"


def application_services(host: str, port: int, workers: int) -> list[Service]:
    def healthy() -> bool:
        try:
            return httpx.get(f"{address(host, port)}/healthz", trust_env=False, timeout=10).is_success
        except httpx.HTTPError:
            return False

    return [
        Service("web", web_command(host, port), healthy, stop_within_s=4.0),
        # Fresh data has workers of its own. They yield the processor to the web server, and backlog to them.
        Service("worker-fresh", worker_command(["fresh"], workers), stop_within_s=4.0, niceness=4),
        Service("worker-backlog", worker_command(["backlog"], workers), stop_within_s=4.0, niceness=14),
        Service("worker-chores", worker_command(["chores"], 4), stop_within_s=4.0),
        Service("scheduler", scheduler_command(), stop_within_s=4.0),
        Service("listener", listener_command(), stop_within_s=4.0),
    ]


def address(host: str, port: int) -> str:
    """Where a browser on this machine finds the server."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
