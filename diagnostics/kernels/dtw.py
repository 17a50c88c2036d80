"""Dynamic time warping of many curves against one reference (Zhang et al. 2024, Eq. 9)."""

import numba
import numpy as np

from diagnostics.arrays import Floats

_LANES = 32  # curves warped at once: two rows of their table stay in the processor's cache


def dtw_distances(reference: Floats, curves: Floats) -> Floats:
    """The least summed |difference| along any warping path, for each column of `curves`. Exact, in float32."""
    count = curves.shape[1]
    padded = np.zeros((len(curves), -(-count // _LANES) * _LANES), np.float32)
    padded[:, :count] = curves
    single = np.ascontiguousarray(reference, np.float32)
    batches = [_warp(single, padded[:, at : at + _LANES].copy()) for at in range(0, count, _LANES)]
    return np.concatenate(batches)[:count].astype(np.float64)


@numba.njit(cache=True, fastmath=True)
def _warp(reference: Floats, curves: Floats) -> Floats:
    # Each entry needs its left neighbour, so one curve cannot be vectorised; many side by side can.
    points, lanes = curves.shape
    far = np.float32(1e30)
    above = np.full((points + 1, lanes), far, np.float32)
    here = above.copy()
    above[0] = 0
    for value in reference:
        here[0] = far
        for j in range(points):
            for lane in range(lanes):
                best = min(min(above[j, lane], above[j + 1, lane]), here[j, lane])
                here[j + 1, lane] = best + abs(value - curves[j, lane])
        above, here = here, above
    return above[points].copy()
