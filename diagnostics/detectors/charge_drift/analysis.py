"""From blocks to each cell's course: the stages in their order, and what each must clear away for the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from diagnostics.arrays import DAY_S, Floats, highest, median
from diagnostics.detectors.charge_drift._borrowed_curve import curve_for
from diagnostics.detectors.charge_drift._rates import critical_ohm, rate_at_one_ohm
from diagnostics.detectors.charge_drift._trips import Trip, Trips
from diagnostics.detectors.charge_drift.blocks import Blocks
from diagnostics.detectors.charge_drift.cell_fit import CellFits, CellModel
from diagnostics.detectors.charge_drift.fresh import SETTINGS as FRESH_SETTINGS
from diagnostics.detectors.charge_drift.fresh import Hours
from diagnostics.detectors.charge_drift.leaks import Fall, LeakTest
from diagnostics.detectors.charge_drift.neighbours import (
    Group,
    LooseWire,
    find_groups,
    frozen,
    loose_wires,
    rose_alone,
    sudden_change,
)
from diagnostics.detectors.charge_drift.pack_curve import PackCurve
from diagnostics.detectors.charge_drift.trends import Course
from diagnostics.interface import Skip
from diagnostics.spec import PackSpec

MIN_DAYS = 4
MIN_SWING = 0.1  # of capacity: less does not show the curve's slope
_FAR_LEVEL, _FAR_CAPACITY, _FAR_RESISTANCE, _FAR_MISFIT = 0.017, 0.03, 0.2, 2.5  # past these, a cell is fitted alone
_RESISTANCE_AS_CHARGE = 0.04  # of capacity: what twice the resistance reads as under a usual load
_UNEXPLAINED_V = 0.025  # of the pack's voltage, as with a garbled current: then only whole days can place a cell
_REPLACED = 0.015  # of capacity, from one day to the next


@dataclass(frozen=True)
class Analysis:
    blocks: Blocks
    curve: PackCurve
    fits: CellFits
    drift: Floats  # days x cells: the levels with balancing added back, and the pack's and any group's course taken off
    test: LeakTest
    suspects: list[int]  # counted from 0, as all cells here are
    groups: list[Group]
    restarts: dict[int, int]  # by cell, the day from which it is another cell
    wires: list[LooseWire]
    balancing_known: bool
    bled: Floats  # days x cells: the logged balancing that was added back
    hours: Callable[[int], Hours] | None  # up to a day
    trips: dict[int, list[Trip]] = field(default_factory=dict)  # by cell, its fast falls
    fitted_alone: tuple[int, ...] = ()
    fits_until: Callable[[int, int], CellFits] | None = None  # with one cell fitted only up to a day
    _falls: dict[tuple[int, int], list[Fall]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def with_groups(self) -> Floats:
        """The drift with each group's course left in."""
        levels = self.drift.copy()
        for group in self.groups:
            levels[:, group.cells.start : group.cells.stop] += group.course[:, None]
        return levels

    @cached_property
    def each_oddness(self) -> Floats:
        return _oddness(self.fits)

    def oddness(self, cell: int, fits: CellFits | None = None) -> float:
        """How far the cell stands from the rest in any case, as charge."""
        return float((self.each_oddness if fits is None or fits is self.fits else _oddness(fits))[cell])

    def fits_before(self, cell: int, fall: Fall) -> CellFits:
        """LFP shows a cell's capacity so faintly that a fall would pass for a part of it. So leave the fall out."""
        is_known = np.isfinite(self.drift[: fall.start + 1, cell]).sum() >= MIN_DAYS
        return self.fits_until(cell, fall.start) if self.fits_until and self.test.flat and is_known else self.fits

    @staticmethod
    def drops(fall: Fall, levels: Floats) -> Floats:
        return levels[fall.start] - levels[fall.end]

    def _levels(self, cell: int, until_day: int) -> Floats:
        return np.where(np.arange(len(self.drift)) <= until_day, self.drift[:, cell], np.nan)

    def falls(self, cell: int, until_day: int, *, hourly: bool = True) -> list[Fall]:
        """Those that were beyond chance on a day, by daily and then by hourly levels."""
        fresh = self.hours(until_day).fall(cell, 0.0) if self.hours and hourly else None
        return self.nearly_falls(cell, until_day, 1.0) + ([fresh] if fresh else [])

    def nearly_falls(self, cell: int, until_day: int, share: float) -> list[Fall]:
        """By daily levels, those that reach a share of the bar, from a half up."""
        if (cell, until_day) not in self._falls:
            daily = self.test.clearest(self._levels(cell, until_day), self.fits.covariance[cell], share=0.5)
            self._falls[cell, until_day] = [replace(fall, drops=self.drops(fall, self.drift)) for fall in daily]
        return [fall for fall in self._falls[cell, until_day] if fall.sigmas >= share * self.test.sigmas]

    def fall(self, cell: int, until_day: int | None = None) -> Fall | None:
        falls = self.falls(cell, len(self.drift) - 1 if until_day is None else until_day)
        return max(falls, key=lambda fall: fall.sigmas, default=None)

    def course(self, cell: int, until_day: int, relative_error: float) -> Course:
        """A leak's course as it looked on a day. Its first days are too few to size it by, so hours serve then."""
        daily = self.test.course(self._levels(cell, until_day), self.fits.covariance[cell], relative_error)
        is_old = daily.onset_day < self.test.days[max(until_day - int(FRESH_SETTINGS.fresh_days), 0)]
        scales = {fall.scale for fall in self.falls(cell, until_day)}
        if not self.hours or (is_old and "days" in scales) or "hours" not in scales:
            return daily
        return self.hours(until_day).course(cell, float(self.fits.day_s[-1]))


def analyse(blocks: Blocks, spec: PackSpec) -> Analysis:
    if (days := int(blocks.day[-1]) + 1) < MIN_DAYS:
        raise Skip(f"needs {MIN_DAYS} days of use, has {days}")
    curve = curve_for(blocks, spec, MIN_SWING)
    loose, wires = loose_wires(blocks)
    model = CellModel(blocks, curve, np.where(loose | frozen(blocks), np.nan, blocks.deviation_v))
    fits = model.fit_all()
    shared, cells = fits.covariance[0], fits.level.shape[1]
    level_error = _daily_error(shared)
    sure = level_error < 3 * median(level_error)
    far = (highest(np.abs(fits.level[sure]), axis=0) > _FAR_LEVEL) | (np.abs(fits.capacity - 1) > _FAR_CAPACITY)
    far |= (np.abs(fits.resistance) > _FAR_RESISTANCE) | (fits.misfit > _FAR_MISFIT)
    restarts: dict[int, int] = {}
    refitted = np.flatnonzero(far).tolist()

    def refit(chosen: list[int]) -> None:
        for cell in chosen:
            model.refit(fits, cell, blocks.day >= restarts.get(cell, 0))

    refit(refitted)
    bled, bled_since = _bled(blocks, model, fits, spec)
    drift = _against_the_pack(fits.level + bled)
    for group in find_groups(drift, level_error):
        if (day := sudden_change(group.course, level_error, _REPLACED, rises_only=False)) is not None:
            restarts |= dict.fromkeys(group.cells, day)
    in_groups = {cell for group in find_groups(drift, level_error) for cell in group.cells}
    for cell in set(refitted) - in_groups:
        day = sudden_change(drift[:, cell], 2 * _daily_error(fits.covariance[cell]), _REPLACED, rises_only=True)
        if day is not None and rose_alone(drift, cell, day):
            restarts[cell] = day
    refit(list(restarts))

    def cleaned() -> tuple[Floats, list[Group]]:
        drift = _against_the_pack(fits.level + bled)
        groups = find_groups(drift, level_error)
        for group in groups:
            drift[:, group.cells.start : group.cells.stop] -= group.course[:, None]
        return drift, groups

    drift, groups = cleaned()
    whole = np.isfinite(drift).all(axis=0)
    usual: Floats = drift[:, whole] if 2 * whole.sum() >= cells else np.nan_to_num(drift - median(drift, axis=0))
    balances_unseen = bool(spec.bleed_ohm) and blocks.bled_h is None
    test = LeakTest(
        (fits.day_s - fits.day_s[-1]) / DAY_S,
        usual,
        shared,
        balances_unseen=balances_unseen,
        flat=spec.chemistry == "lfp",
    )

    def hours(day: int) -> Hours:
        unexplained_v = fits.residual_v + model.slope_v[:, None] * bled_since
        return replace(Hours.until(day, model, drift, unexplained_v), flat=test.flat)

    fresh = hours(days - 1).suspects
    suspects = sorted({*test.suspects(drift).tolist(), *fresh, *refitted, *restarts})
    if late := [cell for cell in suspects if cell not in refitted and cell not in restarts]:
        refit(late)
        drift, groups = cleaned()
    known, bled = blocks.bled_h is not None, np.broadcast_to(bled, drift.shape)
    trips = {}
    if not test.flat and not curve.error and median(np.abs(curve.residual_v)) < _UNEXPLAINED_V:
        at_one_ohm = rate_at_one_ohm(blocks, curve, spec)
        least_rate = at_one_ohm / (2 * critical_ohm(at_one_ohm, spec)) / 24
        trips = Trips(
            model, fits, _against_the_pack(fits.level + bled), bled[blocks.day], bled_since, least_rate
        ).found()
    alone = tuple(sorted({*refitted, *restarts, *late}))

    @cache
    def fits_until(cell: int, day: int) -> CellFits:
        model.refit(draft := fits.draft(), cell, (blocks.day >= restarts.get(cell, 0)) & (blocks.day <= day))
        return draft

    found = (blocks, curve, fits, drift, test, suspects, groups, restarts, wires, known, bled)
    return Analysis(*found, cache(hours), trips, alone, fits_until)


def _oddness(fits: CellFits) -> Floats:
    first_level = np.nan_to_num(median(fits.level[:3], axis=0))
    return np.abs(fits.capacity - 1) + np.abs(first_level) + _RESISTANCE_AS_CHARGE * np.abs(fits.resistance)


def _daily_error(covariance: Floats) -> Floats:
    """Each day's error against the other days, without what they all share."""
    weight = 1 / np.diag(covariance) ** 2
    weight /= weight.sum()
    return np.sqrt(np.maximum(np.diag(covariance) - 2 * covariance @ weight + weight @ covariance @ weight, 1e-14))


def _against_the_pack(levels: Floats) -> Floats:
    """The median voltage passes from cell to cell, which moves all levels alike. Take that out."""
    return levels - np.nan_to_num(median(levels - median(levels, axis=0)))[:, None]


def _bled(blocks: Blocks, model: CellModel, fits: CellFits, spec: PackSpec) -> tuple[Floats | float, Floats | float]:
    """The charge that balancing has taken from each cell by each day, and by each block beyond its day's figure."""
    if blocks.bled_h is None or not blocks.bled_h[-1].any():
        return 0.0, 0.0
    information = model.slope_v**2 / model.variance
    hours = blocks.by_day(information[:, None] * blocks.bled_h) / blocks.by_day(information)[:, None]
    if spec.bleed_ohm and spec.capacity_ah:
        bleeding = np.diff(blocks.bled_h.sum(axis=1), prepend=0).clip(0)
        per_hour = float(np.average(blocks.median_v, weights=bleeding + 1e-12)) / spec.bleed_ohm / spec.capacity_ah
    else:
        # The resistor is not known, but the cells that it bled show what an hour of it takes.
        steps_h = np.diff(hours, axis=0) - median(np.diff(hours, axis=0))[:, None]
        steps = np.nan_to_num(np.diff(_against_the_pack(fits.level), axis=0))
        squares = (steps_h**2).sum(axis=0)
        telling = squares > 0.1 * squares.max()
        per_hour = max(float(np.nan_to_num(median(-(steps_h * steps).sum(axis=0)[telling] / squares[telling]))), 0.0)
    return hours * per_hour, (blocks.bled_h - hours[blocks.day]) * per_hour
