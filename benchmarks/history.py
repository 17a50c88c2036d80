"""One more upload, from HTTP to verdict, for a 96-cell pack with two years of history and with six months."""

import time
from functools import partial
from statistics import median

from benchmarks.serving import add_pack, fresh_server, is_diagnosed, send, wait_until
from benchmarks.timing import Figures
from diagnostics.arrays import DAY_S
from simulator.fleets import vehicle

UPLOADS, ROWS = 9, 45


def run() -> Figures:
    scenario = vehicle("van", 2, 730)
    log = scenario.log(epoch_s=(time.time() // DAY_S - 735) * DAY_S)
    history, times_s = log[: -UPLOADS * ROWS], {"young": [], "old": []}
    with fresh_server() as (_, api):
        for serial, days in (("young", 183), ("old", 730)):
            add_pack(api, serial, scenario.spec)
            own = history.between(log.time_s[-1] - days * DAY_S, log.time_s[-1])
            ids = [send(api, serial, own[first : first + 50_000]) for first in range(0, len(own), 50_000)]
            for upload_id in ids:
                wait_until(partial(is_diagnosed, api, upload_id), 0.5)
        for first in range(len(history), len(log), ROWS):
            for serial, own_s in times_s.items():
                began = time.perf_counter()
                wait_until(partial(is_diagnosed, api, send(api, serial, log[first : first + ROWS])))
                own_s.append(time.perf_counter() - began)
    young_s, old_s = map(median, times_s.values())
    yield "two years against six months", f"{old_s / young_s:.2f} times ({old_s:.2f} s and {young_s:.2f} s)"
