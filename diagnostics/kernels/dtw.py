"""Dynamic time warping of many curves against one reference (Zhang et al. 2024, Eq. 9)."""

import numba
import numpy as np

from diagnostics.arrays import Floats

_LANES = 32  # curves are padded to a multiple of this, so that no lane is left to scalar code


def dtw_distances(reference: Floats, curves: Floats) -> Floats:
    """The least summed |difference| along any warping path, for each column of `curves`. Exact, in float32."""
    count = curves.shape[1]
    padded = np.zeros((len(curves), -(-count // _LANES) * _LANES), np.float32)
    padded[:, :count] = curves
    return _warp(np.ascontiguousarray(reference, np.float32), padded)[:count].astype(np.float64)


@numba.njit(cache=True, fastmath=True)
def _warp(reference: Floats, curves: Floats) -> Floats:
    # Each entry needs its left neighbour, so one curve cannot be vectorised; many side by side can.
    points, lanes = curves.shape
    far = np.float32(1e30)
    row = np.full((points, lanes), far, np.float32)
    left, diagonal = np.empty(lanes, np.float32), np.zeros(lanes, np.float32)
    for value in reference:
        left[:] = far
        for j in range(points):
            for lane in range(lanes):
                above = row[j, lane]
                left[lane] = row[j, lane] = min(min(above, diagonal[lane]), left[lane]) + abs(value - curves[j, lane])
                diagonal[lane] = above
        diagonal[:] = far
    return row[points - 1].copy()
