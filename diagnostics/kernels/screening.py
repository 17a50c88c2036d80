"""One pass over a segment's readings, for checks that nearly always find nothing."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Mask


@numba.njit(cache=True)
def opposed_jumps(deviation_v: Floats, least_v: float, unequal: float, far_v: float) -> tuple[Mask, Mask]:
    """For each two neighbours: the steps in which they jump apart alike, and whether any does or either is far out."""
    rows, pairs = len(deviation_v), deviation_v.shape[1] - 1
    opposed, is_suspect = np.zeros((rows - 1, pairs), np.bool_), np.zeros(pairs, np.bool_)
    for row in range(rows):
        now_v, before_v = deviation_v[row], deviation_v[max(row - 1, 0)]
        for cell in range(pairs):
            next_v = now_v[cell + 1] - before_v[cell + 1]
            if abs(next_v) > least_v and abs(next_v + (now_v[cell] - before_v[cell])) < unequal * abs(next_v):
                opposed[row - 1, cell] = is_suspect[cell] = True
            if abs(now_v[cell]) > far_v or abs(now_v[cell + 1]) > far_v:
                is_suspect[cell] = True
    return opposed, is_suspect


@numba.njit(cache=True)
def ranges(values: Floats) -> Floats:
    """The range of each column, without its missing readings. Minus infinity where it has none."""
    low, high = np.full(values.shape[1], np.inf), np.full(values.shape[1], -np.inf)
    for row in range(len(values)):
        for column in range(values.shape[1]):
            value = values[row, column]
            low[column] = value if value < low[column] else low[column]
            high[column] = value if value > high[column] else high[column]
    for column in range(len(high)):
        high[column] -= low[column]
    return high


@numba.njit(cache=True)
def common_step(values: Floats, steps_per_unit: float) -> int:
    """The greatest common divisor of the readings' differences, in steps. 0 where all are the same."""
    first, divisor = np.nan, 0
    for row in range(len(values)):
        for column in range(values.shape[1]):
            count = np.rint(steps_per_unit * values[row, column])
            if np.isfinite(count):
                first = count if np.isnan(first) else first
                apart = int(abs(count - first))
                while divisor and apart % divisor:
                    divisor, apart = apart % divisor, divisor
                divisor = divisor or apart
    return divisor
