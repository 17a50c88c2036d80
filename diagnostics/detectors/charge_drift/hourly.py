"""A fast short in its first days, from deviations by the hour.

In daily deviations such a short is one step, and so is a jump in a sensor's offset. By the hour they differ:
a short goes on falling. Deviations are in rated capacities, and times in days before the last deviation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, Ints, median, robust_sigma
from diagnostics.detectors.charge_drift.daily import SocDrop
from diagnostics.detectors.charge_drift.parameters import DEFAULTS, Parameters
from diagnostics.features.cell_fit import CellModel
from diagnostics.features.trends import Noise, Trend, learn_noise
from diagnostics.kernels.filters import weighted_sums
from diagnostics.predicted_loss import Prediction, outcome_without_a_step


@dataclass(frozen=True)
class _Ramps:
    """Steady drops from each possible onset, fitted to one cell."""

    seen: Ints  # the hours in which it was
    whitener: Floats
    onsets: Floats
    shapes: Floats  # whitened, hours x onsets
    sigmas: Floats
    error: Floats  # of the rate
    own_variance: float  # what the best one leaves, against the other cells' noise


@dataclass(frozen=True)
class HourlyTest:
    """The last days of use, one row for each hour that has data."""

    day: Ints
    days: Floats
    levels: Floats  # hours x cells
    error: Floats
    jumps: Floats  # hours x 3: what a jump in charge, in a sensor's offset and in resistance reads as
    end_s: float
    flat: bool = False  # LFP
    parameters: Parameters = DEFAULTS

    @classmethod
    def until(
        cls, last_day: int, model: CellModel, drift: Floats, unexplained_v: Floats, parameters: Parameters = DEFAULTS
    ) -> "HourlyTest":
        """`unexplained_v` is what the daily deviations leave of each block's voltages."""
        blocks = model.blocks
        rows = slice(*np.searchsorted(blocks.day, [last_day - parameters.hourly_days_before, last_day + 1]))
        slope_v, weight = model.slope_v[rows], (model.slope_v / model.variance)[rows]
        _, starts, hour = np.unique(blocks.time_s[rows] // HOUR_S, return_index=True, return_inverse=True)
        information = np.add.reduceat(weight * slope_v, starts)

        def as_charge(voltage_v: Floats) -> Floats:
            return weighted_sums(hour, weight, voltage_v) / information[:, None]

        day, time_s = blocks.day[rows][starts], as_charge((slope_v * blocks.time_s[rows])[:, None])[:, 0]
        deviations = drift[day] + as_charge(unexplained_v[rows])
        deviations -= np.nan_to_num(median(deviations - median(deviations, axis=0)))[:, None]
        jumps = as_charge(np.column_stack([slope_v, np.ones(len(slope_v)), model.curve.load_v[rows]]))
        days, error = (time_s - time_s[-1]) / DAY_S, np.sqrt(3 / information)
        return cls(day, days, deviations, error, jumps, float(time_s[-1]), parameters=parameters)

    @cached_property
    def suspects(self) -> list[int]:
        """The cells that have lately stood well below their earlier deviation."""
        earlier, lately = self.days < -1.0, self.days > -0.1
        if earlier.sum() < self.parameters.hourly_least_before:
            return []
        weight = np.isfinite(self.levels[lately]) / self.error[lately, None] ** 2
        now = (weight * np.nan_to_num(self.levels[lately])).sum(axis=0) / (weight.sum(axis=0) + 1e-12)
        fallen = (
            median(self.levels[earlier], axis=0) - now > self.parameters.hourly_screen_share * self.parameters.min_loss
        )
        return np.flatnonzero(fallen & weight.any(axis=0)).tolist()

    @cached_property
    def _others(self) -> Floats:
        """The deviations less each cell's usual one, which stands in where a cell was not seen."""
        return np.nan_to_num(self.levels - median(self.levels, axis=0))

    @cached_property
    def _noise(self) -> Noise:
        return learn_noise(self.days, self._others, np.diag(self.error**2))

    def _fit(self, cell: int) -> _Ramps | None:
        seen = np.flatnonzero(np.isfinite(self.levels[:, cell]))
        days, onsets = (
            self.days[seen],
            np.arange(-self.parameters.hourly_days, -self.parameters.hourly_least_span_days, 0.02),
        )
        onsets = onsets[
            (np.searchsorted(days, onsets) >= self.parameters.hourly_least_before) & (onsets < days[-1:].sum())
        ]
        if not len(onsets):
            return None
        whitener = self._noise.whitener(days, np.diag(self.error[seen] ** 2))
        white, shapes = whitener @ self.levels[seen, cell], whitener @ np.maximum(days[:, None] - onsets, 0)
        error = 1 / np.sqrt((shapes**2).sum(axis=0))
        sigmas = -(white @ shapes) * error
        own_variance = max((white @ white - sigmas.max() ** 2) / (len(white) - 2), 1.0)
        return _Ramps(seen, whitener, onsets, shapes, sigmas, error, float(own_variance))

    def fall(self, cell: int, leeway: float) -> SocDrop | None:
        """A steady drop that began within the last days, if no jump of any kind explains it nearly as well."""
        if cell not in self.suspects or (ramps := self._fit(cell)) is None:
            return None
        seen, whitener, best = ramps.seen, ramps.whitener, int(np.argmax(ramps.sigmas))
        days, onset, sigmas = self.days[seen], ramps.onsets[best], ramps.sigmas[best]
        after = (days[:, None] >= days[days > -self.parameters.hourly_days - 1])[:, :, None]
        # LFP shows its charge only at the step and the ends, where even a steady loss comes as a jump. But the flat
        # hours between tell a lost charge from a shifted reading.
        jumps = whitener @ (after * self.jumps[seen, None, int(self.flat) :]).reshape(len(seen), -1)
        by_a_jump = np.max((whitener @ self.levels[seen, cell] @ jumps) ** 2 / ((jumps**2).sum(axis=0) + 1e-12))
        losses = onset * ramps.error[best] ** 2 * (ramps.shapes[:, best] @ whitener @ self._others[seen])
        loss, falling = float(losses[cell]), np.flatnonzero(days > onset)
        if (
            len(falling) < 3
            or np.ptp(days[falling]) < self.parameters.hourly_least_span_days
            or loss
            < max(self.parameters.min_loss + leeway, self.parameters.hourly_outlier * float(robust_sigma(losses)))
            or sigmas**2 < ramps.own_variance * self.parameters.hourly_sigmas**2
            or sigmas**2 - by_a_jump < ramps.own_variance * self.parameters.hourly_better_than_a_jump
        ):
            return None
        last_day = int(self.day[seen[-1]])
        first_day, that_day = min(int(self.day[seen[falling[0] - 1]]), last_day - 1), self.day[seen] == last_day
        level_day = np.average(days[that_day], weights=self.error[seen][that_day] ** -2)
        beyond_end = float(loss * min(level_day / onset, 1.0))
        sure = float(sigmas / np.sqrt(ramps.own_variance))
        return SocDrop(sure, loss, first_day, last_day, beyond_end, float(-onset), drops=losses, scale="hours")

    def prediction(self, cell: int, drop: SocDrop) -> Prediction:
        """The first half of a drop predicts the second."""
        falling = np.flatnonzero(np.isfinite(self.levels[:, cell]) & (self.days > -drop.days))
        later = falling[len(falling) // 2 :]
        errors = np.hypot(self._noise.fit_scale * self.error, self.parameters.curve_error * self.levels[:, cell])
        readings = (self.days[later], self.levels[later, cell], errors[later])
        return outcome_without_a_step(*readings, drop.rate, self.parameters.min_loss, alike=self.parameters.hours_alike)

    def course(self, cell: int, now_s: float) -> Trend:
        """The trend of a cell that has a drop. So few hours cannot show growth or an end, so it counts as steady."""
        ramps = self._fit(cell)
        assert ramps
        variance, rate = self.parameters.hours_alike * ramps.own_variance, np.maximum(ramps.sigmas * ramps.error, 1e-9)
        weight = np.exp((np.maximum(ramps.sigmas, 0) ** 2 - ramps.sigmas.max() ** 2) / (2 * variance))
        uncertainty = np.hypot(ramps.error * np.sqrt(variance), self.parameters.hourly_rate_error * rate)
        trend = Trend.weighed(ramps.onsets + (self.end_s - now_s) / DAY_S, rate, uncertainty, weight)
        return replace(trend, lost=float(np.average(rate * -ramps.onsets, weights=weight)))
