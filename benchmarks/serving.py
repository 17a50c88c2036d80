"""A running Packwarden on loopback, for the benchmarks that go through HTTP and the workers."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from diagnostics.readers.plain import plain_csv
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from tests.servers import Server, running


@contextmanager
def fresh_server(*flags: str) -> Iterator[tuple[Server, httpx.Client]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder) / "home", "--no-demo", *flags) as server,
        server.client() as api,
    ):
        yield server, api


def add_pack(api: httpx.Client, serial: str, spec: PackSpec) -> str:
    """Returns its token."""
    fields = {"serial": serial, "chemistry": spec.chemistry, "capacity_ah": spec.capacity_ah}
    return api.post("/packs", json=fields).raise_for_status().json()["upload_token"]


def send(api: httpx.Client, serial: str, log: Telemetry) -> str:
    return api.post(f"/packs/{serial}/telemetry", content=plain_csv(log)).raise_for_status().json()["id"]


def is_diagnosed(api: httpx.Client, upload_id: str) -> bool:
    return api.get(f"/uploads/{upload_id}").json()["state"] == "diagnosed"


def wait_until(condition: Callable[[], object], poll_s: float = 0.02) -> None:
    deadline = time.monotonic() + 900
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The workers did not finish.")
        time.sleep(poll_s)
