"""One cell's deviations around one suspected hard short: its shape, its size, and whether it went on.

`hard_shorts` chooses where to look. Deviations are in rated capacities, and times in hours.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from diagnostics.arrays import HOUR_S, Floats, Ints, median, robust_sigma, zeroed
from diagnostics.detectors.charge_drift.daily import SocDrop
from diagnostics.detectors.charge_drift.parameters import Parameters
from diagnostics.features.blocks import BLOCK_S
from diagnostics.features.cell_fit import CellModel
from diagnostics.features.trends import Trend
from diagnostics.predicted_loss import Prediction, outcome_without_a_step


class Search(Protocol):
    """What a close look needs to know of the whole pack. Voltages have a row a block, and a column a cell."""

    model: CellModel
    parameters: Parameters
    least_rate: float  # an hour's, for a hard short
    hours: Floats  # of each block, before the last
    deviation_v: Floats  # from the median cell
    left_v: Floats  # what the cell's usual level and its fixed terms leave of that
    own_v: Floats  # what the other cells cannot predict of that


@dataclass(frozen=True)
class HardShort:
    drops: dict[float, SocDrop]  # as it looked at each time when it was beyond chance
    trend: Trend  # in days before the last block
    measured_s: float
    unwatched: bool = False  # so its rate is a least, and its onset an earliest
    prediction: Prediction = Prediction.UNTESTED

    def among_misreadings(self, undone: float) -> "HardShort":
        """In a pack whose readings drop by `undone` and come back, a drop of that size must go on beyond doubt."""
        if self.prediction == Prediction.REPEATED:
            return self
        return replace(
            self,
            drops={at_s: replace(drop, by_a_sensor=max(drop.by_a_sensor, undone)) for at_s, drop in self.drops.items()},
        )


class CloseLook:
    def __init__(self, search: Search, places: Ints, known: tuple[Floats, ...], from_h: float) -> None:
        model, (deviations, error, slope_v, self.apart, self.by_load) = search.model, known
        self.search, self.places, self.deviations, self.error, self.hours = (
            search,
            places,
            deviations,
            error,
            search.hours[places],
        )
        self.onsets = np.linspace(from_h, self.hours[-1], int(min(20 * (self.hours[-1] - from_h), 300)) + 2)[:-1]
        # What a jump in a sensor's offset, and in resistance, reads as
        self.jumps = np.column_stack([np.ones(len(places)), model.curve.load_v[places]]) / slope_v[:, None]
        # The short's current also flows through the cell's own resistance, which reads as that much time of loss.
        c_rate = model.blocks.c_rate
        self.head_start_h = max(float(c_rate @ model.curve.load_v / (c_rate @ c_rate + 1e-9)), 0.0) / slope_v
        self.shapes, self.parameters = self._shapes(), search.parameters

    def _white(self, values: Floats, end: int) -> Floats:
        """Columns less their mean, in errors."""
        weight = self.error[:end] ** -2
        return (values[:end] - weight @ values[:end] / weight.sum()) / self.error[:end, None]

    def _shapes(self, stop_h: float = np.inf) -> Floats:
        since_h = self.hours[:, None] - self.onsets
        flowing = (since_h > 0) & (self.hours < stop_h)[:, None]
        return np.clip(since_h, 0, np.maximum(stop_h - self.onsets, 0)) + flowing * self.head_start_h[:, None]

    def _fitted(self, shapes: Floats, end: int) -> tuple[Floats, Floats, Floats]:
        """Each shape's size, that figure's error, and the chi-squared left."""
        white, turned = self._white(self.deviations[:, None], end)[:, 0], self._white(shapes, end)
        error = 1 / np.sqrt((turned**2).sum(axis=0) + 1e-12)
        size = -(white @ turned) * error**2
        return size, error, white @ white - np.maximum(size / error, 0) ** 2

    def prediction(self, rows: slice, rate: float) -> Prediction:
        """Whether the cell lost `rate` an hour over these blocks."""
        left, emptied = self.search.model.curve.charge[self.places] + self.deviations, self.parameters.emptied
        if self.deviations[-1] < -emptied and np.any(left[rows] < emptied):
            return Prediction.REPEATED  # A cell that is run so low cannot be seen to lose more, and nobody fits one.
        readings = (self.hours[rows], self.deviations[rows], self.error[rows])
        # The blocks that raised the suspicion are among these, so the least loss must show twice over.
        least, rivals = 2 * self.parameters.min_loss, self._as_another_cell(rows)
        return outcome_without_a_step(*readings, rate, least, rivals=rivals, alike=self.parameters.blocks_alike)

    def _as_another_cell(self, rows: slice) -> tuple[Floats, Floats]:
        """What another resistance would add to these deviations, and what another capacity would."""
        curve, parameters = self.search.model.curve, self.parameters
        own_slope_v = curve.at(curve.surface[self.places] + self.deviations)[1]
        by_resistance = parameters.resistance_error * curve.load_v[self.places] / own_slope_v
        by_capacity = np.zeros(len(self.places))
        if swapped := self._first_after_a_swap(rows.start):
            charge = curve.charge[self.places[swapped:]]
            by_capacity[swapped:] = parameters.other_capacity * (charge - charge[0])
        return by_resistance[rows], by_capacity[rows]

    def _first_after_a_swap(self, first: int) -> int | None:
        """The block after the stop at which the cell may have been swapped. Until then it must have stood level."""
        after_stops = (1 + np.flatnonzero(np.diff(self.hours) > 2 * BLOCK_S / HOUR_S)).tolist()
        level = (at for at in after_stops if median(self.deviations[:at][-3:]) > -self.parameters.min_loss)
        return next((at for at in level if at >= first), None)

    def steady_drop(self, cell: int, end: int) -> SocDrop | None:
        """The steady drop that the first `end` blocks show, if no jump in the reading explains it as well."""
        shapes = self.shapes
        rate, error, misfit = self._fitted(shapes, end)
        best = int(np.argmin(misfit))
        variance, took_h = max(misfit[best] / (end - 3), 1.0), self.hours[end - 1] - self.onsets[best]
        sigmas, loss = rate[best] / error[best] / np.sqrt(variance), float(rate[best] * took_h)
        falling = self.hours[:end] > self.onsets[best]
        if (
            sigmas < self.parameters.hard_sigmas
            or loss < self.parameters.min_loss
            or rate[best] < self.search.least_rate
        ):
            return None
        after = np.arange(len(self.hours))[:, None] >= np.arange(1, end)
        jumps = (after[:, :, None] * self.jumps[:, None]).reshape(len(after), -1)
        by_a_jump = self._fitted(np.hstack([jumps, -jumps]), end)[2].min()
        if falling.sum() < 4 or by_a_jump - misfit[best] < self.parameters.hard_better_than_a_jump * variance:
            return None
        search, turned = self.search, self._white(shapes[:, [best]], end)[:, 0]
        drops, plain = (
            -took_h * error[best] ** 2 * turned @ self._white(zeroed(each[self.places]) / slope_v, end)
            for each, slope_v in (
                (each, search.model.slope_v[self.places, None]) for each in (search.own_v, search.left_v)
            )
        )
        # A cell is predicted from the others, so a hard short in one of them casts a shadow on it.
        if (
            drops.max() > drops[cell] and plain[cell] < loss / 2
        ) or loss < self.parameters.hard_sigmas / 2 * robust_sigma(drops):
            return None
        day, last = search.model.blocks.day, int(self.places[end - 1])
        start = int(day[self.places[np.argmax(falling)]])
        beyond_end = loss if start == day[last] else loss / 2
        apart = float(median(self.apart[:end][~falling][-4:]) + self.by_load[:end][falling].max())
        return SocDrop(
            float(sigmas),
            loss,
            start,
            int(day[last]),
            beyond_end,
            took_h / 24,
            drops=drops,
            scale="minutes",
            apart=apart,
        )

    def emptied(self, cell: int) -> HardShort | None:
        """A short that took much of the cell's charge unwatched, as overnight. How fast is known only as a least."""
        model, gone = self.search.model, self.deviations < -self.parameters.emptied
        first = int(np.argmax(gone))
        if not first or not gone[first:].all():
            return None
        rows = self.places[first:]
        below_v, swing_v = -self.search.deviation_v[rows, cell], np.ptp(model.blocks.median_v[rows])
        if np.all(below_v < self.parameters.emptied / 2 * model.slope_v[rows]):
            return None  # It does not read low at all. Its resistance has changed, and the fit takes off too much.
        if swing_v > self.parameters.pack_swing_v and np.ptp(below_v) < self.parameters.in_step_share * swing_v:
            return None  # a cell that low is on another part of the curve. One that keeps step is a sensor's offset
        # It may have been watched on the last of its way down.
        last = int(np.flatnonzero(np.append(True, self.deviations[1:first] > -self.parameters.emptied / 4))[-1])
        # Beyond empty a voltage says nothing of charge, so the loss may show only once the pack is charged again.
        had = model.curve.charge[self.places[first:]] - median(self.apart[: last + 1])
        losses = np.minimum(self.deviations[last] - self.deviations[first:], had)
        shown = int(np.argmax(losses >= self.parameters.emptied / 2))
        first, loss = first + shown, float(losses[shown])
        short = self._unwatched(cell, last, first, loss) if loss >= self.parameters.emptied / 2 else None
        return short if short and short.prediction != Prediction.FAILED else None

    def still_down(self, cell: int) -> HardShort | None:
        """The last blocks all stand far lower than the cell did, and not only by their load."""
        latest, least = slice(-self.parameters.hard_reach // 4, None), 2 * self.parameters.past_shift
        loss = -float(self.deviations[latest].max())
        if loss < max(least, self.parameters.hard_sigmas * float(median(self.error[latest]))):
            return None
        first = int(np.flatnonzero(np.append(True, self.deviations[1:] > -least / 2))[-1]) + 1
        if self._lost_without_load(slice(first, None)) < least:
            return None
        shown = first + int(np.argmax(self.deviations[first:] <= -loss))
        short = self._unwatched(cell, first - 1, shown, loss)
        # So far from the rest, the curve can misplace a cell by more than a few hours take from it.
        return short and replace(short, prediction=max(short.prediction, Prediction.UNTESTED))

    def _lost_without_load(self, rows: slice) -> float:
        """The loss that is left once a change of resistance is fitted too, as a bad joint can double that at once."""
        terms = np.column_stack([np.ones(len(self.hours)), self.jumps[:, 1]])[rows] / self.error[rows, None]
        # A doubling counts as one sigma. That weighs more, as neighbouring blocks share their errors.
        prior = np.diag([0.0, self.parameters.blocks_alike])
        return -float(np.linalg.solve(terms.T @ terms + prior, terms.T @ (self.deviations / self.error)[rows])[0])

    def _unwatched(self, cell: int, last: int, first: int, loss: float) -> HardShort | None:
        """The short that took `loss` at some time between these two blocks."""
        model, before, after = self.search.model, self.places[last], self.places[first]
        took_h = float(self.hours[first] - self.hours[last])
        levels = self.search.left_v[self.places] / model.slope_v[self.places, None]
        drops = zeroed(median(levels[: last + 1], axis=0) - median(levels[first:], axis=0))
        # A cell is predicted from the others, so it can seem to drop when only another one has.
        if loss / took_h < self.search.least_rate or drops[cell] < loss / 4:
            return None
        drops[cell], at_s = loss, float(model.blocks.time_s[self.places[first : first + 2]][-1])
        days, apart = model.blocks.day[[before, after]].tolist(), float(median(self.apart[: last + 1]))
        drop = SocDrop(self.parameters.hard_sigmas, loss, days[0], days[1], loss, took_h / 24, drops=drops)
        trend = Trend(self.hours[last] / 24, None, drop.rate, (0.8 * drop.rate, 5 * drop.rate), None)
        prediction = self.prediction(slice(first, None), loss / took_h)
        drop = replace(drop, scale="minutes", apart=apart)
        return HardShort({at_s: drop}, trend, at_s, unwatched=True, prediction=prediction)

    def trend(self, *, has_stopped: bool) -> Trend | None:
        """The short's trend over all blocks. None if it is too slow for a hard short."""
        end, later_h = len(self.hours), self.hours[self.hours > self.onsets[0]]
        stops_h = [np.inf, *(later_h[2:-2] if has_stopped else ())]
        fits = [self._fitted(self._shapes(stop_h), end) for stop_h in stops_h]
        best = int(np.argmin([misfit.min() for _, _, misfit in fits]))
        variance = max(fits[best][2].min() / (end - 3), 1.0)
        if fits[0][2].min() - fits[best][2].min() < self.parameters.hard_better_than_a_jump * variance:
            best = 0
        rate, error, misfit = fits[best]
        at = int(np.argmin(misfit))
        if rate[at] < self.search.least_rate:
            return None
        weight = np.exp(
            -(misfit - misfit[at]) / (self.parameters.blocks_alike * variance)
        )  # neighbouring blocks share their errors
        uncertainty = np.hypot(error * np.sqrt(3 * variance), self.parameters.hard_rate_error * rate)
        trend = Trend.weighed(self.onsets / 24, 24 * rate, 24 * uncertainty, weight * (rate > 0))
        return Trend(trend.onset_day, stops_h[best] / 24 if best else None, trend.rate, trend.rate_range, None)
