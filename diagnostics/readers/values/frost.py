"""Temperatures below zero that firmware writes as heat. Real heat passes through the degrees between."""

import numpy as np

from diagnostics.arrays import Floats, Mask, highest

_MOST_FROST_C = 40
_MOST_STEP_C = 4  # from one row to the next
_MOST_WARMTH_C = 20  # of any probe, while another is in frost
WAYS = {"unsigned": "as an unsigned byte, so that 255 is -1", "hundred": "as 100 and the frost, so that 101 is -1"}


def thawed(values: Floats, goes_on: Mask, known: str | None) -> tuple[Floats, str] | None:
    """Rows are in the order of time. `known` is the way that this logger's earlier files proved."""
    if not np.any(values > 100):
        return None
    for way in [known] if known else WAYS:
        frost_c = values - 256 if way == "unsigned" else 100 - values
        is_coded: Mask = (frost_c < 0) & (frost_c >= -_MOST_FROST_C)
        meant_c = np.where(is_coded, frost_c, values)
        is_cold = highest(np.where(is_coded, -1, np.where(values == 255, np.nan, values)))[:, None] <= _MOST_WARMTH_C
        jumps = goes_on[:, None] & (np.abs(np.diff(meant_c, axis=0)) > _MOST_STEP_C)
        is_sudden = np.pad(jumps, ((1, 0), (0, 0))) | np.pad(jumps, ((0, 1), (0, 0)))
        is_frost = is_coded & ~_in_a_run_with(is_coded, is_sudden | ~is_cold)
        crossings = goes_on[:, None] & (is_frost[1:] != is_frost[:-1]) & np.isfinite(np.diff(values, axis=0))
        # A marker for "no reading" is one number. Frost has degrees.
        is_proven = crossings.sum() >= 2 and len(np.unique(values[is_frost])) >= 2
        if is_frost.any() and (known or (is_proven and is_frost.sum() > 0.5 * is_coded.sum())):
            return np.where(is_frost, frost_c, values), way
    return None


def _in_a_run_with(is_coded: Mask, is_odd: Mask) -> Mask:
    """For each probe, the whole of each run of coded readings that has an odd one."""
    coded = is_coded.T.ravel()
    begins = np.diff(is_coded.T, prepend=False).ravel() & coded
    run = np.cumsum(begins)
    spoiled = np.bincount(run, (is_odd.T.ravel() & coded).astype(float)) > 0
    return (spoiled[run] & coded).reshape(is_coded.T.shape).T
