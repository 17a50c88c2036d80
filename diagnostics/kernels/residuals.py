"""One pass over every block of every cell, where NumPy would make five."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Ints


@numba.njit(cache=True)
def add_levels(fitted_v: Floats, slope_v: Floats, level: Floats, day: Ints, measured_v: Floats) -> Floats:
    """Add each day's level to the fit, in place. Returns what is left of the measured, and 0 where that is missing."""
    residual_v = np.empty_like(fitted_v)
    for row in range(len(fitted_v)):
        for cell in range(fitted_v.shape[1]):
            fitted_v[row, cell] += slope_v[row] * level[day[row], cell]
            left_v = measured_v[row, cell] - fitted_v[row, cell]
            residual_v[row, cell] = 0.0 if np.isnan(left_v) else left_v
    return residual_v


@numba.njit(cache=True)
def add_clipped(fitted_v: Floats, residual_v: Floats, reach_v: Floats) -> Floats:
    """The fit, moved in place towards the measured by at most each row's reach."""
    for row in range(len(fitted_v)):
        for cell in range(fitted_v.shape[1]):
            fitted_v[row, cell] += min(max(residual_v[row, cell], -reach_v[row]), reach_v[row])
    return fitted_v
