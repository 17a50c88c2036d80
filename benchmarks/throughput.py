"""How many vehicles this machine keeps up with, from HTTP to verdict. The load comes from the same cores."""

import json
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx
import psutil
import psycopg

from benchmarks.serving import add_pack, fresh_server, is_diagnosed, send, wait_until
from benchmarks.timing import Figures
from benchmarks.vehicles import ROWS_A_DAY, ROWS_AN_UPLOAD, standard_vehicle
from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from fleet.running.embedded.application import web_command
from tests.servers import Server, free_port

PACKS, DAYS = 10, 90
UPLOADS_A_DAY = ROWS_A_DAY // ROWS_AN_UPLOAD
_WAITING = "SELECT serial FROM fleet_upload JOIN fleet_pack p ON p.id = pack_id WHERE state = 'stored'"
_CONNECTION = """
import json
from django.db import connection
given = connection.get_connection_params()
print(json.dumps({key: given.get(key) for key in ("host", "port", "user", "password", "dbname")}))
"""
_SIZES = """
from django.db import connection
with connection.cursor() as cursor:
    cursor.execute("VACUUM FULL")
    cursor.execute('''SELECT pg_total_relation_size('fleet_chunk'),
        pg_total_relation_size('fleet_record') + pg_total_relation_size('fleet_cycle'),
        (SELECT avg(length(body))::int FROM fleet_upload WHERE fresh)''')
    print(list(cursor.fetchone()))
"""


def _processor_s(server: Server) -> Counter[str]:
    spent_s: Counter[str] = Counter()
    for child in psutil.Process(server.process.pid).children():
        command = " ".join(child.cmdline())
        part = next((name for name in ("granian", "celery", "valkey") if name in command), "postgres")
        for process in (child, *child.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                spent_s[part] += sum(process.cpu_times()[:4])
    return spent_s


def _drive(api: httpx.Client, database: psycopg.Connection, bodies: list[bytes], serials: list[str]) -> None:
    """Each upload gets a verdict of its own: a pack sends the next only once it has one.

    Vehicles do not ask for their verdicts, so one query finds those that are ready, and the web server is spared.
    """
    left = {serial: list(bodies) for serial in serials}
    while (waiting := {serial for (serial,) in database.execute(_WAITING)}) or any(left.values()):
        for serial in serials:
            if left[serial] and serial not in waiting:
                api.post(f"/packs/{serial}/telemetry", content=left[serial].pop(0)).raise_for_status()
        time.sleep(0.1)


def _only_stored_a_second(server: Server, body: bytes) -> float:
    port = free_port()
    command = [*web_command("127.0.0.1", port)[:-1], "benchmarks.bare:application"]
    environment = server.environment | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    with (
        subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as bare,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
        ThreadPoolExecutor(4) as pool,
    ):

        def store(_: object = None) -> bool:
            with suppress(httpx.ConnectError):
                return client.post("/", content=body).raise_for_status().is_success
            return False

        try:
            wait_until(store, 0.2)
            began = time.perf_counter()
            return sum(pool.map(store, range(1000))) / (time.perf_counter() - began)
        finally:
            bare.terminate()


def run() -> Figures:
    scenario = standard_vehicle(DAYS + 2)
    log = scenario.log(epoch_s=(time.time() // DAY_S - DAYS) * DAY_S)  # its last two days count as current
    starts = range(DAYS * ROWS_A_DAY, len(log), ROWS_AN_UPLOAD)
    bodies, serials = (
        [plain_csv(log[first : first + ROWS_AN_UPLOAD]) for first in starts],
        [f"van-{n}" for n in range(PACKS)],
    )
    with (
        fresh_server() as (server, api),
        psycopg.connect(**json.loads(server.command("shell", "-v0", "-c", _CONNECTION).stdout), autocommit=True) as db,
    ):
        for serial in serials:
            add_pack(api, serial, scenario.spec)
        for upload_id in [send(api, serial, log[: starts[0]]) for serial in serials]:
            wait_until(partial(is_diagnosed, api, upload_id), 0.5)
        for day in (bodies[:UPLOADS_A_DAY], bodies[UPLOADS_A_DAY:]):  # the first warms the workers up
            began, before_s = time.perf_counter(), _processor_s(server)
            _drive(api, db, day, serials)
        rate = PACKS * UPLOADS_A_DAY / (time.perf_counter() - began)
        spent_s = _processor_s(server) - before_s
        sizes = json.loads(server.command("shell", "-v0", "-c", _SIZES).stdout)
        bare_rate = _only_stored_a_second(server, bodies[0])
    yield "vehicles kept up with", f"{rate * DAY_S / UPLOADS_A_DAY:,.0f} ({rate:.1f} uploads a second)"
    yield (
        "processor time an upload",
        ", ".join(f"{part} {1000 * each_s / PACKS / UPLOADS_A_DAY:.0f} ms" for part, each_s in spent_s.items()),
    )
    telemetry, records, body = (size / 1000 for size in sizes)
    each_day = f"telemetry {telemetry / PACKS / DAYS:.0f} kB, records {records / PACKS / DAYS:.0f} kB"
    yield "database a vehicle-day", f"{each_day}, kept uploads {body * UPLOADS_A_DAY:.0f} kB"
    yield "against an endpoint that only stores the body", f"{rate / bare_rate:.3f} times its {bare_rate:.0f} a second"
