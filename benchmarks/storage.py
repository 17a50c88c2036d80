"""Stored telemetry against the same readings as gzipped CSV."""

import gzip
from pathlib import Path

from benchmarks.timing import Figures
from benchmarks.vehicles import standard_vehicle
from diagnostics.readers import read_log
from diagnostics.readers.plain import plain_csv
from fleet.storage.codec import encode_telemetry, rows_in_a_chunk


def run(path: str | None = None) -> Figures:
    log = read_log(Path(path).read_bytes(), Path(path).name).log if path else standard_vehicle(30).log()
    rows = rows_in_a_chunk(log.cell_count)
    stored = sum(len(encode_telemetry(log[first : first + rows])) for first in range(0, len(log), rows))
    zipped = len(gzip.compress(plain_csv(log), 9))
    each = f"{stored / log.voltage_v.size:.2f} bytes a voltage"
    yield f"{Path(path).name if path else 'a simulated van'} against gzip -9", f"{stored / zipped:.2f} times ({each})"
