"""Two workers against one on a backlog of many packs, beside what two processes gain that share nothing."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.serving import add_pack, fresh_server, send, wait_until
from benchmarks.timing import Figures
from benchmarks.vehicles import standard_vehicle
from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose

PACKS, DAYS = 24, 20


def _backlog_s(workers: int) -> float:
    scenario = standard_vehicle(DAYS)
    log = scenario.log(epoch_s=(time.time() // DAY_S - 2 * DAYS) * DAY_S)
    with fresh_server("--workers", str(workers)) as (server, api):
        for number in range(PACKS):
            add_pack(api, f"van-{number}", scenario.spec)
            send(api, f"van-{number}", log)

        def judged() -> int:
            metrics = api.get(f"{server.url}/metrics").text
            return int(float(metrics.partition('detector_calls_total{detector="limits"}')[2].partition("\n")[0] or 0))

        wait_until(lambda: api.get("/packs?status=ok&limit=1").json()["count"] == PACKS, 0.5)
        once = judged()
        server.command("rediagnose", "--background").check_returncode()
        wait_until(lambda: judged() > once, 0.2)  # from when the sweeper has queued them
        began, before = time.perf_counter(), judged()
        wait_until(lambda: judged() >= 2 * once, 0.2)
        return (time.perf_counter() - began) * once / (2 * once - before)


def _sums_s(_: int) -> float:
    scenario = standard_vehicle(DAYS)
    log = scenario.log()
    diagnose(log, scenario.spec)
    began = time.perf_counter()
    for _ in range(PACKS):
        diagnose(log, scenario.spec)
    return time.perf_counter() - began


def run() -> Figures:
    yield "two workers against one", f"{_backlog_s(1) / _backlog_s(2):.2f} times"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        alone_s, together_s = pool.submit(_sums_s, 0).result(), max(pool.map(_sums_s, range(2)))
    yield "two processes that share nothing against one", f"{2 * alone_s / together_s:.2f} times"
