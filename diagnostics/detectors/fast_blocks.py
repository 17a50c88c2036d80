"""Fast samples averaged into short blocks, which both detectors of sudden shorts work on."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats, block_means, starts_of
from diagnostics.quality import GAP_S
from diagnostics.segments import Segment


@dataclass(frozen=True)
class FastBlocks:
    time_s: Floats  # of each block's last sample
    median_v: Floats
    deviation_v: Floats
    current_a: Floats
    balancing: Floats
    first: int  # the first block after the lead-in
    block_s: float

    @classmethod
    def of(cls, segment: Segment, shortest_s: float) -> "FastBlocks":
        """From the logger's last waking on. Blocks lie on the clock's own grid, wherever an upload was cut."""
        log = segment.log
        woke = int(np.flatnonzero(np.diff(log.time_s, prepend=-np.inf) > GAP_S)[-1])
        rows = woke + np.flatnonzero(np.isfinite(segment.median_v[woke:]))
        time_s = log.time_s[rows]
        columns = [values[rows] for values in (segment.median_v, segment.deviation_v, segment.current_a, log.balancing)]
        if segment.interval_s < 0.75 * shortest_s and len(rows):
            starts = starts_of(np.rint(time_s * 1000).astype(np.int64) // round(shortest_s * 1000))
            columns, time_s = [block_means(values, starts) for values in columns], time_s[np.append(starts[1:], len(rows)) - 1]
        median_v, deviation_v, current_a, balancing = columns
        return cls(time_s, median_v, deviation_v, current_a, balancing, int(np.searchsorted(time_s, segment.span.start_s)), max(segment.interval_s, shortest_s))

    def __len__(self) -> int:
        return len(self.time_s)
