"""Stored differences back into readings. Every upload reads its pack's last chunk several times."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Ints


@numba.njit(cache=True)
def summed(first: Ints, planes: np.ndarray, step: int, steps_per_unit: int, across_columns: bool) -> Floats:
    """`planes` is bytes x rows x columns of zigzag-coded changes, the least significant first."""
    width, rows, columns = planes.shape
    values, counts = np.empty((rows + 1, columns)), first.copy()
    for row in range(rows + 1):
        change = 0
        for column in range(columns):
            zigzag = 0
            for place in range(width if row else 0):
                zigzag |= np.int64(planes[place, row - 1, column]) << (8 * place)  # type: ignore[assignment]
            change = change * across_columns + ((zigzag >> 1) ^ -(zigzag & 1)) * step
            counts[column] += change
            values[row, column] = counts[column] / steps_per_unit
    return values
