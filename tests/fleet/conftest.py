import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import httpx
import pytest

from fleet import diagnosing
from fleet.embedded.postgres import postgres_service
from fleet.embedded.valkey import valkey_service
from fleet.home import run_folder
from fleet.models import Fleet, Pack, Token
from tests.logs import MANAGE, packwarden

PASSWORD = "a password for the tests"


@pytest.fixture(scope="session")
def django_db_modify_db_settings():
    """The real embedded PostgreSQL and Valkey."""
    services = [postgres_service(), valkey_service()]
    try:
        for service in services:
            service.start()
            service.wait_until_ready()
        yield
    finally:
        for service in services:
            service.stop()


@pytest.fixture(autouse=True)
def _quick_passwords(settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]


@pytest.fixture
def make_pack(db):
    def make(serial="p1", **fields):
        return Pack.objects.create(
            serial=serial,
            fleet=Fleet.objects.get_or_create(name="Vans")[0],
            **{"chemistry": "nmc", "capacity_ah": 150.0, **fields},
        )

    return make


@pytest.fixture
def pack(make_pack):
    return make_pack()


@pytest.fixture
def api(client, admin_user):
    client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {Token.issue(user=admin_user)}"
    return client


@pytest.fixture
def work():
    """Does what the workers would, until nothing waits."""

    def run():
        while upload := diagnosing.waiting_uploads().first():
            diagnosing.take_turn(upload.pack_id)

    return run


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

    def command(self, *words, **environment):
        return packwarden(*words, env=self.environment | environment)

    def client(self):
        token = self.command("create_token").stdout.strip()
        return httpx.Client(
            base_url=f"{self.url}/api/v1", headers={"Authorization": f"Bearer {token}"}, timeout=60, trust_env=False
        )

    def wait_for(self, condition, timeout_s=90):
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            assert self.process.poll() is None and time.monotonic() < deadline, self.output.read_text()
            time.sleep(0.1)
        return result


@contextmanager
def running(home, *flags, **variables):
    """`packwarden up`, as a user runs it."""
    port, output = free_port(), home.parent / f"{home.name}.out"
    environment = os.environ | {
        "PACKWARDEN_HOME": str(home),
        "PACKWARDEN_ADMIN_PASSWORD": PASSWORD,
        "NO_PROXY": "127.0.0.1",
        **variables,
    }
    with output.open("w") as out:
        process = subprocess.Popen(
            [*MANAGE, "up", "--port", str(port), *flags], env=environment, stdout=out, stderr=out
        )
    try:
        server = Server(process, f"http://127.0.0.1:{port}", environment, output)
        server.wait_for(lambda: "is running at" in output.read_text())
        yield server
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
        with mock.patch.dict(os.environ, environment):
            shutil.rmtree(run_folder(), ignore_errors=True)


@pytest.fixture
def up():
    return running


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with running(tmp_path_factory.mktemp("server") / "home", "--no-demo") as server:
        yield server
