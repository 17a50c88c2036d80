"""Whether columns move as the cells of one pack do, add up to it, or only sum the others up."""

from collections.abc import Iterable

import numpy as np

from diagnostics.arrays import Floats, Mask, highest, lowest, median
from diagnostics.readers.tables.sample import Sample, correlation

_LEAST_ROWS = 12
_MOVING_V = 0.008  # a standard deviation well above a sensor's noise
_AT_REST_WITHIN_V, _AT_WORK_WITHIN_V = 0.15, 0.4
_ROUNDING_V = 0.000501
_MOST_SEEDS = 24


def is_moving(usual_v: Floats) -> bool:
    known = usual_v[np.isfinite(usual_v)]
    return len(known) >= _LEAST_ROWS and bool(known.std() > _MOVING_V)


def followers(sample: Sample, usual_v: Floats, among: list[int]) -> list[int]:
    """The columns that rise and fall with the usual cell in some part of the log, as a cell does until it fails."""
    if not among:
        return []
    volts = sample.volts(among)
    if not is_moving(usual_v):
        follows = np.abs(median(volts - usual_v[:, None], axis=0)) < _AT_REST_WITHIN_V
    else:
        follows = np.zeros(len(among), bool)
        for rows in (*np.array_split(np.arange(len(usual_v)), 3), np.arange(len(usual_v))):
            if is_moving(usual_v[rows]):
                slope, fit = _regressed(volts[rows], usual_v[rows])
                is_near = np.abs(median(volts[rows] - usual_v[rows, None], axis=0)) < _AT_WORK_WITHIN_V
                follows |= is_near & (fit > 0.85) & (slope > 0.4) & (slope < 3)
        steps_v = np.diff(usual_v)[sample.is_step]
        if is_moving(2 * steps_v):  # an open-circuit estimate follows the level, but not the load
            follows &= _regressed(np.diff(volts, axis=0)[sample.is_step], steps_v)[0] > 0.3
    return [index for index, does in zip(among, follows, strict=True) if does]


def _regressed(volts: Floats, usual_v: Floats) -> tuple[Floats, Floats]:
    """Each column's slope and correlation."""
    known: Mask = np.isfinite(volts + usual_v[:, None])
    own, usual = (np.where(known, each, 0.0) for each in (volts, usual_v[:, None]))
    own, usual = (known * (each - each.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) for each in (own, usual))
    shared, size = (own * usual).sum(axis=0), (usual**2).sum(axis=0) + 1e-12
    return shared / size, shared / np.sqrt(size * (own**2).sum(axis=0) + 1e-24)


def groups(sample: Sample, among: list[int]) -> list[list[int]]:
    """Columns that move together, the largest group first."""
    found, left = list[list[int]](), list(among)
    while left and len(found) < _MOST_SEEDS:
        seed = left[len(left) // 2]
        near = followers(sample, sample.volts([seed])[:, 0], left) or [seed]
        group = followers(sample, median(sample.volts(near)), left) or [seed]
        found.append(group)
        left = [index for index in left if index not in group]
    return sorted(found, key=len, reverse=True)


def derived(sample: Sample, group: list[int], trusted: Iterable[int] = ()) -> list[int]:
    """The columns that are, row by row, the others' highest, lowest, mean or median, or a copy of one.

    Of two that are alike, a trusted one stays.
    """
    trusted = set(trusted)
    left = sorted(group, key=lambda index: index in trusted)
    volts = sample.volts(left)
    volts = volts[np.isfinite(volts).all(axis=1)]
    if len(volts) < _LEAST_ROWS or not is_moving(volts[:, 0]):
        return []
    found = []
    for _ in range(8):
        if len(left) < 2 or (place := _one_derived(volts)) is None:
            break
        found.append(left.pop(place))
        volts = np.delete(volts, place, axis=1)
    return found


def _one_derived(volts: Floats) -> int | None:
    ordered, count = np.sort(volts, axis=1), volts.shape[1]
    others_mean_v = (volts.sum(axis=1, keepdims=True) - volts) / (count - 1)
    middle_v = (ordered[:, [(count - 2) // 2]] + ordered[:, [-1 - (count - 2) // 2]]) / 2
    _, firsts, kinds = np.unique(np.round(volts, 4), axis=1, return_index=True, return_inverse=True)
    tests = (
        np.bincount(kinds.ravel(), minlength=len(firsts))[kinds.ravel()] > 1,
        (np.abs(volts - ordered[:, [-1]]) + np.abs(volts - ordered[:, [-2]]) < 1e-6).all(axis=0),
        (np.abs(volts - ordered[:, [0]]) + np.abs(volts - ordered[:, [1]]) < 1e-6).all(axis=0),
        (np.abs(volts - others_mean_v) < _ROUNDING_V).all(axis=0) & (count > 2),
        (np.abs(volts - middle_v) < _ROUNDING_V).all(axis=0) & (count > 4),
    )
    return next((int(np.argmax(test)) for test in tests if test.any()), None)


def are_the_same_cells(sample: Sample, first: list[int], second: list[int]) -> bool:
    """Whether two blocks are one set of cells, raw and filtered: each stands apart from the rest alike in both."""
    if len(first) != len(second):
        return False
    own, other = (median(volts - median(volts)[:, None], axis=0) for volts in map(sample.volts, (first, second)))
    return not highest(np.abs(own - other)) > max(0.0005, 0.15 * float(highest(own) - lowest(own)))


def pack_column(sample: Sample, cells: list[int], among: list[int]) -> tuple[int, float] | None:
    """The column that is a multiple of the cells' mean, and how many cells it is."""
    mean_v = sample.volts(cells).mean(axis=1)
    if not is_moving(mean_v):
        return None
    found = []
    for index in among:
        if not sample.level(index) > 1.5 * np.nanmin(mean_v):
            continue
        ratio = sample.values(index) / mean_v
        usual = float(median(ratio))
        is_steady = median(np.abs(ratio - usual)) < 0.25 * usual * np.nanstd(mean_v) / np.nanmean(mean_v)
        if is_steady and correlation(sample.values(index), mean_v) > 0.9:
            count = min((usual / each for each in (1, 10, 100, 1000)), key=lambda n: abs(np.log(n / len(cells))))
            found.append((index, count))
    return min(found, key=lambda each: abs(each[1] - len(cells)), default=None)


def adds_up(count: float, cells: int) -> bool:
    """A pack's own sensor is good to a percent or two."""
    return abs(count - cells) < max(0.5, 0.02 * cells)
