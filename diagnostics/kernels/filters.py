"""Loops over samples that NumPy cannot vectorise, or does slowly."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Ints, Mask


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
            if row - start >= min_samples and not np.isnan(values[start, column]):
                seen = witness[start:row]
                if np.nanmax(seen) - np.nanmin(seen) >= min_move:
                    out[start:row, column] = True
            first[column] = row
    return out


@numba.njit(cache=True)
def crossings(levels: Floats, curves: Floats, along: Floats) -> Floats:
    """Where each rising curve passes each of its rising levels. One row a curve; the ends are held."""
    out = np.empty(levels.shape)
    for row in range(len(curves)):
        curve, at = curves[row], 1
        for place, level in enumerate(levels[row]):
            while at < len(curve) - 1 and curve[at] < level:
                at += 1
            share = (level - curve[at - 1]) / (curve[at] - curve[at - 1] + 1e-12)
            out[row, place] = along[at - 1] + min(max(share, 0.0), 1.0) * (along[at] - along[at - 1])
    return out


@numba.njit(cache=True, fastmath=True)
def weighted_sums(labels: Ints, weight: Floats, values: Floats) -> Floats:
    """The weighted sum of the rows under each label. Labels rise from zero."""
    out = np.zeros((labels[-1] + 1, values.shape[1]))
    for row in range(len(labels)):
        total, own = out[labels[row]], values[row]
        for column in range(len(own)):
            total[column] += weight[row] * own[column]
    return out
