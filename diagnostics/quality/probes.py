"""Hot readings that are a sensor fault.

Real heat climbs through the degrees between, keeps moving, and shows in a second sensor. A reading that does none
of these is a broken probe, a chip's power-on value such as 85 C, or frost written as an unsigned byte.
"""

from typing import NamedTuple

import numpy as np

from diagnostics.arrays import Floats, Mask, highest, hold, lowest, median, runs

HOT_FROM_C = 55.0
_JUMP_C = 25.0  # from one sample to the next
_STILL_WITHIN_C, _STILL_FOR_S = 2.0, 300.0  # a hot cell heats or cools faster than this
_CONFIRMING_RISE_C, _CONFIRMING_FALL_V = 5.0, 0.5
_CONFIRMING_ROWS = 30


class Heat(NamedTuple):
    """A segment's temperatures, and what could confirm them."""

    time_s: Floats
    temperature_c: Floats  # samples x probes
    cell_v: Floats  # of the median cell
    cell_fell: Mask  # where some cell stands far under the others
    # Where the log resumes after a sleep, for cells in parallel. No voltage can confirm the heat that they gained then.
    unconfirmable: Mask | None = None


class _HotRun(NamedTuple):
    probe: int
    first: int
    stop: int


def untrue_heat(heat: Heat, runaway_c: float) -> Mask:
    held_c, mask = hold(heat.temperature_c), np.zeros(heat.temperature_c.shape, bool)
    hot_runs = [
        _HotRun(probe, first, stop)
        for probe in np.flatnonzero(highest(held_c, axis=0) > HOT_FROM_C).tolist()
        for first, stop in runs(held_c[:, probe] > HOT_FROM_C)
    ]
    suspects = [run for run in hot_runs if _jumped(heat, held_c, run, runaway_c) and _stands_still(heat, held_c, run)]
    # Probes share their faults, so one that is suspect itself confirms no other.
    witnesses_c = heat.temperature_c.copy()
    for probe, first, stop in suspects:
        witnesses_c[first:stop, probe] = np.nan
    for run in suspects:
        near = slice(max(run.first - 1, 0), min(run.stop, run.first + _CONFIRMING_ROWS))
        others_c = highest(np.delete(witnesses_c[near], run.probe, axis=1))
        others_warm = highest(others_c) - others_c[0] >= _CONFIRMING_RISE_C
        is_confirmed = others_warm or _voltage_confirms(heat, near, is_the_only_witness=bool(np.isnan(others_c[-1])))
        mask[run.first : run.stop, run.probe] = not is_confirmed
    return mask


def _jumped(heat: Heat, held_c: Floats, run: _HotRun, runaway_c: float) -> bool:
    """Whether nobody saw it climb. With no earlier reading, it is compared with the other probes and the limit."""
    start_c = held_c[run.first, run.probe]
    if heat.unconfirmable is not None and heat.unconfirmable[run.first]:
        return bool(start_c > runaway_c)
    before_c = held_c[run.first - 1, run.probe] if run.first else np.nan
    if np.isfinite(before_c):
        return bool(start_c - before_c > _JUMP_C)
    others_c = highest(np.delete(heat.temperature_c[run.first : run.first + 5], run.probe, axis=1))
    return bool(start_c > runaway_c or start_c - median(others_c) > _JUMP_C)


def _stands_still(heat: Heat, held_c: Floats, run: _HotRun) -> bool:
    time_s, own_c = heat.time_s[run.first : run.stop], held_c[run.first : run.stop, run.probe]
    if np.ptp(own_c) <= _STILL_WITHIN_C:
        return True
    earlier = np.minimum(np.searchsorted(time_s, time_s - _STILL_FOR_S), np.maximum(np.arange(len(time_s)) - 1, 0))
    return bool(np.abs(own_c - own_c[earlier]).max() <= _STILL_WITHIN_C)


def _voltage_confirms(heat: Heat, near: slice, is_the_only_witness: bool) -> bool:
    """A cell falls. Where no probe is left to say otherwise, voltages that stop reading count too."""
    cell_v = heat.cell_v[near]
    fell = heat.cell_fell[near].any() or highest(cell_v) - lowest(cell_v[-3:]) > _CONFIRMING_FALL_V
    return bool(fell or (is_the_only_witness and np.isnan(cell_v[-3:]).all()))
