"""Voltages that stand still while the pack moves."""

import numpy as np

from diagnostics.arrays import Floats, Mask, hold, quantile, runs
from diagnostics.kernels.filters import mark_stuck, repeats
from diagnostics.kernels.screening import common_step
from diagnostics.spec import PackSpec

_MISSED_TURNS = 3
_SLOWEST_TURN_S = 30.0


def frozen_cells(
    time_s: Floats, voltage_v: Floats, pack_v: Floats, current_a: Floats, spec: PackSpec, in_series: int
) -> Mask:
    moves_v = np.abs(np.diff(voltage_v[:, :: max(1, voltage_v.shape[1] // 12)], axis=0))
    resolution_v = min(float(moves_v[moves_v > 0].min(initial=1.0)), 0.02)
    mask, still = np.zeros(voltage_v.shape, bool), repeats(voltage_v, 8)
    # A BMS may refresh its cells in turn, or less often than it is logged. A frozen cell has missed its turns.
    moved = (moves_v > 0).mean(axis=1)
    turns = np.append(0, np.cumsum(moved))
    missed = turns[still[:, 1] - 1] - turns[still[:, 0]] >= _MISSED_TURNS
    least_rows = _MISSED_TURNS * _rows_in_a_turn(moves_v) if len(still) else 0
    lasts = (still[:, 1] - still[:, 0] >= least_rows) & (
        time_s[still[:, 1] - 1] - time_s[still[:, 0]] >= _SLOWEST_TURN_S
    )
    still = still[missed | lasts]
    mark_stuck(mask, still, pack_v, max(0.02 * in_series, 5 * resolution_v), 8)
    # At rest nothing moves far, but live readings flicker.
    flickers = np.cumsum(np.append(False, moved > 0.5))
    mark_stuck(mask, still, flickers.astype(float), 40.0, 40)
    # When most cells freeze, the median freezes with them, but the load still tells.
    if spec.capacity_ah and resolution_v < 0.01:
        mark_stuck(mask, still, current_a, 0.4 * spec.capacity_ah, 12)
    # A logger that repeats its last frame freezes the current too. No cell carries a load for long unmoved.
    repeated = (voltage_v[1:] == voltage_v[:-1]).all(axis=1) & (
        np.abs(current_a[1:]) > 0.05 * (spec.capacity_ah or np.inf)
    )
    for first, stop in runs(repeated):
        if stop - first >= max(30, least_rows) and resolution_v < 0.01 and spec.chemistry != "lfp":
            mask[first + 1 : stop + 1] = True
    # A missing reading does not end a freeze, though what follows it may be too brief to show one.
    for cell in np.flatnonzero(mask.any(axis=0)):
        rows = np.flatnonzero(np.isfinite(voltage_v[:, cell]))
        run = np.cumsum(np.diff(voltage_v[rows, cell], prepend=np.nan) != 0)
        mask[rows, cell] = np.isin(run, run[mask[rows, cell]])
    return mask


def _rows_in_a_turn(moves_v: Floats) -> float:
    """How long cells hold a value when they change most often."""
    cells, rows = np.nonzero(moves_v.T > 0)
    held = np.diff(rows)[np.diff(cells) == 0]
    return quantile(held, 0.25) if len(held) >= 2 * moves_v.shape[1] else 1.0


def frozen_extreme(pair_v: Floats, spec: PackSpec) -> Mask:
    """A frozen cell soon becomes an extreme, and then that one stands still while the other moves."""
    mask, still = np.zeros(pair_v.shape, bool), repeats(pair_v, 8)
    # At LFP's ends, one cell does run away from the rest.
    moving_v = np.clip(pair_v, 3.15, 3.4) if spec.chemistry == "lfp" else pair_v
    least_v = max(0.03, 5 * resolution_of(pair_v))
    for side in (0, 1):
        if np.isfinite(other_v := np.ascontiguousarray(moving_v[:, 1 - side])).any():
            mark_stuck(
                mask,
                still[still[:, 2] == side],
                np.nan_to_num(hold(other_v), nan=other_v[~np.isnan(other_v)][0]),
                least_v,
                8,
            )
    return mask


def resolution_of(voltage_v: Floats) -> float:
    """The step in which voltages are logged, up to 25 mV; 0 where all are the same."""
    some_v = np.array(voltage_v[:: max(1, len(voltage_v) // 50)], float).reshape(1, -1)
    step_v = common_step(some_v, 1e5) / 1e5
    return step_v if step_v <= 0.025 else 0.0
