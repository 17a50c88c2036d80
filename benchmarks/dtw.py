"""DTW of 96 cells' IC curves against the median's, beside dtaidistance's exact C paths. One thread each."""

from functools import partial

import numpy as np
from dtaidistance import dtw

from benchmarks.timing import Figures, best_s
from diagnostics.kernels.dtw import dtw_distances


def run() -> Figures:
    random, grid = np.random.default_rng(1), np.linspace(0, 1, 800)[:, None]
    shifted = grid + random.normal(0, 0.004, 96)
    curves = 1 + 4 * np.exp(-(((shifted - 0.3) / 0.05) ** 2)) + 1.5 * np.exp(-(((shifted - 0.6) / 0.1) ** 2))
    curves += random.normal(0, 0.02, curves.shape)
    reference, columns = np.median(curves, axis=1), [np.ascontiguousarray(column) for column in curves.T]

    def theirs(pruning: bool) -> list[float]:
        return [dtw.distance_fast(reference, each, use_pruning=pruning, inner_dist="euclidean") for each in columns]

    own = dtw_distances(reference, curves)
    exact = [pruning for pruning in (False, True) if np.allclose(theirs(pruning), own, rtol=1e-3)]
    if not exact:
        raise RuntimeError("The distances differ.")
    theirs_s, own_s = (
        min(best_s(partial(theirs, each)) for each in exact),
        best_s(lambda: dtw_distances(reference, curves), 7),
    )
    paths = "plain and pruned" if len(exact) == 2 else "plain"
    yield (
        f"96 x 800 points against dtaidistance ({paths})",
        f"{theirs_s / own_s:.1f} times faster ({1000 * own_s:.1f} ms)",
    )
