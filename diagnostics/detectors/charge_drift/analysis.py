"""The tests for an SOC drop, at three scales of time, and all that an explanation needs to know of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from diagnostics.arrays import DAY_S, Floats, median
from diagnostics.detectors.charge_drift.daily import DailyTest, SocDrop
from diagnostics.detectors.charge_drift.hard_shorts import HardShort, HardShortSearch
from diagnostics.detectors.charge_drift.hourly import HourlyTest
from diagnostics.detectors.charge_drift.parameters import DEFAULTS, Parameters
from diagnostics.features.blocks import MIN_DAYS, Blocks
from diagnostics.features.cell_fit import CellFits
from diagnostics.features.neighbours import Group, LooseWire
from diagnostics.features.ocv_fit import OcvFit
from diagnostics.features.pack_fit import PackFit
from diagnostics.features.rates import critical_ohm, rate_at_one_ohm
from diagnostics.features.soc_deviation import SocDeviations
from diagnostics.features.trends import Trend
from diagnostics.predicted_loss import Prediction
from diagnostics.spec import PackSpec


@dataclass(frozen=True)
class Analysis:
    blocks: Blocks
    curve: OcvFit
    fits: CellFits
    drift: Floats  # days x cells: the levels with balancing added back, and the pack's and any group's trend taken off
    test: DailyTest
    suspects: list[int]  # counted from 0, as all cells here are
    groups: list[Group]
    restarts: dict[int, int]  # by cell, the day from which it is another cell
    wires: list[LooseWire]
    balancing_known: bool
    bled: Floats  # days x cells: the logged balancing that was added back
    hours: Callable[[int], HourlyTest] | None  # up to a day
    trips: dict[int, list[HardShort]] = field(default_factory=dict)  # by cell, its fast drops
    fitted_alone: tuple[int, ...] = ()
    fits_until: Callable[[int, int], CellFits] | None = None  # with one cell fitted only up to a day
    restart_changes: dict[int, float] = field(default_factory=dict)  # by cell, the charge by which it jumped then
    recharged_on: dict[int, list[int]] = field(default_factory=dict)  # by cell, the first day after each top-up
    new_pack_on: int | None = None  # the day from which it is another pack
    _falls: dict[tuple[int, int], list[SocDrop]] = field(default_factory=dict, init=False, repr=False)

    @property
    def parameters(self) -> Parameters:
        return self.test.parameters

    @cached_property
    def with_groups(self) -> Floats:
        """The drift with each group's trend left in."""
        deviations = self.drift.copy()
        for group in self.groups:
            deviations[:, group.cells.start : group.cells.stop] += group.course[:, None]
        return deviations

    @cached_property
    def each_oddness(self) -> Floats:
        return _oddness(self.fits, self.parameters)

    def oddness(self, cell: int, fits: CellFits | None = None) -> float:
        """How far the cell stands from the rest in any case, as charge."""
        return float(
            (self.each_oddness if fits is None or fits is self.fits else _oddness(fits, self.parameters))[cell]
        )

    def fits_before(self, cell: int, fall: SocDrop) -> CellFits:
        """LFP shows a cell's capacity so faintly that a drop would pass for a part of it. So leave the drop out."""
        is_known = np.isfinite(self.drift[: fall.start + 1, cell]).sum() >= MIN_DAYS
        return self.fits_until(cell, fall.start) if self.fits_until and self.test.flat and is_known else self.fits

    @staticmethod
    def drops(fall: SocDrop, levels: Floats) -> Floats:
        return levels[fall.start] - levels[fall.end]

    def _levels(self, cell: int, until_day: int) -> Floats:
        return np.where(np.arange(len(self.drift)) <= until_day, self.drift[:, cell], np.nan)

    def falls(self, cell: int, until_day: int, *, hourly: bool = True) -> list[SocDrop]:
        """The cell's SOC drops that were beyond chance on a day, in the daily and then in the hourly deviations."""
        fresh = self.hours(until_day).fall(cell, 0.0) if self.hours and hourly else None
        return self.nearly_falls(cell, until_day, 1.0) + ([fresh] if fresh else [])

    def nearly_falls(self, cell: int, until_day: int, share: float) -> list[SocDrop]:
        """The drops in the daily deviations that reach this share of the threshold, which must be a half or more."""
        if (cell, until_day) not in self._falls:
            daily = self.test.clearest(self._levels(cell, until_day), self.fits.covariance[cell], share=0.5)
            self._falls[cell, until_day] = [replace(drop, drops=self.drops(drop, self.drift)) for drop in daily]
        return [drop for drop in self._falls[cell, until_day] if drop.sigmas >= share * self.test.sigmas]

    def fall(self, cell: int, until_day: int | None = None) -> SocDrop | None:
        drops = self.falls(cell, len(self.drift) - 1 if until_day is None else until_day)
        return max(drops, key=lambda drop: drop.sigmas, default=None)

    def prediction(self, cell: int, found_on: int, drop: SocDrop, rate: float) -> Prediction:
        """Whether the cell went on losing `rate` after the day on which this drop was found."""
        # A jump at noon shows on two days. Unless the drop is known to be none, the second of them proves nothing.
        first = found_on + (not drop.is_drawn_out)
        by_day = self.test.prediction(self.drift[:, cell], self.fits.covariance[cell], first, rate)
        by_hour = self.hours(found_on).prediction(cell, drop) if self.hours and drop.scale == "hours" else by_day
        return max(by_day, by_hour) if by_hour >= Prediction.HELD else by_day

    def course(self, cell: int, until_day: int, relative_error: float) -> Trend:
        """A short's trend as it looked on a day. Its first days are too few to size it by, so hours serve then."""
        daily = self.test.course(self._levels(cell, until_day), self.fits.covariance[cell], relative_error)
        is_old = daily.onset_day < self.test.days[max(until_day - int(self.parameters.hourly_days), 0)]
        scales = {drop.scale for drop in self.falls(cell, until_day)}
        if not self.hours or (is_old and "days" in scales) or "hours" not in scales:
            return daily
        return self.hours(until_day).course(cell, float(self.fits.day_s[-1]))


def analyse(blocks: Blocks, spec: PackSpec, parameters: Parameters = DEFAULTS) -> Analysis:
    return analyse_fit(PackFit.of(blocks, spec), parameters)


def analyse_fit(fit: PackFit, parameters: Parameters = DEFAULTS) -> Analysis:
    soc, blocks, spec = SocDeviations(fit), fit.blocks, fit.spec
    test = _daily_test(soc, spec, parameters)

    def hourly_test(day: int) -> HourlyTest:
        unexplained_v = soc.fits.residual_v
        if np.ndim(soc.bled_since):
            unexplained_v = unexplained_v + soc.model.slope_v[:, None] * soc.bled_since
        return replace(HourlyTest.until(day, soc.model, soc.by_day, unexplained_v, parameters), flat=test.flat)

    suspects = {*test.suspects(soc.by_day).tolist(), *hourly_test(len(soc.by_day) - 1).suspects}
    if late := sorted(suspects - set(soc.fitted_alone)):
        soc.fit_alone(late)
    bled, hard_shorts = np.broadcast_to(soc.bled, soc.by_day.shape), {}
    if not test.flat and not soc.ocv.error and median(np.abs(soc.ocv.residual_v)) < parameters.most_unexplained_v:
        at_one_ohm = rate_at_one_ohm(blocks, soc.ocv, spec)
        search = HardShortSearch(soc, at_one_ohm / (2 * critical_ohm(at_one_ohm, spec)) / 24, parameters)
        search.read_spared_cells(fit.spared_v)
        hard_shorts = search.found()
    fitted = (blocks, soc.ocv, soc.fits, soc.by_day, test, soc.fitted_alone, soc.groups, soc.restarts, soc.wires)
    tested = (cache(hourly_test), hard_shorts, tuple(soc.fitted_alone), cache(soc.fits_until))
    return Analysis(
        *fitted, blocks.bled_h is not None, bled, *tested, soc.restart_changes, soc.recharged_on, soc.new_pack_on
    )


def _daily_test(soc: SocDeviations, spec: PackSpec, parameters: Parameters) -> DailyTest:
    by_day, day_s = soc.by_day, soc.fits.day_s
    whole = np.isfinite(by_day).all(axis=0)
    usual: Floats = by_day[:, whole] if whole.mean() >= 0.5 else np.nan_to_num(by_day - median(by_day, axis=0))
    days, flat = (day_s - day_s[-1]) / DAY_S, spec.chemistry == "lfp"
    unseen = bool(spec.bleed_ohm) and soc.model.blocks.bled_h is None
    return DailyTest(days, usual, soc.usual_covariance, balances_unseen=unseen, flat=flat, parameters=parameters)


def _oddness(fits: CellFits, parameters: Parameters) -> Floats:
    first_level = np.nan_to_num(median(fits.level[:3], axis=0))
    return np.abs(fits.capacity - 1) + np.abs(first_level) + parameters.resistance_as_charge * np.abs(fits.resistance)
