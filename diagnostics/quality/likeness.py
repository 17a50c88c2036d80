"""Whether a log looks like the same pack as other samples do."""

import numpy as np

from diagnostics.arrays import Floats, highest, median
from diagnostics.quality.renumbering import ALIKE, LEAST_CELLS, UNLIKE, shapes_of
from diagnostics.telemetry import Telemetry

_BLOCK_ROWS, _MOST_BLOCKS = 20, 60
_SAME_STATE_V = 0.05
# At one instant two exports differ by their rounding. A moment apart, they differ by the load too.
_ROUNDING_V, _ROUNDING_C, _A_LOAD_V, _A_MOMENT_C = 0.011, 1.5, 0.5, 10.0


def contradicted_rows(log: Telemetry, stored: Telemetry) -> int:
    """How many of the log's rows tell of another state than the stored samples of that time."""
    log = log.between(stored.time_s[0], stored.time_s[-1])
    if not len(log):
        return 0
    nearest = np.rint(np.interp(log.time_s, stored.time_s, np.arange(len(stored)))).astype(int)
    other = stored[nearest]
    apart_s = np.abs(other.time_s - log.time_s)

    def gap(*names: str) -> Floats:
        own, theirs = ([getattr(each, name).reshape(len(log), -1) for name in names] for each in (log, other))
        pairs = [(a, b) for a, b in zip(own, theirs, strict=True) if a.shape == b.shape]
        return highest(np.column_stack([np.abs(a - b) for a, b in pairs]))

    gap_v, gap_c = gap("voltage_v", "v_min", "v_max"), gap("temperature_c", "t_max")
    at_once = (apart_s == 0) & ((gap_v > _ROUNDING_V) | (gap_c > _ROUNDING_C))
    return int(np.sum(at_once | ((apart_s <= 30) & ((gap_v > _A_LOAD_V) | (gap_c > _A_MOMENT_C)))))


def probes_read(log: Telemetry) -> int:
    return int(np.isfinite(log.temperature_c).any(axis=0).sum())


def has_another_pattern(log: Telemetry, stored: Telemetry) -> bool:
    """Each pack has its own small differences between neighbours. They move with charge, so that must be alike."""
    if log.cell_count != stored.cell_count or log.cell_count < LEAST_CELLS:
        return False
    (new_v, new), (old_v, old) = _patterns(log), _patterns(stored)
    if min(len(new), len(old)) < 3 or not (np.abs(new_v[:, None] - old_v) < _SAME_STATE_V).any():
        return False
    are_steady = all(median((each @ each.T - 2 * np.eye(len(each))).max(axis=1)) >= ALIKE for each in (new, old))
    return bool(are_steady and median((new @ old.T).max(axis=1)) < UNLIKE)


def _patterns(log: Telemetry) -> tuple[Floats, Floats]:
    """The pack's voltage, and the shape of its cells' pattern, in some blocks of rows."""
    firsts = np.arange(0, len(log) - _BLOCK_ROWS + 1, max(_BLOCK_ROWS, len(log) // _MOST_BLOCKS))
    blocks_v = log.voltage_v[firsts[:, None] + np.arange(_BLOCK_ROWS)]
    blocks_v = np.where((blocks_v > 0) & (blocks_v < 65.5), blocks_v, np.nan)
    usual_v = median(blocks_v)
    deviation_v = blocks_v - usual_v[..., None]
    count = np.isfinite(deviation_v).sum(axis=1)
    is_read = count.mean(axis=1) > _BLOCK_ROWS / 2
    return median(usual_v)[is_read], shapes_of((np.nansum(deviation_v, axis=1) / np.maximum(count, 1))[is_read])
