"""The current's sign, settled across uploads that are each too short to show it."""

import numpy as np

from diagnostics.readers.options import SIGNS
from diagnostics.readers.values.current import sign_shown_by
from diagnostics.telemetry import concatenate
from fleet.models import Pack
from fleet.storage import chunks

_LEAST_ROWS, _MOST_UPLOADS = 40, 200


def settled_across_uploads(pack: Pack, logger: str, settled: dict[str, str]) -> dict[str, str]:
    """The keys that settle this logger's sign, if it was only assumed and its latest stored samples now show it."""
    if (assumed := settled.get(f"{logger}:assumed_current_sign")) is None:
        return {}
    latest = pack.uploads.stored().filter(logger=logger).values_list("start_s", "end_s")[:_MOST_UPLOADS]
    starts_s, ends_s = np.array(list(latest), float).T
    log = concatenate([chunks.with_cells(each, pack.cell_count) for each in chunks.nearest(pack, np.inf, 2)])
    log = log[((log.time_s[:, None] >= starts_s) & (log.time_s[:, None] <= ends_s)).any(axis=1)]
    if len(log) < _LEAST_ROWS:
        return {}
    # It is asked again with each upload, so chance must be ruled out twice over.
    first, second = (sign_shown_by(half) for half in (log[: len(log) // 2], log[len(log) // 2 :]))
    if not first or first != second:
        return {}
    sign = assumed if first == SIGNS[0] else SIGNS[1 - SIGNS.index(assumed)]
    return {f"{logger}:current_sign": sign, f"{logger}:measured_sign": sign}
