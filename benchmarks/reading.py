"""How reading grows with the file."""

import tracemalloc
from functools import partial

from benchmarks.timing import Figures, best_s
from diagnostics.plain import plain_csv
from diagnostics.readers import read_log
from tests.logs import resting


def _cost(rows: int, cells: int) -> tuple[float, int]:
    read = partial(read_log, plain_csv(resting(rows, cells)))
    time_s = best_s(read)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time_s, peak


def run() -> Figures:
    base_s, base_bytes = _cost(15_000, 96)
    for what, shape in (("rows", (150_000, 96)), ("cells", (15_000, 960))):
        time_s, peak = _cost(*shape)
        yield (
            f"ten times the {what}",
            f"{time_s / base_s:.1f} times the time, {peak / base_bytes:.1f} times the arrays' memory",
        )
