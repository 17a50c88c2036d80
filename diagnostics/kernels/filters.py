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
def repeats(values: Floats, min_samples: int) -> Ints:
    """The start, the stop and the column of each run of `min_samples` or more equal readings."""
    rows, columns = values.shape
    found, count = np.empty((rows * columns // min_samples + 1, 3), np.int32), 0
    length, longest = np.ones(columns, np.int32), 1
    for row in range(1, rows + 1):
        for column in range(columns if longest >= min_samples else 0):
            if length[column] >= min_samples and (row == rows or values[row, column] != values[row - 1, column]):
                found[count, 0], found[count, 1], found[count, 2] = row - length[column], row, column
                count += 1
        longest = 1
        for column in range(columns if row < rows else 0):
            length[column] = length[column] + 1 if values[row, column] == values[row - 1, column] else 1
            longest = max(longest, length[column])
    return found[:count]


@numba.njit(cache=True)
def mark_stuck(mask: Mask, repeated: Ints, witness: Floats, min_move: float, min_samples: int) -> None:
    """Mark the runs that last `min_samples` or more while the witness moves by `min_move` or more."""
    for start, stop, column in repeated:
        if stop - start >= min_samples and np.nanmax(witness[start:stop]) - np.nanmin(witness[start:stop]) >= min_move:
            mask[start:stop, column] = True


@numba.njit(cache=True)
def window_shifts(changes: Floats, width: int) -> Floats:
    """The mean of each `width` rows of a series, less that of the `width` before. It takes the series' changes."""
    rows, columns = changes.shape
    sums, level = np.zeros((rows + 2, columns)), np.zeros(columns)
    for row in range(rows):
        for column in range(columns):
            level[column] += changes[row, column]
            sums[row + 2, column] = sums[row + 1, column] + level[column]
    out = np.empty((rows + 2 - 2 * width, columns))
    for row in range(len(out)):
        for column in range(columns):
            out[row, column] = (
                sums[row + 2 * width, column] - 2 * sums[row + width, column] + sums[row, column]
            ) / width
    return out


@numba.njit(cache=True, error_model="numpy")
def over_doubt(shifts: Floats, noise: Floats, share: Floats, apart: Floats, hidden: float) -> tuple[Floats, Floats]:
    """Each shift over its column's noise plus its row's share of how far it stands apart; and each row's most."""
    out, most = np.empty(shifts.shape), np.zeros(len(shifts))
    for row in range(len(shifts)):
        for column in range(shifts.shape[1]):
            out[row, column] = abs(shifts[row, column]) / (
                noise[column] + share[row] * (abs(apart[row, column]) + hidden)
            )
        most[row] = out[row].max()
    return out, most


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
