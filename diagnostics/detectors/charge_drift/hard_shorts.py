"""A hard short within the trip, from levels by the block.

Over minutes a real pack's cells move by more than such a short moves one of them. But they move together: by board,
by module, by warmth and by the order of reading. So each cell is first predicted from the others, and only what is
left is tested. Levels are in rated capacities, and times in hours.
"""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, Ints, hold, median, robust_sigma
from diagnostics.detectors.charge_drift.daily import SocDrop
from diagnostics.detectors.charge_drift.parameters import Parameters
from diagnostics.features.soc_deviation import SocDeviations
from diagnostics.features.trends import Trend


@dataclass(frozen=True)
class HardShort:
    falls: dict[float, SocDrop]  # as it looked at each time when it was beyond chance
    course: Trend  # in days before the last block
    measured_s: float
    unwatched: bool = False  # so its rate is a least, and its onset an earliest


def unshared(left_v: Floats, residual_v: Floats, parameters: Parameters) -> Floats:
    """What the other cells cannot predict of each cell's `left_v`, by how their residuals have gone together."""
    quiet_v = np.nan_to_num(residual_v)
    # A fault must not teach that its own cell is noisy, so a block counts only up to a few times its usual cell.
    reach_v = 4 * np.abs(quiet_v).mean(axis=1, keepdims=True)
    quiet_v = np.clip(quiet_v, -reach_v, reach_v)
    precision = np.linalg.inv(quiet_v.T @ quiet_v / len(quiet_v) + parameters.own_noise_v**2 * np.eye(quiet_v.shape[1]))
    return np.where(np.isnan(left_v), np.nan, np.nan_to_num(left_v) @ (precision / np.diag(precision)))


class HardShortSearch:
    def __init__(self, soc: SocDeviations, least_rate: float, parameters: Parameters) -> None:
        """`least_rate` is an hour's."""
        self.model, self.fits, self.levels = model, fits, levels = soc.model, soc.fits, soc.with_groups()
        self.bled = np.broadcast_to(soc.bled, levels.shape)[model.blocks.day] + (since := soc.bled_since)
        self.least_rate, self.parameters = least_rate, parameters
        blocks, slope_v = model.blocks, model.slope_v[:, None]
        self.hours = (blocks.time_s - blocks.time_s[-1]) / HOUR_S
        moved = np.nan_to_num(levels - median(levels, axis=0))
        self.left_v = slope_v * (moved[blocks.day] + since) + fits.residual_v
        self.own_v = unshared(self.left_v, fits.residual_v, parameters)
        # A block is as noisy as its cells' changes show, and a cell as its own do.
        changes_v = np.abs(np.diff(self.own_v, axis=0, prepend=self.own_v[:1]))
        by_block_v = np.nan_to_num(median(changes_v[:, :: max(1, changes_v.shape[1] // 32)]), nan=1.0)
        self.noise_v = np.maximum(by_block_v, median(by_block_v) + 1e-5)
        some = slice(None, None, max(1, len(blocks) // 200))
        self.noisier = np.fmax(median(changes_v[some] / self.noise_v[some, None], axis=0), 1.0)

    def found(self) -> dict[int, list[HardShort]]:
        """By cell, oldest first."""
        hits, found = self._screened(), {}
        for cell in np.flatnonzero(hits.any(axis=0)).tolist():
            rows = np.flatnonzero(hits[:, cell])
            episodes = np.split(rows, np.flatnonzero(np.diff(rows) > self.parameters.hard_reach) + 1)
            lasting = [
                (int(each[0]), int(each[-1])) for each in episodes if not self._came_back(cell, each[0], each[-1])
            ]
            if trips := [trip for first, last in lasting if (trip := self._first_in(cell, first, last))]:
                found[cell] = trips
        return found

    def _first_in(self, cell: int, first_hit: int, last_hit: int) -> HardShort | None:
        """A hard short spoils its cell's fit, and so seems to begin before it did. Look on, to the last hit."""
        looks = (
            self._close_look(cell, hit, last_hit) for hit in range(first_hit, last_hit + 1, self.parameters.hard_reach)
        )
        trip = next(filter(None, looks), None)
        later = next(looks, None) if trip and trip.unwatched else None
        trip = later if later and not later.unwatched else trip
        return trip if trip and self._is_borne_out(cell, trip) else None

    def _is_borne_out(self, cell: int, trip: HardShort) -> bool:
        """A cell that a slow leak has left low meets its knee long before the rest, and seems to fall there.

        Once the pack is charged again, it stands where it stood. Until then, the fall counts.
        """
        blocks, half = self.model.blocks, self.parameters.hard_reach // 2
        at_s, fall = max(trip.falls.items(), key=lambda each: each[1].loss)
        began_h = min(24 * trip.course.onset_day, (at_s - blocks.time_s[-1]) / HOUR_S - 24 * fall.days)
        is_clear = (self.model.curve.charge > self.parameters.clear_of_the_knee) & np.isfinite(self.own_v[:, cell])
        during = (self.hours >= began_h) & (blocks.time_s <= at_s)
        before = np.flatnonzero(is_clear & (self.hours < began_h))[-half:]
        after = np.flatnonzero(is_clear & (blocks.time_s > at_s))[: 4 * half][-2 * half :]
        if is_clear[during].all() or min(len(before), len(after)) < 3:
            return True
        known = self._levels(cell, int(before[-1]) + 1, np.append(before, after))
        return not known or not median(known[0][: len(before)]) - median(known[0][len(before) :]) < fall.loss / 2

    def _screened(self) -> np.ndarray:
        """The blocks in which a cell stands lower than a while before, by as much as such a short would take."""
        slope_v, hits = self.model.slope_v, np.zeros(self.own_v.shape, bool)
        error = self.noise_v / slope_v
        levels = hold(self.own_v / slope_v[:, None]).astype(np.float32)
        for lag in (self.parameters.hard_reach // 4, self.parameters.hard_reach // 2, self.parameters.hard_reach):
            least = np.maximum(
                self.least_rate * (self.hours[lag:] - self.hours[:-lag]), 0.75 * self.parameters.min_loss
            )
            least = np.maximum(least, self.parameters.hard_sigmas / 3 * np.hypot(error[lag:], error[:-lag]))
            fallen = levels[:-lag] - levels[lag:] > least[:, None]
            hits[lag + 1 :] |= fallen[1:] & fallen[:-1]
        return hits

    def _came_back(self, cell: int, first_hit: int, last_hit: int) -> bool:
        """Charge that is back within hours, or in the days after, had never left."""
        day, reach, least = self.model.blocks.day, self.parameters.hard_reach, 0.75 * self.parameters.min_loss
        first, own = max(first_hit - reach, 1), self.own_v[:, cell] / self.model.slope_v
        in_hours = median(own[max(first - 2 * reach, 0) : first]) - median(own[last_hit : last_hit + 2 * reach])
        before, after = self.levels[max(day[first] - 3, 0) : day[first]], self.levels[day[last_hit] + 1 :][:3]
        return bool(in_hours < least or median(before[:, cell]) - median(after[:, cell]) < least)

    def _levels(self, cell: int, first: int, rows: Ints) -> tuple[Floats, ...] | None:
        """Each block's level against the usual, its error, the curve's slope, the cell's distance from the rest,
        and the doubt about what its resistance adds.

        All go by how the cell behaved before `first`.
        """
        model, blocks, curve = self.model, self.model.blocks, self.model.curve
        before = (np.arange(len(blocks)) < first) & (
            self.hours > self.hours[first] - 24 * self.parameters.hard_learnt_days
        )
        if np.isfinite(model.deviation_v[before, cell]).sum() < 2 * self.parameters.hard_reach:
            return None
        fits = self.fits.draft()
        fixed_v, stretch = model.refit(fits, cell, before)
        shared_v = (self.left_v - self.own_v)[rows, cell]
        rest_v = (model.deviation_v[:, cell] - fixed_v + model.rest_v)[rows] - shared_v
        grid = np.arange(-0.5, 1.5, 0.002)
        place = np.interp(np.nan_to_num(rest_v), np.maximum.accumulate(curve.at(grid)[0]), grid)
        _, slope_v, beyond = curve.at(place)
        levels = np.where(np.isnan(rest_v), np.nan, place - curve.surface[rows] - stretch[rows])
        apart = np.abs(place - curve.surface[rows])
        by_load = self.parameters.resistance_error * np.abs(fixed_v - median(fixed_v))[rows] / slope_v
        error = np.hypot(
            self.noisier[cell] * self.noise_v[rows] / slope_v, self.parameters.curve_error * apart + beyond / 2
        )
        error = np.hypot(error, self.parameters.knee_error * np.clip((0.2 - curve.charge[rows]) / 0.05, 0, 1))
        usual = median(fits.level[np.isfinite(fits.level[:, cell]), cell][-3:]) + self.bled[first - 1, cell]
        return levels * fits.capacity[cell] + self.bled[rows, cell] - usual, error, slope_v, apart, by_load

    def _close_look(self, cell: int, first_hit: int, last_hit: int) -> HardShort | None:
        blocks, reach = self.model.blocks, self.parameters.hard_reach
        first = max(first_hit - reach - 2, 0)
        stop, is_read = min(last_hit, first_hit + 2 * reach) + reach // 2, np.isfinite(self.own_v[:, cell])
        # Balancing blanks the readings of whole charges, so the blocks before are counted as they were read.
        places = np.append(np.flatnonzero(is_read[:first])[-reach:], first + np.flatnonzero(is_read[first:stop]))
        if np.sum(places < first) < reach // 2 or not (known := self._levels(cell, first, places)):
            return None
        look = _Look(self, places, known, self.hours[first])
        ends = np.flatnonzero(places >= first_hit - 2) + 1
        falls = {
            float(blocks.time_s[places[end - 1]]): fall
            for end in ends.tolist()
            if (fall := look.steady_fall(cell, end))
        }
        course = look.course(has_stopped=last_hit < min(stop, len(blocks) - reach // 2)) if falls else None
        if course is None or (last_hit >= stop and course.ended_day is not None):
            return look.emptied(cell)
        if course.ended_day is None and last_hit < len(blocks) - reach:
            course = Trend(course.onset_day, self.hours[last_hit] / 24, course.rate, course.rate_range, None)
        measured_s = blocks.time_s[-1] + course.ended_day * DAY_S if course.ended_day else blocks.time_s[places[-1]]
        return HardShort(falls, course, float(measured_s))


class _Look:
    """One cell's levels around one suspected short."""

    def __init__(self, trips: HardShortSearch, places: Ints, known: tuple[Floats, ...], from_h: float) -> None:
        model, (levels, error, slope_v, self.apart, self.by_load) = trips.model, known
        self.trips, self.places, self.levels, self.error, self.hours = trips, places, levels, error, trips.hours[places]
        self.onsets = np.linspace(from_h, self.hours[-1], int(min(20 * (self.hours[-1] - from_h), 300)) + 2)[:-1]
        # What a jump in a sensor's offset, and in resistance, reads as
        self.jumps = np.column_stack([np.ones(len(places)), model.curve.load_v[places]]) / slope_v[:, None]
        # The short's current also flows through the cell's own resistance, which reads as that much time of leaking.
        c_rate = model.blocks.c_rate
        self.head_start_h = max(float(c_rate @ model.curve.load_v / (c_rate @ c_rate + 1e-9)), 0.0) / slope_v
        self.shapes, self.parameters = self._shapes(), trips.parameters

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
        white, turned = self._white(self.levels[:, None], end)[:, 0], self._white(shapes, end)
        error = 1 / np.sqrt((turned**2).sum(axis=0) + 1e-12)
        size = -(white @ turned) * error**2
        return size, error, white @ white - np.maximum(size / error, 0) ** 2

    def steady_fall(self, cell: int, end: int) -> SocDrop | None:
        """As the first `end` blocks show it, if no jump in the reading explains it as well."""
        shapes = self.shapes
        rate, error, misfit = self._fitted(shapes, end)
        best = int(np.argmin(misfit))
        variance, took_h = max(misfit[best] / (end - 3), 1.0), self.hours[end - 1] - self.onsets[best]
        sigmas, loss = rate[best] / error[best] / np.sqrt(variance), float(rate[best] * took_h)
        falling = self.hours[:end] > self.onsets[best]
        if (
            sigmas < self.parameters.hard_sigmas
            or loss < self.parameters.min_loss
            or rate[best] < self.trips.least_rate
        ):
            return None
        if median(self.levels[end - 3 : end]) > -loss / 2:
            return None  # it has only come back to its usual level, from a stretch of the curve that misplaced it
        after = np.arange(len(self.hours))[:, None] >= np.arange(1, end)
        jumps = (after[:, :, None] * self.jumps[:, None]).reshape(len(after), -1)
        by_a_jump = self._fitted(np.hstack([jumps, -jumps]), end)[2].min()
        if falling.sum() < 4 or by_a_jump - misfit[best] < self.parameters.hard_better_than_a_jump * variance:
            return None
        trips, turned = self.trips, self._white(shapes[:, [best]], end)[:, 0]
        drops, plain = (
            -took_h * error[best] ** 2 * turned @ self._white(np.nan_to_num(each[self.places]) / slope_v, end)
            for each, slope_v in (
                (each, trips.model.slope_v[self.places, None]) for each in (trips.own_v, trips.left_v)
            )
        )
        # A cell is predicted from the others, so a hard short in one of them casts a shadow on it.
        if (
            drops.max() > drops[cell] and plain[cell] < loss / 2
        ) or loss < self.parameters.hard_sigmas / 2 * robust_sigma(drops):
            return None
        day, last = trips.model.blocks.day, int(self.places[end - 1])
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
        model, gone = self.trips.model, self.levels < -self.parameters.emptied
        first = int(np.argmax(gone))
        own_v = (model.deviation_v[:, cell] + model.blocks.median_v)[self.places[first:]]
        if not first or not gone[first:].all() or np.ptp(own_v) < 0.002:  # a reading that stands still is frozen
            return None
        pack_v = model.blocks.median_v[self.places[first:]]
        if np.ptp(pack_v) > 0.1 and np.ptp(own_v - pack_v) < 0.03 * np.ptp(pack_v):
            return None  # a cell that low is on another part of the curve. One that keeps step is a sensor's offset
        # It may have been watched on the last of its way down.
        last = int(np.flatnonzero(np.append(True, self.levels[1:first] > -self.parameters.emptied / 4))[-1])
        # Beyond empty a voltage says nothing of charge, so the loss may show only once the pack is charged again.
        had = model.curve.charge[self.places[first:]] - median(self.apart[: last + 1])
        losses = np.minimum(self.levels[last] - self.levels[first:], had)
        shown = int(np.argmax(losses >= self.parameters.emptied / 2))
        first, loss = first + shown, float(losses[shown])
        before, after = self.places[last], self.places[first]
        took_h = float(self.hours[first] - self.hours[last])
        if loss < self.parameters.emptied / 2 or loss / took_h < self.trips.least_rate:
            return None
        drops = np.nan_to_num(self.trips.left_v[before] - self.trips.left_v[after]) / model.slope_v[after]
        drops[cell], day, at_s = loss, model.blocks.day, model.blocks.time_s[self.places[first : first + 2]]
        fall = SocDrop(
            self.parameters.hard_sigmas,
            loss,
            int(day[before]),
            int(day[after]),
            loss,
            took_h / 24,
            drops=drops,
            scale="minutes",
        )
        rate = 24 * loss / took_h
        course = Trend(self.hours[last] / 24, None, rate, (0.8 * rate, 5 * rate), None)
        return HardShort({float(at_s[-1]): fall}, course, float(at_s[-1]), unwatched=True)

    def course(self, *, has_stopped: bool) -> Trend | None:
        """From all blocks. None if the charge came back, and so had never left."""
        end, later_h = len(self.hours), self.hours[self.hours > self.onsets[0]]
        stops_h = [np.inf, *(later_h[2:-2] if has_stopped else ())]
        fits = [self._fitted(self._shapes(stop_h), end) for stop_h in stops_h]
        best = int(np.argmin([misfit.min() for _, _, misfit in fits]))
        variance = max(fits[best][2].min() / (end - 3), 1.0)
        if fits[0][2].min() - fits[best][2].min() < self.parameters.hard_better_than_a_jump * variance:
            best = 0
        rate, error, misfit = fits[best]
        at = int(np.argmin(misfit))
        loss = rate[at] * (min(stops_h[best], self.hours[-1]) - self.onsets[at])
        kept = median(self.levels[self.hours < self.onsets[at]]) - median(self.levels[-3:])
        if rate[at] < self.trips.least_rate or kept < loss / 2:
            return None
        weight = np.exp(-(misfit - misfit[at]) / (6 * variance))  # neighbouring blocks share their errors
        doubt = np.hypot(error * np.sqrt(3 * variance), self.parameters.hard_rate_error * rate)
        course = Trend.weighed(self.onsets / 24, 24 * rate, 24 * doubt, weight * (rate > 0))
        return Trend(course.onset_day, stops_h[best] / 24 if best else None, course.rate, course.rate_range, None)
