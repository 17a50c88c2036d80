"""Where a string's temperature sensors tell the most: Yang et al. 2022, section 4.3.1."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from diagnostics.arrays import Floats
from simulator.cells import Thermal
from simulator.checks import require_range

UNOBSERVABLE = 1e13  # a condition number from which double precision loses a state
_MOST_TRIED = 3000


@dataclass(frozen=True)
class Placement:
    cells: tuple[int, ...]  # from 1, along the coolant
    condition: float
    exhaustive: bool  # False: the best that moving one sensor at a time found

    @property
    def observable(self) -> bool:
        return self.condition < UNOBSERVABLE


def rates(thermal: Thermal, cells: int, coolant_warming: float, states: int) -> Floats:
    """The matrix of Eq. 12b, in 1/s. A cell's last state is its surface, or its surface and core as one."""
    outer, inner = 1 / thermal.surface_to_coolant_k_per_w, 1 / thermal.core_to_surface_k_per_w
    share, upstream = coolant_warming / cells, np.subtract.outer(np.arange(cells), np.arange(cells))
    to_coolant = outer * (np.where(upstream > 0, share * (1 - share) ** np.maximum(upstream - 1, 0), 0) - np.eye(cells))
    if states == 1:
        return to_coolant / (thermal.core_j_per_k + thermal.surface_j_per_k)
    flows = np.kron(np.eye(cells), inner * np.array([[-1, 1], [1, -1]])) + np.kron(to_coolant, np.diag([0, 1]))
    return flows / np.tile([thermal.core_j_per_k, thermal.surface_j_per_k], cells)[:, None]


def best_placement(thermal: Thermal, cells: int, sensors: int, coolant_warming: float, states: int) -> Placement:
    """The surfaces that give the observability matrix its least condition number.

    Time is counted in the fastest time constant. In seconds, the unit alone would swamp the matrix's powers.
    """
    require_range("sensors", sensors, 1, cells)
    matrix = rates(thermal, cells, coolant_warming, states)
    matrix = matrix / np.abs(np.diag(matrix)).max()
    seen = np.stack([np.linalg.matrix_power(matrix, power)[states - 1 :: states] for power in range(len(matrix))], 1)

    @cache
    def condition(chosen: tuple[int, ...]) -> float:
        singular = np.linalg.svd(np.concatenate(seen[list(chosen)]), compute_uv=False)
        return float(singular[0] / max(singular[-1], 1e-300))

    # No heat flows upstream, so only a sensor on the last cell can see that cell.
    last, exhaustive = cells - 1, math.comb(cells - 1, sensors - 1) <= _MOST_TRIED
    if exhaustive:
        best = min(((*others, last) for others in itertools.combinations(range(last), sensors - 1)), key=condition)
    else:
        best, before = tuple(cells * (place + 1) // sensors - 1 for place in range(sensors)), None
        while best != before:
            moves = [tuple(sorted({*best, new} - {old})) for old in best[:-1] for new in range(last) if new not in best]
            before, best = best, min([best, *moves], key=condition)
    return Placement(tuple(cell + 1 for cell in best), condition(best), exhaustive)
