"""PostgreSQL, on a private socket."""

import os
import pwd
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psycopg
from django.db import connections

from fleet.running.connections import EMBEDDED_NAME, EMBEDDED_PORT
from fleet.running.embedded._programs import POSTGRES, folder_of
from fleet.running.embedded.process import Service, ServiceError, locked_home
from fleet.running.home import made_home, made_run_folder

MAJOR_VERSION = str(POSTGRES.majors[0])


def postgres_service() -> Service:
    """The service, with its data folder made if this is the first start."""
    data, sockets = made_home() / "postgres", made_run_folder() / "postgres"
    sockets.mkdir(mode=0o700, exist_ok=True)
    binaries = folder_of(POSTGRES)
    if not data.exists():
        _initialise(binaries, data)
    if (version := (data / "PG_VERSION").read_text().strip()) != MAJOR_VERSION:
        raise ServiceError(f"{data} was made by PostgreSQL {version}, and this release embeds {MAJOR_VERSION}.")
    _forget_the_dead(data / "postmaster.pid", sockets / f".s.PGSQL.{EMBEDDED_PORT}.lock")
    _hand_over(sockets)
    where, options = _access(data)
    settings = {
        "listen_addresses": "",
        "unix_socket_directories": f'"{sockets}"',
        "port": EMBEDDED_PORT,
        "max_wal_size": "512MB",
        "max_connections": 200,
        "log_min_error_statement": "panic",  # a failed statement can hold a secret
        "log_error_verbosity": "terse",
        "jit": "off",
    }
    command = [str(binaries / "postgres"), "-D", where, *(f"--{name}={value}" for name, value in settings.items())]
    return Service("postgres", command, lambda: _has_database(sockets), signal.SIGINT, 30.0, popen_options=options)


@contextmanager
def database_running() -> Iterator[None]:
    """Starts the embedded database for a while, unless `up` runs it or another one is named."""
    if os.environ.get("DATABASE_URL"):
        yield
        return
    with locked_home() as children:
        if children is None or _has_database(made_run_folder() / "postgres"):
            yield
            return
        service = replace(postgres_service(), holds=children)
        try:
            service.start()
            service.wait_until_ready()
            yield
        finally:
            connections.close_all()
            service.stop()


def _forget_the_dead(*lock_files: Path) -> None:
    """PostgreSQL takes any process with the old id for itself, even one that is dead and not yet reaped.

    The home's lock has already shown that none of the old server's children is left.
    """
    for path in lock_files if Path("/proc/self/cmdline").exists() else ():
        with suppress(OSError, ValueError, IndexError):
            command = Path(f"/proc/{abs(int(path.read_text().splitlines()[0]))}/cmdline")
            if not command.exists() or not command.read_bytes().split(b"\0")[0].endswith(b"postgres"):
                path.unlink()


def _hand_over(path: Path) -> None:
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        os.chown(path, nobody.pw_uid, nobody.pw_gid)


def _access(data: Path) -> tuple[str, dict[str, Any]]:
    """The path by which PostgreSQL reaches its data, and how to start it."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    if os.geteuid() != 0:
        return str(data), {"env": environment}
    # PostgreSQL refuses root, and `nobody` may not pass through a private home. Started inside its
    # data folder, it can name that folder without passing through the ones above.
    nobody = pwd.getpwnam("nobody")
    if data.stat().st_uid != nobody.pw_uid:
        for path in (data, *data.rglob("*")):
            _hand_over(path)
    return "/proc/self/cwd", {
        "cwd": data,
        "user": nobody.pw_uid,
        "group": nobody.pw_gid,
        "extra_groups": [],
        "env": environment,
    }


def _initialise(binaries: Path, data: Path) -> None:
    draft = data.with_suffix(".new")  # an interrupted first start must not leave half a database
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(mode=0o700)
    where, options = _access(draft)
    command = [
        str(binaries / "initdb"),
        "-D",
        where,
        "-U",
        EMBEDDED_NAME,
        "--auth=trust",
        "--encoding=UTF8",
        "--locale=C",
        "--locale-provider=builtin",
        "--builtin-locale=C.UTF-8",
    ]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        raise ServiceError(f"PostgreSQL could not make its data folder: {done.stderr.strip()}")
    draft.rename(data)


def _has_database(sockets: Path) -> bool:
    try:
        with psycopg.connect(
            host=str(sockets), port=EMBEDDED_PORT, user=EMBEDDED_NAME, dbname="postgres", autocommit=True
        ) as connection:
            if not connection.execute("SELECT 1 FROM pg_database WHERE datname = %s", [EMBEDDED_NAME]).fetchone():
                connection.execute(f"CREATE DATABASE {EMBEDDED_NAME}")
    except psycopg.OperationalError:
        return False
    return True
