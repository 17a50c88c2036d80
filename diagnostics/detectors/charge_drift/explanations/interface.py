"""What every explanation of a drop says. Charge is in rated capacities, and rates are a day's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diagnostics.arrays import Floats, robust_sigma
from diagnostics.detectors.charge_drift.analysis import Analysis
from diagnostics.detectors.charge_drift.daily import RateLimits, SocDrop
from diagnostics.detectors.charge_drift.parameters import Parameters
from diagnostics.features.blocks import MIN_DAYS
from diagnostics.features.rates import rate_at_one_ohm
from diagnostics.features.trends import LIMIT_DAYS
from diagnostics.spec import PackSpec


@dataclass(frozen=True)
class FittedPack:
    analysis: Analysis
    spec: PackSpec

    @property
    def parameters(self) -> Parameters:
        return self.analysis.parameters

    @cached_property
    def at_one_ohm(self) -> float:
        return rate_at_one_ohm(self.analysis.blocks, self.analysis.curve, self.spec)

    @cached_property
    def span_days(self) -> float:
        return min(LIMIT_DAYS, float(-self.analysis.test.days[0]))

    @cached_property
    def days_seen(self) -> np.ndarray:
        return np.isfinite(self.analysis.drift).sum(axis=0)

    @cached_property
    def limits(self) -> RateLimits:
        """The rates that each cell's own deviations leave room for, with its group's trend left in."""
        analysis, limits = self.analysis, np.zeros((3, len(self.days_seen)))
        deviations, covariance = analysis.with_groups, analysis.fits.covariance
        alone = np.isin(np.arange(len(covariance)), analysis.fitted_alone) | (self.days_seen < len(deviations))
        for began in (LIMIT_DAYS, np.inf)[: 1 + (self.span_days == LIMIT_DAYS)]:
            limits[:, ~alone] = np.maximum(limits[:, ~alone], analysis.test.limits(deviations[:, ~alone], None, began))
            for cell in np.flatnonzero(alone & (self.days_seen >= MIN_DAYS)):
                own = analysis.test.limits(deviations[:, cell], covariance[cell], began)
                limits[:, cell] = np.maximum(limits[:, cell], np.ravel(own))
        return RateLimits(*limits)


@dataclass(frozen=True)
class Case:
    """One drop in one cell, counted from 0, or in a group that this cell stands for."""

    pack: FittedPack
    cell: int
    drop: SocDrop
    is_group: bool = False

    @property
    def parameters(self) -> Parameters:
        return self.pack.parameters

    @property
    def as_the_others(self) -> float:
        """The loss that is ordinary, where something moves all cells' deviations unequally."""
        drops = self.drop.drops
        return (
            self.parameters.ordinary_sigmas
            * float(robust_sigma(drops))
            * self.drop.loss
            / max(float(drops[self.cell]), self.drop.loss / 2)
        )


@dataclass(frozen=True)
class Account:
    covers: float  # the largest loss that this cause could have shown here
    words: str  # for when it wins


@dataclass(frozen=True)
class Explanation:
    name: str
    account: Callable[[Case], Account | None]  # None: it cannot be at work here
    hides: Callable[[FittedPack], Floats]  # the short in each cell that it could cover unseen; infinite for any
    why_unsure: str  # why it leaves a cell with a high detection limit
