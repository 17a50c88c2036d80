"""The constant-current part of a charge, which both of Zhang's methods work on."""

import numpy as np

from diagnostics.arrays import Floats, median, runs
from diagnostics.features.records import Skip
from diagnostics.features.segments import Segment

CURRENT_TOLERANCE = 0.04
MIN_SAMPLES = 20


def constant_current_rows(segment: Segment) -> slice:
    """The rows of the segment's log that hold its widest stretch at one current."""
    current_a, charge_ah = segment.current_a[segment.first :], segment.charge_ah[segment.first :]
    best = (0.0, 0, 0)
    for level_a in np.quantile(current_a, [0.3, 0.6, 0.9]):
        for first, stop in runs(np.abs(current_a - level_a) <= CURRENT_TOLERANCE * level_a):
            best = max(best, (float(charge_ah[stop - 1] - charge_ah[first]), first, stop))
    if best[2] - best[1] < MIN_SAMPLES:
        raise Skip("needs a charge at constant current")
    return slice(segment.first + best[1], segment.first + best[2])


def comparable(current_a: float, other_a: float) -> bool:
    return abs(current_a - other_a) <= CURRENT_TOLERANCE * current_a


def without_holes(voltage_v: Floats) -> Floats:
    """Interpolate over a few missing readings. A cell that misses many stays blank."""
    missing = np.isnan(voltage_v)
    if not missing.any():
        return voltage_v
    rows, filled = np.arange(len(voltage_v)), voltage_v.copy()
    for cell in np.flatnonzero(missing.any(axis=0)):
        seen = ~missing[:, cell]
        filled[:, cell] = np.interp(rows, rows[seen], voltage_v[seen, cell]) if seen.mean() > 0.9 else np.nan
    return filled


def packed(voltage_v: Floats) -> dict[str, np.ndarray]:
    """Curves as a median and small differences from it, which keep their precision in half the bytes."""
    median_v = median(voltage_v)
    return {"median_v": median_v, "deviation_v": (voltage_v - median_v[:, None]).astype(np.float16)}
