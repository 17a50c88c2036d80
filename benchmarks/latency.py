"""From the upload that holds a sudden short to its Fault: idle, and while years of history are being diagnosed."""

import time
from functools import partial
from statistics import median

import httpx

from benchmarks.serving import add_pack, fresh_server, is_diagnosed, send, wait_until
from benchmarks.timing import Figures
from diagnostics.arrays import DAY_S
from simulator.experiments import ghosh_pack
from simulator.fleets import vehicle

ALARMS, BACKLOG_PACKS = 9, 8


def _alarm_s(api: httpx.Client, serial: str) -> float:
    scenario = ghosh_pack(3, charging=True, duration_s=36)
    log = scenario.log(epoch_s=int(time.time()) - 40)
    add_pack(api, serial, scenario.spec)
    wait_until(partial(is_diagnosed, api, send(api, serial, log[:3000])))
    began = time.perf_counter()
    send(api, serial, log[3000:])
    wait_until(lambda: api.get("/faults", params={"pack": serial}).json()["count"])
    return time.perf_counter() - began


def run() -> Figures:
    scenario = vehicle("van", 4, 365, cells=24)
    year = scenario.log(epoch_s=(time.time() // DAY_S - 370) * DAY_S)
    with fresh_server() as (_, api):
        idle_s = median(_alarm_s(api, f"idle-{number}") for number in range(ALARMS))
        backlog = []
        for number in range(BACKLOG_PACKS):
            add_pack(api, f"import-{number}", scenario.spec)
            backlog.append(send(api, f"import-{number}", year))
        busy_s = median(_alarm_s(api, f"busy-{number}") for number in range(ALARMS))
        waiting = sum(not is_diagnosed(api, upload_id) for upload_id in backlog)
    if not waiting:
        raise RuntimeError("The backlog ended before the measurement did.")
    yield (
        "upload to Fault, behind a backlog against idle",
        f"{busy_s / idle_s:.2f} times ({busy_s:.3f} s and {idle_s:.3f} s; {waiting} pack-years still waited)",
    )
