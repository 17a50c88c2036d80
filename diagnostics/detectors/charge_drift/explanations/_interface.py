"""What every explanation of a fall says. Charge is in rated capacities, and rates are a day's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diagnostics.arrays import Floats, spread
from diagnostics.detectors.charge_drift._rates import rate_at_one_ohm
from diagnostics.detectors.charge_drift.analysis import MIN_DAYS, Analysis
from diagnostics.detectors.charge_drift.leaks import Fall, _Limits
from diagnostics.spec import PackSpec

FLOOR_DAYS = 30.0  # a floor holds for a steady leak of this age, or older
_IN_DOUBT = 4.5  # spreads of the other cells' falls


@dataclass(frozen=True)
class Pack:
    analysis: Analysis
    spec: PackSpec

    @cached_property
    def at_one_ohm(self) -> float:
        return rate_at_one_ohm(self.analysis.blocks, self.analysis.curve, self.spec)

    @cached_property
    def span_days(self) -> float:
        return min(FLOOR_DAYS, float(-self.analysis.test.days[0]))

    @cached_property
    def days_seen(self) -> np.ndarray:
        return np.isfinite(self.analysis.drift).sum(axis=0)

    @cached_property
    def limits(self) -> _Limits:
        """From each cell's own levels, with nothing taken off for its neighbours. Zero where it has too few."""
        analysis, limits = self.analysis, np.zeros((3, len(self.days_seen)))
        levels, covariance = analysis.with_groups, analysis.fits.covariance
        alone = np.isin(np.arange(len(covariance)), analysis.fitted_alone) | (self.days_seen < len(levels))
        for began in (FLOOR_DAYS, np.inf)[: 1 + (self.span_days == FLOOR_DAYS)]:
            limits[:, ~alone] = np.maximum(limits[:, ~alone], analysis.test.limits(levels[:, ~alone], None, began))
            for cell in np.flatnonzero(alone & (self.days_seen >= MIN_DAYS)):
                own = analysis.test.limits(levels[:, cell], covariance[cell], began)
                limits[:, cell] = np.maximum(limits[:, cell], np.ravel(own))
        return _Limits(*limits)


@dataclass(frozen=True)
class Case:
    """One fall in one cell, counted from 0, or in a group that this cell stands for."""

    pack: Pack
    cell: int
    fall: Fall
    is_group: bool = False

    @property
    def as_the_others(self) -> float:
        """The loss that is ordinary, where something moves all cells' levels unequally."""
        drops = self.fall.drops
        return _IN_DOUBT * float(spread(drops)) * self.fall.loss / max(float(drops[self.cell]), self.fall.loss / 2)


@dataclass(frozen=True)
class Account:
    covers: float  # the largest loss that this cause could have shown here
    words: str  # for when it wins


@dataclass(frozen=True)
class Explanation:
    name: str
    account: Callable[[Case], Account | None]  # None: it cannot be at work here
    hides: Callable[[Pack], Floats]  # the leak in each cell that it could cover unseen; infinite for any
    doubt: str  # why it leaves a cell with a high floor
