"""Each cell's SOC deviation: how far its state of charge lies from the median cell's, on each day of use.

Logged balancing is added back, and what a cell was given by hand is taken off. What neighbours do together is set
apart as a group's trend, and a cell that was replaced starts anew. Charge is in rated capacities, and cells count
from 0.
"""

from collections.abc import Collection

import numpy as np

from diagnostics.arrays import Floats, highest, median, zeroed
from diagnostics.features.blocks import MIN_DAYS, Blocks
from diagnostics.features.cell_fit import CellFits, CellModel
from diagnostics.features.neighbours import Group, find_groups, rose_alone, sudden_change
from diagnostics.features.new_parts import day_after_a_drop, day_of_another_capacity, day_of_another_pack
from diagnostics.features.pack_fit import PackFit
from diagnostics.features.recharges import REPLACED, recharges_of
from diagnostics.spec import PackSpec

_FAR_LEVEL, _FAR_CAPACITY, _FAR_RESISTANCE, _FAR_MISFIT = 0.017, 0.03, 0.2, 2.5  # past these, a cell is fitted alone


class SocDeviations:
    by_day: Floats  # days x cells, without the trend of any group
    groups: list[Group]

    def __init__(self, fit: PackFit) -> None:
        blocks, spec, self.ocv, self.wires = fit.blocks, fit.spec, fit.ocv, fit.wires
        self.places_cells_well = spec.chemistry != "lfp" and not fit.ocv.error
        self.model = CellModel(blocks, self.ocv, fit.deviation_v)
        self.fits = self.model.fit_all()
        self.usual_covariance = self.fits.covariance[0]
        self.day_error = _daily_error(self.usual_covariance)
        self.fitted_alone = _far_from_the_rest(self.fits, self.day_error)
        for cell in self.fitted_alone:
            self.model.refit(self.fits, cell, blocks.day >= 0)
        self.bled, self.bled_since = _bled(blocks, self.model, self.fits, spec)
        self.given = np.zeros(self.fits.level.shape)  # by hand, up to each day
        self.recharged_on = self._recharged_cells()  # by cell, the first day after each time
        self.new_pack_on = (
            day_of_another_pack(self.with_groups(), self.day_error, self.fitted_alone)
            if self.places_cells_well
            else None
        )
        self.restarts = self._replaced_cells()  # by cell, the day from which it is another cell
        self.restart_changes = dict[int, float]()
        self.fit_alone([*self.restarts, *self.fitted_alone] if self.new_pack_on else [*self.restarts])

    def with_groups(self) -> Floats:
        return _against_the_pack(self.fits.level + self.bled - self.given)

    def fit_alone(self, cells: Collection[int]) -> None:
        """The fit of all cells at once holds only near the median. So a cell that is suspect gets one of its own."""
        for cell in sorted(set(cells)):
            # In another pack, the ordinary cells need no new start, as they are too alike to be misread.
            if first_day := self.restarts.get(cell, self.new_pack_on or 0):
                self.restarts[cell], self.restart_changes[cell] = first_day, self._change_on(cell, first_day)
            self.model.refit(self.fits, cell, self.model.blocks.day >= first_day)
        self.fitted_alone, self.by_day = sorted({*self.fitted_alone, *cells}), self.with_groups()
        self.groups = find_groups(self.by_day, self.day_error)
        for group in self.groups:
            self.by_day[:, group.cells.start : group.cells.stop] -= group.course[:, None]

    def fits_until(self, cell: int, last_day: int) -> CellFits:
        """The fits, with this cell fitted only to the blocks up to that day."""
        day, draft = self.model.blocks.day, self.fits.draft()
        self.model.refit(draft, cell, (day >= self.restarts.get(cell, 0)) & (day <= last_day))
        return draft

    def _change_on(self, cell: int, day: int) -> float:
        levels = self.fits.level[:, cell]
        return float(zeroed(median(levels[day : day + 3]) - median(levels[max(day - 3, 0) : day])))

    def _recharged_cells(self) -> dict[int, list[int]]:
        """What each was given is taken off again, so that its deviation goes on falling."""
        deviations, recharged_on = self.with_groups(), {}
        for cell in self.fitted_alone:
            own = recharges_of(deviations[:, cell], _daily_error(self.fits.covariance[cell]), self.fits.day_s)
            if own and all(rose_alone(deviations, cell, day) for day in own.days):
                self.given[:, cell], recharged_on[cell] = own.given, own.days
        return recharged_on

    def _replaced_cells(self) -> dict[int, int]:
        deviations, restarts = self.with_groups(), dict[int, int]()
        groups = find_groups(deviations, self.day_error)
        for group in groups:
            if (day := self._day_of_another_module(group)) is not None:
                restarts |= dict.fromkeys(group.cells, day)
        for cell in set(self.fitted_alone) - {cell for group in groups for cell in group.cells}:
            if (day := self._day_of_another_cell(deviations, cell)) is not None:
                restarts[cell] = day
        return {
            cell: day for cell, day in restarts.items() if not self.new_pack_on or day > self.new_pack_on + MIN_DAYS
        }

    def _day_of_another_module(self, group: Group) -> int | None:
        day = sudden_change(group.course, self.day_error, REPLACED, rises_only=False)
        members = [cell for cell in group.cells if cell in self.fitted_alone]
        if day is not None or not members or not self.places_cells_well:
            return day
        return day_of_another_capacity(self.model, self.fits, members[len(members) // 2])

    def _day_of_another_cell(self, deviations: Floats, cell: int) -> int | None:
        own_error = 2 * _daily_error(self.fits.covariance[cell])
        day = sudden_change(deviations[:, cell], own_error, REPLACED, rises_only=True)
        if day is not None and rose_alone(deviations, cell, day):
            return day
        if not self.places_cells_well or cell in self.recharged_on:
            return None
        day = day_after_a_drop(self.model, self.fits, deviations[:, cell], cell)
        return day or day_of_another_capacity(self.model, self.fits, cell)


def _far_from_the_rest(fits: CellFits, day_error: Floats) -> list[int]:
    sure = day_error < 3 * median(day_error)
    far = (highest(np.abs(fits.level[sure]), axis=0) > _FAR_LEVEL) | (np.abs(fits.capacity - 1) > _FAR_CAPACITY)
    return np.flatnonzero(far | (np.abs(fits.resistance) > _FAR_RESISTANCE) | (fits.misfit > _FAR_MISFIT)).tolist()


def _daily_error(covariance: Floats) -> Floats:
    """Each day's error against the other days, without what they all share."""
    weight = 1 / np.diag(covariance) ** 2
    weight /= weight.sum()
    return np.sqrt(np.maximum(np.diag(covariance) - 2 * covariance @ weight + weight @ covariance @ weight, 1e-14))


def _against_the_pack(deviations: Floats) -> Floats:
    """The median voltage passes from cell to cell, which moves all deviations alike. Take that out."""
    return deviations - np.nan_to_num(median(deviations - median(deviations, axis=0)))[:, None]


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
