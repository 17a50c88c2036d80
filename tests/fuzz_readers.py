"""Coverage-guided fuzzing of the readers: `python -m tests.fuzz_readers FOLDER -max_total_time=1200`.

It needs the extra `fuzz`. FOLDER keeps the inputs, and the one that crashes or hangs.
"""

import contextlib
import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["diagnostics.readers"]):
    from diagnostics.readers import ReadError, ReadOptions, read_log

from tests import can_traces
from tests.diagnostics.readers import test_layouts, test_readers


def read(data):
    with contextlib.suppress(ReadError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        log = read_log(data, options=ReadOptions(dbc=can_traces.DBC, capacity_ah=5.0 if len(data) % 2 else None)).log
        assert len(log) and (log.time_s[1:] > log.time_s[:-1]).all()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    seeds = [make() for make in test_readers.SAVED.values()]
    seeds += [make(test_layouts.pack()) for make in test_layouts.LAYOUTS.values()]
    seeds += map(can_traces.trace, ("log", "asc", "blf", "trc", "mf4"))
    for number, seed in enumerate(seeds):
        (folder / f"seed-{number}").write_bytes(seed[:3000] if seed.isascii() else seed)
    atheris.Setup([*sys.argv, "-timeout=20", "-rss_limit_mb=2000", f"-artifact_prefix={folder}/"], read)
    atheris.Fuzz()
