"""The fault drill: upload steadily on loopback while each part fails, then check that nothing was lost.

`python -m tests.drill --rounds 5` is the long form. It only ever touches the installation that it starts.
"""

import argparse
import itertools
import json
import os
import signal
import subprocess
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event
from unittest import mock

import httpx
import numpy as np
import psutil
import psycopg
import redis

from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from fleet.running.home import run_folder
from simulator.fleets import with_leak, with_look_alikes
from tests.logs import resting, van
from tests.servers import running

ROWS = 40


def _part(server, *words):
    """The supervisor's children whose command has these words, with all that they started."""
    chosen = [child for child in psutil.Process(server.process.pid).children() if _runs(child, words)]
    assert chosen, words
    return [each for child in chosen for each in (child, *child.children(recursive=True))]


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def kill(server, *words):
    _signal(_part(server, *words), signal.SIGKILL)


def stall(server, word, **answers):
    """It keeps its connections and takes new ones, and says nothing. The probes must still answer, and truly."""
    _signal(processes := _part(server, word), signal.SIGSTOP)
    try:
        for probe, status in answers.items():
            assert httpx.get(f"{server.url}/{probe}", trust_env=False, timeout=30).status_code == status, probe
    finally:
        _signal(processes, signal.SIGCONT)


@contextmanager
def small_disk(folder):
    """Yields a home on a disk of its own, which only root can make. For others it is a plain folder."""
    (home := folder / "home").mkdir(mode=0o700)
    mount = ["mount", "-t", "tmpfs", "-o", "size=400m,mode=700", "tmpfs", home]
    is_mounted = os.geteuid() == 0 and not subprocess.run(mount, capture_output=True).returncode
    try:
        yield home
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", home], check=True)


def fill_the_disk(server):
    home = Path(server.environment["PACKWARDEN_HOME"])
    if not home.is_mount():
        warnings.warn("The drill did not fill a disk: only root can make it one of its own.", stacklevel=1)
        return
    with server.client() as api:
        api.post(
            "/packs", json={"serial": (serial := f"full-{time.time_ns()}"), "chemistry": "nmc", "capacity_ah": 150}
        )
        body = plain_csv(resting(30_000, cells=24))  # more than the tables have room for
        with suppress(OSError), (home / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(2**20))
        try:
            assert api.post(f"/packs/{serial}/telemetry", content=body).status_code == 503
            time.sleep(2)
        finally:
            (home / "filler").unlink()
        server.wait_for(lambda: api.post(f"/packs/{serial}/telemetry", content=body).status_code == 202)


def _runs(process, words):
    with suppress(psutil.Error):
        return all(word in " ".join(process.cmdline()) for word in words)


def _sockets(server):
    with mock.patch.dict("os.environ", server.environment):
        return run_folder()


def empty_the_broker(server):
    with redis.Redis(unix_socket_path=str(_sockets(server) / "valkey.sock")) as broker:
        broker.flushall()


def refuse_writes(server):
    place = {"host": str(_sockets(server) / "postgres"), "port": 5432, "user": "packwarden", "dbname": "packwarden"}
    with psycopg.connect(**place, autocommit=True) as database:
        for value, wait_s in (("on", 2), ("off", 0)):
            database.execute(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
            database.execute("SELECT pg_reload_conf()")
            time.sleep(wait_s)


MISHAPS = {
    "workers killed": lambda server: kill(server, "celery", " worker "),
    "web server killed": lambda server: kill(server, "granian"),
    "broker killed": lambda server: kill(server, "valkey"),
    "PostgreSQL killed": lambda server: kill(server, "bin/postgres"),
    "broker emptied": empty_the_broker,
    "writes refused": refuse_writes,
    "broker stalled": lambda server: stall(server, "valkey", healthz=503, readyz=200),
    "PostgreSQL stalled": lambda server: stall(server, "bin/postgres", readyz=503),
    "disk full": fill_the_disk,
}


class Vehicle:
    """Sends its log piece by piece, and each again until it is acknowledged, as a logger must."""

    def __init__(self, number, days):
        scenario = with_leak(with_look_alikes(van(300 + number, days=days)), 0.5, 3 * DAY_S)
        self.serial, self.log = f"drill-{number}", scenario.log(epoch_s=0.0)
        self.log.time_s[:] += int(time.time() - self.log.time_s[-1])  # the end is fresh, the rest backlog
        self.sent, self.uploads, self.answers = 0, [], Counter()

    def drive(self, api, over):
        while self.sent < len(self.log):
            rows = 50 * ROWS if over.is_set() else ROWS
            body = plain_csv(self.log[self.sent : self.sent + rows])
            for _ in range(600):
                time.sleep(0.25)
                with suppress(httpx.TransportError):
                    self.answers["tried"] += 1
                    response = api.post(f"/packs/{self.serial}/telemetry", content=body)
                    self.answers[response.status_code] += 1
                    if response.is_success:
                        break
            self.uploads.append(response.raise_for_status().json()["id"])
            self.sent += rows


def _is_healthy(server):
    with suppress(httpx.TransportError):
        return httpx.get(f"{server.url}/healthz", trust_env=False, timeout=20).is_success


def _check(server, api, vehicle, folder):
    for upload in vehicle.uploads:
        server.wait_for(lambda: api.get(f"/uploads/{upload}").json().get("state", "stored") != "stored")  # noqa: B023
        assert api.get(f"/uploads/{upload}").json()["state"] == "diagnosed"
    sent = folder / f"{vehicle.serial}.csv"
    sent.write_bytes(plain_csv(vehicle.log))
    stored, whole = api.get(f"/packs/{vehicle.serial}/telemetry").content, sent.read_bytes()
    assert stored == whole, next(
        pair for pair in itertools.zip_longest(stored.split(), whole.split()) if len({*pair}) > 1
    )
    offline = json.loads(server.command("diagnose", sent, "--json", "--capacity-ah", 150, "--chemistry", "nmc").stdout)
    online = api.get(f"/packs/{vehicle.serial}/diagnosis").json()
    assert online | {"notes": []} == offline | {"notes": []}
    faults = api.get("/faults", params={"pack": vehicle.serial}).json()["items"]
    cases = Counter((fault["cell"], fault["kind"]) for fault in faults)
    assert set(cases.values()) == {1} and {(each["cell"], each["kind"]) for each in online["findings"]} <= set(cases)
    assert all([event["action"] for event in fault["events"]].count("opened") == 1 for fault in faults)


def drill(server, folder, rounds=1, packs=2, seed=0):
    """Returns how often the server gave each answer."""
    random, over = np.random.default_rng(seed), Event()
    vehicles = [Vehicle(100 * seed + number, min(8 + 22 * rounds, 110)) for number in range(packs)]
    with server.client() as api, ThreadPoolExecutor(packs) as pool:
        for vehicle in vehicles:
            api.post(
                "/packs", json={"serial": vehicle.serial, "chemistry": "nmc", "capacity_ah": 150}
            ).raise_for_status()
        driving = [pool.submit(vehicle.drive, api, over) for vehicle in vehicles]
        try:
            for name, mishap in itertools.chain.from_iterable([MISHAPS.items()] * rounds):
                time.sleep(random.uniform(0.5, 1.5))
                assert not any(each.done() for each in driving), f"The uploads ended before: {name}"
                mishap(server)
                time.sleep(0.5)
                server.wait_for(lambda: _is_healthy(server))
        finally:
            over.set()
        for vehicle, each in zip(vehicles, driving, strict=True):
            each.result()
            _check(server, api, vehicle, folder)
    answers = sum((vehicle.answers for vehicle in vehicles), Counter())
    assert set(answers) <= {"tried", 200, 202, 503} and answers[503], answers
    return answers


if __name__ == "__main__":
    import tests.environment  # noqa: F401  (never a real installation's URLs)

    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("--rounds", 5), ("--packs", 4), ("--seed", 1)):
        parser.add_argument(option, type=int, default=default)
    with tempfile.TemporaryDirectory() as made, small_disk(Path(made)) as home, running(home, "--no-demo") as own:
        print("Nothing was lost. Answers:", dict(drill(own, Path(made), **vars(parser.parse_args()))))
