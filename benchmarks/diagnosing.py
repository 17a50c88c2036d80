"""A whole diagnosis of a 50,000 x 88 CSV, after start-up, against polars only reading it."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import Figures, best_s
from benchmarks.vehicles import standard_vehicle
from diagnostics.pipeline import diagnose
from diagnostics.readers import read_log
from diagnostics.readers.plain import plain_csv
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry


def _compared(log: Telemetry, spec: PackSpec) -> tuple[str, str]:
    body = plain_csv(log)
    works = (lambda: pl.read_csv(body, ignore_errors=True), lambda: diagnose(read_log(body).log, spec).as_json())
    polars_s, own_s = np.min([[best_s(work, 2) for work in works] for _ in range(4)], axis=0)
    return f"{len(log):,} x {log.cell_count}", f"{own_s / polars_s:.1f} times ({own_s:.3f} s and {polars_s:.3f} s)"


def run(path: str | None = None) -> Figures:
    scenario = standard_vehicle(35, cells=88)
    yield _compared(scenario.log()[:50_000], scenario.spec)
    if path:
        yield _compared(read_log(Path(path).read_bytes(), Path(path).name).log, PackSpec())
