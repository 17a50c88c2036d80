"""The cheapest way through a few choices a row, by Viterbi's method."""

import numba
import numpy as np

from diagnostics.arrays import Floats, Ints


@numba.njit(cache=True)
def cheapest_currents(choices: Floats, toll: Floats, step_v: Floats, ohm: float, drift: Floats, most: float) -> Ints:
    """For each row, which of its possible currents best explains the voltage's steps.

    A step costs the square of what `ohm` and `drift` leave of it, up to `most`. A blank one, as at a gap, is free.
    """
    rows, count = choices.shape
    came_from, cost = np.zeros((rows, count), np.int8), toll.copy()
    for row in range(1, rows):
        reached = np.full(count, np.inf)
        for now in range(count):
            for before in range(count):
                new, old = choices[row, now], choices[row - 1, before]
                left = step_v[row - 1] - ohm * (new - old) - drift[row - 1] * (new + old) / 2
                total = cost[before] + toll[now] + (min(left * left, most) if left == left else 0.0)
                if total < reached[now]:
                    reached[now], came_from[row, now] = total, before
        cost = reached
    path = np.full(rows, np.argmin(cost), np.int64)
    for row in range(rows - 1, 0, -1):
        path[row - 1] = came_from[row, path[row]]
    return path
