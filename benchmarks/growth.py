"""How reading and diagnosing grow with the file, and what the largest upload costs in memory."""

import time
from functools import partial

import psutil

from benchmarks.serving import add_pack, fresh_server, is_diagnosed, wait_until
from benchmarks.timing import Figures, best_s
from benchmarks.vehicles import standard_vehicle
from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose
from diagnostics.readers import read_log
from diagnostics.readers.plain import plain_csv


def _time_s(days: int, cells: int) -> float:
    scenario = standard_vehicle(days, cells)
    body = plain_csv(scenario.log())
    return best_s(lambda: diagnose(read_log(body).log, scenario.spec))


def _peak_gb(parent: psutil.Process) -> float:
    """The most that any one of its processes has held."""
    peaks_kb = [0]
    for process in parent.children(recursive=True):
        with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
            peaks_kb += [int(line.split()[1]) for line in status if line.startswith("VmHWM")]
    return max(peaks_kb) * 1024 / 1e9


def run() -> Figures:
    base_s = _time_s(10, 96)
    for what, shape in (("rows", (100, 96)), ("cells", (10, 960))):
        yield f"a diagnosis of ten times the {what}", f"{_time_s(*shape) / base_s:.1f} times the time"
    scenario = standard_vehicle(115)
    body = plain_csv(scenario.log(epoch_s=(time.time() // DAY_S - 120) * DAY_S))[: 10**8]
    with fresh_server() as (server, api):
        add_pack(api, "large", scenario.spec)
        upload = api.post("/packs/large/telemetry", content=body).raise_for_status().json()
        wait_until(partial(is_diagnosed, api, upload["id"]), 0.5)
        yield (
            f"a {len(body) / 1e6:.0f} MB upload",
            f"{_peak_gb(psutil.Process(server.process.pid)):.2f} GB in the largest process",
        )
