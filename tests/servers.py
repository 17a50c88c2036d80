"""A whole running Packwarden, for the tests and the benchmarks."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from unittest import mock
from urllib.parse import quote

import httpx
import psycopg

from fleet.running import connections
from fleet.running.home import run_folder
from tests.logs import MANAGE, packwarden

PASSWORD = "a password for the tests"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@dataclass
class Server:
    process: subprocess.Popen
    url: str
    environment: dict
    output: Path
    password: str = PASSWORD
    program: tuple = tuple(MANAGE)

    def command(self, *words, **environment):
        return packwarden(*words, program=self.program, env=self.environment | environment)

    @cached_property
    def token(self):
        return self.command("create_token").stdout.strip()

    def client(self):
        headers = {"Authorization": f"Bearer {self.token}"}
        return httpx.Client(base_url=f"{self.url}/api/v1", headers=headers, timeout=60, trust_env=False)

    def wait_for(self, condition, timeout_s=180):
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            assert self.process.poll() is None and time.monotonic() < deadline, self.output.read_text()
            time.sleep(0.25)
        return result


@contextmanager
def running(home, *flags, command=MANAGE, **variables):
    """`packwarden up`, as a user runs it."""
    port, output = free_port(), home.parent / f"{home.name}.out"
    environment = os.environ | {
        "PACKWARDEN_HOME": str(home),
        "PACKWARDEN_ADMIN_PASSWORD": PASSWORD,
        "PACKWARDEN_TOKEN_RATE": "1000000",  # waiting for a verdict polls fast
        "NO_PROXY": "127.0.0.1",
        **variables,
    }
    with output.open("w") as out:
        process = subprocess.Popen(
            [*command, "up", "--port", str(port), *flags], cwd=home.parent, env=environment, stdout=out, stderr=out
        )
    try:
        server = Server(process, f"http://127.0.0.1:{port}", environment, output, program=command)
        server.wait_for(lambda: "is running at" in output.read_text())
        yield server
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
        forget_sockets(environment)


def outside_urls(name, broker_number):
    """Of a new database and a broker's own queues, in the PostgreSQL and Valkey of `django_db_setup`."""
    place = connections.database()
    with psycopg.connect(host=place["HOST"], port=place["PORT"], user="packwarden", autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
    return {
        "DATABASE_URL": f"postgresql://packwarden@{quote(place['HOST'], safe='')}:{place['PORT']}/{name}",
        "BROKER_URL": f"{connections.broker_url()}?virtual_host={broker_number}",
    }


def forget_sockets(environment):
    with mock.patch.dict(os.environ, environment):
        shutil.rmtree(run_folder(), ignore_errors=True)
