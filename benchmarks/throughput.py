"""How many vehicles this machine keeps up with, from HTTP to verdict. The load comes from the same cores."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx
import psutil
import psycopg
from psycopg import sql

from benchmarks.releases import FIRST_RELEASE, ROOT, command_in, first_release
from benchmarks.serving import add_pack, is_diagnosed, send, wait_until
from benchmarks.timing import Figures
from benchmarks.vehicles import ROWS_A_DAY, ROWS_AN_UPLOAD, standard_vehicle
from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from fleet.running.connections import EMBEDDED_NAME
from fleet.running.embedded.postgres import postgres_service
from fleet.running.embedded.process import Service
from fleet.running.embedded.valkey import valkey_service
from fleet.running.home import run_folder
from tests.servers import Server, running

# Each vehicle's history is copied to many packs, whose records then far exceed PostgreSQL's buffers.
VEHICLES, PACKS, DAYS = 4, 48, 122
SENDERS = 3
UPLOADS_A_DAY, WARMING_UPLOADS = ROWS_A_DAY // ROWS_AN_UPLOAD, 4
_WAITING = "SELECT serial FROM fleet_upload JOIN fleet_pack p ON p.id = pack_id WHERE state = 'stored'"
_SIZES = """SELECT pg_total_relation_size('fleet_chunk'),
    pg_total_relation_size('fleet_record') + pg_total_relation_size('fleet_cycle'),
    (SELECT avg(length(body))::int FROM fleet_upload WHERE fresh)"""
_OF_A_PACK = ("fleet_chunk", "fleet_cycle", "fleet_report", "fleet_period", "fleet_life", "fleet_checkpoint")
_Vehicle = tuple[PackSpec, Telemetry, list[bytes]]  # with its history, and the uploads that follow


@dataclass(frozen=True)
class _Run:
    uploads_a_second: float
    each_ms: dict[str, float]
    kb_a_day: dict[str, float]

    def describe(self, name: str) -> Figures:
        vehicles = self.uploads_a_second * DAY_S / UPLOADS_A_DAY
        yield f"{name}, vehicles kept up with", f"{vehicles:,.0f} ({self.uploads_a_second:.1f} uploads a second)"
        yield f"{name}, ms of processor an upload", ", ".join(f"{part} {ms:.0f}" for part, ms in self.each_ms.items())
        yield f"{name}, kB a vehicle-day", ", ".join(f"{part} {kb:.0f}" for part, kb in self.kb_a_day.items())


def _vehicle(seed: int, epoch_s: float) -> _Vehicle:
    scenario = standard_vehicle(DAYS + 2, seed=seed)
    log = scenario.log(epoch_s=epoch_s)
    starts = range(DAYS * ROWS_A_DAY, len(log), ROWS_AN_UPLOAD)[: WARMING_UPLOADS + UPLOADS_A_DAY]
    return scenario.spec, log[: starts[0]], [plain_csv(log[first : first + ROWS_AN_UPLOAD]) for first in starts]


@contextmanager
def _serving(source: Path, stores: list[Service]) -> Iterator[tuple[Server, psycopg.Connection]]:
    """On the same PostgreSQL and Valkey for each release, emptied."""
    place = f"{EMBEDDED_NAME}@/%s?host={run_folder() / 'postgres'}"
    with ExitStack() as stack:
        for store in stores:
            store.start()
            stack.callback(store.stop)
            store.wait_until_ready()
        with psycopg.connect(f"postgresql://{place % 'postgres'}", autocommit=True) as database:
            database.execute("DROP DATABASE IF EXISTS throughput")
            database.execute("CREATE DATABASE throughput")
        url, broker = f"postgresql://{place % 'throughput'}", f"redis+socket://{run_folder() / 'valkey.sock'}"
        home = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "home"
        named = {"DATABASE_URL": url, "BROKER_URL": broker, "PYTHONPATH": str(source)}
        server = stack.enter_context(running(home, "--no-demo", command=command_in(source), **named))
        yield server, stack.enter_context(psycopg.connect(url, autocommit=True))


def _copy_history(database: psycopg.Connection, original: str, copy: str) -> None:
    def columns(table: str, *but: str) -> sql.Composed:
        query = "SELECT column_name FROM information_schema.columns WHERE table_name = %s AND column_name <> ALL(%s)"
        return sql.SQL(", ").join(sql.Identifier(name) for (name,) in database.execute(query, [table, [*but, "id"]]))

    ids = dict(database.execute("SELECT serial, id FROM fleet_pack").fetchall())
    both = {"old": ids[original], "new": ids[copy]}
    statements = [
        sql.SQL(
            "UPDATE fleet_pack SET ({0}) = (SELECT {0} FROM fleet_pack WHERE id = %(old)s) WHERE id = %(new)s"
        ).format(columns("fleet_pack", "serial"))
    ]
    for table in _OF_A_PACK:
        if list(own := columns(table, "pack_id")):
            rows = "INSERT INTO {0} (pack_id, {1}) SELECT %(new)s, {1} FROM {0} WHERE pack_id = %(old)s"
            statements.append(sql.SQL(rows).format(sql.Identifier(table), own))
    records = """INSERT INTO fleet_record (cycle_id, {0}) SELECT new.id, {0} FROM fleet_record
        JOIN fleet_cycle old ON old.id = cycle_id AND old.pack_id = %(old)s
        JOIN fleet_cycle new ON new.start_s = old.start_s AND new.pack_id = %(new)s ORDER BY new.start_s"""
    for statement in (*statements, sql.SQL(records).format(columns("fleet_record", "cycle_id"))):
        database.execute(statement, both)


def _processor_s(server: Server, stores: list[Service]) -> Counter[str]:
    parts = [(store.name, psutil.Process(store.process.pid)) for store in stores]
    for child in psutil.Process(server.process.pid).children():
        parts.append(("web server" if "granian" in child.cmdline() else "workers", child))
    spent_s: Counter[str] = Counter()
    for part, parent in parts:
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                spent_s[part] += sum(process.cpu_times()[:4])
    return spent_s


def _drive(api: httpx.Client, database: psycopg.Connection, left: dict[tuple[str, str], list[bytes]]) -> None:
    """Each upload gets a turn of its own: a pack sends the next only once the last is diagnosed.

    Vehicles do not ask for their verdicts, so one query finds those that are ready, and the web server is spared.
    """

    def post(serial: str, token: str, body: bytes) -> None:
        headers = {"Authorization": f"Bearer {token}"}
        api.post(f"/packs/{serial}/telemetry", content=body, headers=headers).raise_for_status()

    with ThreadPoolExecutor(SENDERS) as pool:
        while (waiting := {serial for (serial,) in database.execute(_WAITING)}) or any(left.values()):
            ready = [(*pack, bodies.pop(0)) for pack, bodies in left.items() if bodies and pack[0] not in waiting]
            for sent in [pool.submit(post, *each) for each in ready]:
                sent.result()
            time.sleep(0 if ready else 0.1)


def _measured(source: Path, vehicles: list[_Vehicle]) -> _Run:
    stores, serials = [postgres_service(), valkey_service()], [f"van-{number}" for number in range(PACKS)]
    with _serving(source, stores) as (server, database), server.client() as api:
        packs = {
            (serial, add_pack(api, serial, vehicles[number % VEHICLES][0])): vehicles[number % VEHICLES][2]
            for number, serial in enumerate(serials)
        }
        halves = [slice(0, DAYS * ROWS_A_DAY // 2), slice(DAYS * ROWS_A_DAY // 2, None)]
        for upload_id in [send(api, serials[at], each[1][rows]) for rows in halves for at, each in enumerate(vehicles)]:
            wait_until(partial(is_diagnosed, api, upload_id), 0.5)
        for number in range(VEHICLES, PACKS):
            _copy_history(database, serials[number % VEHICLES], serials[number])
        database.execute("VACUUM ANALYZE")
        database.execute("CHECKPOINT")
        _drive(api, database, {pack: bodies[:WARMING_UPLOADS] for pack, bodies in packs.items()})
        began, before_s = time.perf_counter(), _processor_s(server, stores)
        _drive(api, database, {pack: bodies[WARMING_UPLOADS:] for pack, bodies in packs.items()})
        took_s, spent_s = time.perf_counter() - began, _processor_s(server, stores) - before_s
        database.execute("VACUUM FULL")
        telemetry, records, body = (size / 1000 for size in database.execute(_SIZES).fetchone())
    uploads, days = PACKS * UPLOADS_A_DAY, PACKS * (DAYS + 1 + WARMING_UPLOADS / UPLOADS_A_DAY)
    sizes = {"telemetry": telemetry / days, "records": records / days, "kept uploads": body * UPLOADS_A_DAY}
    return _Run(uploads / took_s, {part: 1000 * each_s / uploads for part, each_s in spent_s.items()}, sizes)


def run() -> Figures:
    vehicles = [_vehicle(seed, round(time.time()) - DAYS * DAY_S) for seed in range(1, VEHICLES + 1)]
    now = _measured(ROOT, vehicles)
    yield from now.describe("now")
    with first_release() as source:
        then = _measured(source, vehicles)
    yield from then.describe(FIRST_RELEASE)
    yield f"vehicles against {FIRST_RELEASE}", f"{now.uploads_a_second / then.uploads_a_second:.2f} times"
    yield f"database against {FIRST_RELEASE}", f"{sum(now.kb_a_day.values()) / sum(then.kb_a_day.values()):.2f} times"
