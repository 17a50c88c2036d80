"""A day from which the columns are other cells than before: renumbered by the BMS, or another pack's.

Each pack has its own pattern of small differences between neighbours. A fault changes it in a place or two. When all
of it changes at once, the days before and after must not be compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diagnostics.arrays import Floats, highest, median

LEAST_CELLS = 8  # fewer can match or differ by chance
_SIDE = 12  # segments on each side of a change
_LEAST_SIDE = 6
ALIKE, _SURELY_ALIKE, UNLIKE = 0.8, 0.9, 0.5  # correlations
_CHANCE_SIGMAS = 4.0
_SAME_STATE = (0.05, 0.15)  # volts, and C


class Pattern(NamedTuple):
    """The pattern among the cells in one segment."""

    start_s: float
    end_s: float
    values: Floats  # the median cell's voltage, the load in C, and then each cell's deviation in volts


@dataclass(frozen=True)
class Renumbering:
    before_s: float  # the end of the last segment with the old pattern
    after_s: float  # the start of the first with the new
    how: str  # empty where no other order of the same cells explains it


def last_renumbering(segments: list[Pattern]) -> Renumbering | None:
    segments = [each for each in segments if len(each.values) >= 2 + LEAST_CELLS]
    segments = [each for each in segments if len(each.values) == len(segments[-1].values)]
    if len(segments) <= _LEAST_SIDE:
        return None
    patterns = np.array([each.values for each in segments], float)
    shapes = shapes_of(patterns[:, 2:])
    for before, after in _suspected(shapes):
        if (how := _explained(patterns, shapes, before, after)) is not None:
            return Renumbering(segments[before.stop - 1].end_s, segments[after.start].start_s, how)
    return None


def shapes_of(deviation_v: Floats) -> Floats:
    """Unit vectors in which every pair of neighbours counts about alike, however far off a faulty cell is."""
    steps_v = np.nan_to_num(deviation_v - np.roll(deviation_v, 1, axis=1))
    shapes = np.tanh(steps_v / (2 * median(np.abs(steps_v)) + 1e-4)[:, None])
    return shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9)


def _suspected(shapes: Floats) -> Iterator[tuple[slice, slice]]:
    """Latest first. The segment in which a change falls may be like both sides, so it is also tried without it."""
    likeness = np.full((_SIDE, len(shapes)), -1.0)  # to each of the segments before
    for back in range(1, min(_SIDE + 1, len(shapes))):
        likeness[back - 1, back:] = np.einsum("ij,ij->i", shapes[back:], shapes[:-back])
    known = likeness.max(axis=0)
    for first in np.flatnonzero(likeness[1:].max(axis=0) < UNLIKE)[::-1].tolist():
        for stop in (first, first - 1):
            if stop >= _LEAST_SIDE and median(known[stop - _LEAST_SIDE : stop]) >= ALIKE:
                yield slice(max(stop - _SIDE, 0), stop), slice(first, first + _SIDE)


def _explained(patterns: Floats, shapes: Floats, before: slice, after: slice) -> str | None:
    """How the cells' order changed, in words. Empty if no other order fits, and None if nothing has surely changed."""
    old, new = shapes[before], shapes[after]
    if (new @ old.T).max() >= UNLIKE:
        return None
    cells, deviation_v = shapes.shape[1], patterns[after, 2:]
    # In a small pack, two or three cells that fail change half of its pairs. The others then stand as they did.
    healthy = np.sort(np.argsort(np.abs(np.nan_to_num(median(deviation_v, axis=0))))[: cells - cells // 4])
    rest_now, rest_then = (shapes_of(patterns[side, 2:][:, healthy]) for side in (after, before))
    if (rest_now @ rest_then.T).max() >= ALIKE:
        return None
    size_now, size_then = (median(highest(np.abs(patterns[side, 2:]))) for side in (after, before))
    orders = {"They stand in the reverse order": shapes_of(deviation_v[:, ::-1])}
    for by in range(1, cells):
        orders[f"Cell 1 is now logged as cell {1 + by}, and the rest follow"] = np.roll(new, -by, axis=1)
    fits = {how: float(median((turned @ old.T).max(axis=1))) for how, turned in orders.items()}
    by_chance = np.tanh(_CHANCE_SIGMAS / np.sqrt(cells - 3))  # Fisher's z: few cells often fit one of their orders
    if fits[how := max(fits, key=lambda each: fits[each])] >= max(ALIKE if len(new) >= 3 else _SURELY_ALIKE, by_chance):
        return how if size_now < 2 * size_then else None  # other numbers move no cell further from the rest
    # The pattern also moves with charge and load, so some segments on each side must be alike in those.
    is_near = np.abs(patterns[after, None, :2] - patterns[before, :2]) < _SAME_STATE
    comparable = np.any(is_near[..., 0] & is_near[..., 1], axis=1)
    is_steady = median((new @ new.T - 2 * np.eye(len(new))).max(axis=1)) >= ALIKE
    return "" if comparable.sum() >= _LEAST_SIDE and is_steady else None
