"""Finding the moments at which one cell's voltage shifts against the others', whatever the load does."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats, hold, median, spread
from diagnostics.detectors.fast_blocks import FastBlocks
from diagnostics.kernels.filters import low_pass


@dataclass(frozen=True)
class Settings:
    before: int = 100  # blocks
    before_s: float = 900.0
    least_before: int = 12
    afters: tuple[int, ...] = (4, 6, 9, 13, 18, 24, 35, 50)  # a short must last for the first of these
    screen_sigmas: float = 5.0
    sigmas: float = 7.5
    least_v: float = 0.0003
    most_candidates: int = 12


SETTINGS = Settings()


@dataclass(frozen=True)
class Step:
    cell: int  # counted from 0
    onset: int  # the first block after it
    confirmed: int  # the block with which it was beyond doubt
    size_v: float
    error_v: float
    others_v: Floats  # every cell's shift at the same moment


def _load_terms(blocks: FastBlocks) -> Floats:
    """Whatever a sound cell's difference from the others can follow."""
    pack_v, current_a = blocks.median_v, blocks.current_a
    lags = [low_pass(blocks.time_s, current_a - current_a[0], lag_s) for lag_s in (max(15.0, blocks.block_s), max(100.0, 5 * blocks.block_s))]
    # Cells that are read a moment apart differ by a share of the change from or to the next sample.
    moves = [np.diff(pack_v, prepend=pack_v[0]), np.diff(pack_v, append=pack_v[-1])]
    return np.column_stack([pack_v, current_a, *lags, *moves])


def _candidates(blocks: FastBlocks, deviation_v: Floats, load: Floats) -> list[tuple[int, int]]:
    """A quick look, as (cell, block), for shifts between the means of short windows."""
    changes_v, load_changes = np.diff(deviation_v, axis=0), np.diff(load[:, [0, 1, 4, 5]], axis=0)
    load_changes /= load_changes.std(axis=0) + 1e-12
    normal = load_changes.T @ load_changes + 1e-3 * np.eye(4)
    changes_v -= load_changes @ np.linalg.solve(normal, load_changes.T @ changes_v)
    sums_v = np.cumsum(np.cumsum(np.pad(changes_v, ((2, 0), (0, 0))), axis=0), axis=0)
    found = []
    for width in (4, 16):
        if len(blocks) < 2 * width + 2:
            break
        at = np.arange(width, len(blocks) - width + 1)
        shift_v = (sums_v[2 * width :] - 2 * sums_v[width:-width] + sums_v[: -2 * width]) / width
        shift_v -= median(shift_v[:: max(1, len(at) // 100)], axis=0)
        noise_v = np.maximum(spread(shift_v[:: max(1, len(at) // 100)], axis=0), 0.2 * SETTINGS.least_v)
        sigmas = np.abs(shift_v) / np.maximum(noise_v, median(noise_v))
        rows = np.flatnonzero(sigmas.max(axis=1) > SETTINGS.screen_sigmas)
        rows = rows[at[rows] >= max(SETTINGS.least_before - width, blocks.first - SETTINGS.afters[-1])]
        if not len(rows):
            continue
        # A moment at which all cells are unsettled is the load's doing.
        crowded = sigmas[rows] / np.maximum(1.5 * median(sigmas[rows]) / 2, 1)[:, None]
        for _ in range(SETTINGS.most_candidates):
            row, cell = np.unravel_index(np.argmax(crowded), crowded.shape)
            if crowded[row, cell] <= SETTINGS.screen_sigmas:
                break
            found.append((int(cell), int(at[rows[row]])))
            crowded[np.abs(rows - rows[row]) <= width, cell] = 0
    return found


def _window(blocks: FastBlocks, onset: int, not_before: int) -> int:
    return max(onset - SETTINGS.before, not_before, int(np.searchsorted(blocks.time_s, blocks.time_s[onset] - SETTINGS.before_s)))


def _basis(blocks: FastBlocks, load: Floats, rows: slice) -> Floats:
    """An orthonormal basis for a drift in time and the load's terms."""
    terms = np.column_stack([blocks.time_s[rows], load[rows]])
    terms = terms - terms.mean(axis=0)
    terms /= np.linalg.norm(terms, axis=0) + 1e-9
    left, sizes, _ = np.linalg.svd(np.column_stack([np.full(len(terms), len(terms) ** -0.5), terms]), full_matrices=False)
    return left[:, sizes > 1e-3]


def _best_onset(blocks: FastBlocks, own_v: Floats, load: Floats, near: int, not_before: int) -> int:
    rows = slice(_window(blocks, near, not_before), min(near + 16, len(blocks)))
    onsets = np.arange(max(near - 16, rows.start + 1), min(near + 13, rows.stop))
    if not len(onsets):
        return near
    basis = _basis(blocks, load, rows)
    shapes = (np.arange(rows.start, rows.stop)[:, None] >= onsets).astype(float)
    shapes -= basis @ (basis.T @ shapes)
    return int(onsets[np.argmax(np.abs(own_v[rows] @ shapes) / (np.linalg.norm(shapes, axis=0) + 1e-6))])


def _test(blocks: FastBlocks, deviation_v: Floats, load: Floats, cell: int, rows: slice, onset: int, noise_floor_v: float) -> Step | None:
    basis, after = _basis(blocks, load, rows), np.arange(rows.start, rows.stop) >= onset
    freedom = len(after) - basis.shape[1] - 1
    shape = after - basis @ (basis.T @ after)
    if freedom < 6 or shape @ shape < 0.05 or np.isnan(blocks.deviation_v[onset - 2 : rows.stop, cell]).mean() > 0.2:
        return None
    values_v = deviation_v[rows] - basis @ (basis.T @ deviation_v[rows])
    sizes_v = shape @ values_v / (shape @ shape)
    residual_v = values_v - shape[:, None] * sizes_v
    others = np.arange(len(sizes_v)) != cell
    size_v = float(sizes_v[cell] - median(sizes_v[others]))
    own_v = residual_v[:, cell] - median(residual_v[:, others])
    # Errors that last over several blocks do not average out as white noise would.
    memory = float(np.clip(own_v[1:] @ own_v[:-1] / (own_v @ own_v + 1e-18), 0, 0.9))
    noise_v = max(np.sqrt(own_v @ own_v / freedom * (1 + memory) / (1 - memory)), noise_floor_v)
    error_v = max(noise_v / np.sqrt(shape @ shape) * (1 + 6 / freedom), 0.7 * float(spread(sizes_v[others])) if others.sum() > 4 else 0)
    # The load's own step is known only so well, and a cell with more resistance feels that more.
    fitted_v = deviation_v[rows, cell] - residual_v[:, cell] - sizes_v[cell] * after
    error_v = float(np.hypot(error_v, 0.1 * (fitted_v[after].mean() - fitted_v[~after][-max(4, after.sum()) :].mean())))
    # It must be there at once and stay, which neither a bend in the curve nor one bad sample does.
    level = own_v[after] / size_v + 1 if size_v else np.zeros(1)
    stays = median(level[:4]) > 0.4 and median(level[-3:]) > 0.5 and np.sort(level)[len(level) // 5] > 0.25
    if abs(size_v) < max(SETTINGS.sigmas * error_v, SETTINGS.least_v) or not stays:
        return None
    return Step(cell, onset, rows.stop - 1, size_v, error_v, sizes_v - median(sizes_v[others]))


def find_steps(blocks: FastBlocks, noise_floor_v: float) -> list[Step]:
    """Steps up and down, in time order."""
    if len(blocks) < SETTINGS.least_before + SETTINGS.afters[0]:
        return []
    deviation_v, load = np.nan_to_num(hold(hold(blocks.deviation_v)[::-1])[::-1]), _load_terms(blocks)
    steps: list[Step] = []
    for cell, near in sorted(set(_candidates(blocks, deviation_v, load)), key=lambda found: found[::-1]):
        not_before = max((step.onset for step in steps if step.cell == cell), default=0)
        if near - not_before < 4:
            continue
        onset = _best_onset(blocks, deviation_v[:, cell], load, near, not_before)
        first = _window(blocks, onset, not_before)
        if onset - first < SETTINGS.least_before:
            continue
        for after in (after for after in SETTINGS.afters if onset + after <= len(blocks)):
            if step := _test(blocks, deviation_v, load, cell, slice(first, onset + after), onset, noise_floor_v):
                steps.append(step)
                break
    return steps
