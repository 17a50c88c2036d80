"""Recursions over samples, which NumPy cannot vectorise."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Mask


@numba.njit(cache=True)
def low_pass(along: Floats, values: Floats, constant: float) -> Floats:
    """A first-order lag that starts from zero, on an uneven rising axis such as time."""
    out = np.zeros(len(values))
    for k in range(1, len(values)):
        keep = np.exp(-(along[k] - along[k - 1]) / constant)
        out[k] = keep * out[k - 1] + (1 - keep) * (values[k] + values[k - 1]) / 2
    return out


@numba.njit(cache=True)
def stuck(values: Floats, witness: Floats, min_move: float, min_samples: int) -> Mask:
    """Readings that repeat exactly, for `min_samples` or more, while the witness moves by `min_move` or more."""
    rows, columns = values.shape
    out = np.zeros((rows, columns), np.bool_)
    first = np.zeros(columns, np.int64)
    for row in range(1, rows + 1):
        for column in range(columns):
            if row < rows and values[row, column] == values[row - 1, column]:
                continue
            start = first[column]
            if row - start >= min_samples:
                seen = witness[start:row]
                if np.nanmax(seen) - np.nanmin(seen) >= min_move:
                    out[start + 1 : row, column] = True
            first[column] = row
    return out
