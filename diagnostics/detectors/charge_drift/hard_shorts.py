"""A hard short within minutes, from SOC deviations by the block.

Over minutes a real pack's cells move by more than such a short moves one of them. But they move together: by board,
by module, by warmth and by the order of reading. So each cell is first predicted from the others, and only what is
left is tested. Deviations are in rated capacities, and times in hours.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, Ints, hold, median, zeroed
from diagnostics.detectors.charge_drift.close_look import CloseLook
from diagnostics.detectors.charge_drift.close_look import HardShort as HardShort
from diagnostics.detectors.charge_drift.parameters import Parameters
from diagnostics.features.soc_deviation import SocDeviations
from diagnostics.features.trends import Trend
from diagnostics.predicted_loss import Prediction


def unshared(left_v: Floats, residual_v: Floats, parameters: Parameters) -> Floats:
    """What the other cells cannot predict of each cell's `left_v`, by how their residuals have gone together."""
    quiet_v = zeroed(residual_v.astype(np.float32))  # single precision is twice as fast, and good to a microvolt
    # A fault must not teach that its own cell is noisy, so a block counts only up to a few times its usual cell.
    reach_v = 4 * np.abs(quiet_v).mean(axis=1, keepdims=True)
    quiet_v = np.clip(quiet_v, -reach_v, reach_v)
    precision = np.linalg.inv(quiet_v.T @ quiet_v / len(quiet_v) + parameters.own_noise_v**2 * np.eye(quiet_v.shape[1]))
    own_v = zeroed(left_v.astype(np.float32)) @ (precision / np.diag(precision)).astype(np.float32)
    own_v[np.isnan(left_v)] = np.nan
    return own_v


class HardShortSearch:
    def __init__(self, soc: SocDeviations, least_rate: float, parameters: Parameters) -> None:
        """`least_rate` is an hour's."""
        self.model, self.fits, self.deviations = model, fits, deviations = soc.model, soc.fits, soc.with_groups()
        self.bled = np.broadcast_to(soc.bled, deviations.shape)[model.blocks.day] + (since := soc.bled_since)
        self.least_rate, self.parameters, self.deviation_v = least_rate, parameters, model.deviation_v
        blocks, slope_v = model.blocks, model.slope_v[:, None]
        self.hours = (blocks.time_s - blocks.time_s[-1]) / HOUR_S
        moved = zeroed(deviations - median(deviations, axis=0))
        self.left_v = slope_v * (moved[blocks.day] + since) + fits.residual_v
        self.own_v = unshared(self.left_v, fits.residual_v, parameters)
        # A block is as noisy as its cells' changes show, and a cell as its own do.
        changes_v = np.abs(self.own_v - np.vstack([self.own_v[:1], hold(self.own_v)[:-1]]))
        by_block_v = median(changes_v[:, :: max(1, changes_v.shape[1] // 32)])
        self.noise_v = np.fmax(by_block_v, median(by_block_v) + 1e-5)
        some = slice(None, None, max(1, len(blocks) // 200))
        self.noisier = np.fmax(median(changes_v[some] / self.noise_v[some, None], axis=0), 1.0)

    def read_spared_cells(self, spared_v: Floats) -> None:
        """Take in `PackFit.spared_v` for the cells that balancing hides right now, as a hard short cannot wait."""
        slope_v, skipped = self.model.slope_v, len(self.hours) - len(spared_v)
        for cell in np.flatnonzero(np.isfinite(spared_v[-1:]).any(axis=0)).tolist():
            last = int(np.flatnonzero(np.append(True, np.isfinite(self.own_v[1:, cell])))[-1])
            rows = skipped + np.flatnonzero(np.isfinite(spared_v[:, cell]))
            rows, self.deviation_v = rows[rows > last], self.deviation_v.copy()
            self.deviation_v[rows, cell] = spared_v[rows - skipped, cell]
            if known := self._deviations(cell, last + 1, np.append(last, rows)):
                moved = known[0][1:] - known[0][0] + self.own_v[last, cell] / slope_v[last]
                self.own_v[rows, cell] = self.left_v[rows, cell] = slope_v[rows] * moved

    def found(self) -> dict[int, list[HardShort]]:
        """Each cell's hard shorts, oldest first."""
        hits, found, undone = self._screened(), {}, list[float]()
        for cell in np.flatnonzero(hits.any(axis=0)).tolist():
            rows, lasting = np.flatnonzero(hits[:, cell]), []
            for episode in np.split(rows, np.flatnonzero(np.diff(rows) > self.parameters.hard_reach) + 1):
                if self._came_back(cell, episode[0], episode[-1]):
                    undone.append(self._depth(cell, episode))
                else:
                    lasting.append((int(episode[0]), int(episode[-1])))
            shorts = [short for first, last in lasting if (short := self._first_in(cell, first, last))]
            fresh = (self._fresh_drop(cell, first) for first, _ in lasting)
            if shorts := shorts or [*islice(filter(None, fresh), 1)]:
                found[cell] = shorts
        # Three, so that neither a short that opened and closed nor one bad hour excuses the next drop
        usual = sorted([0.0, 0.0, 0.0, *undone])[-3]
        return {cell: [short.among_misreadings(usual) for short in shorts] for cell, shorts in found.items()}

    def _depth(self, cell: int, rows: Ints) -> float:
        """How low the cell read in these blocks, away from the knee."""
        clear = rows[self.model.curve.charge[rows] > self.parameters.clear_of_the_knee]
        return -float(np.nanmin(self.own_v[clear, cell] / self.model.slope_v[clear], initial=0.0))

    def _first_in(self, cell: int, first_hit: int, last_hit: int) -> HardShort | None:
        """A hard short spoils its cell's fit, and so seems to begin before it did. Look on, to the last hit."""
        looks = (
            self._close_look(cell, hit, last_hit) for hit in range(first_hit, last_hit + 1, self.parameters.hard_reach)
        )
        short = next(filter(None, looks), None)
        later = next(looks, None) if short and short.unwatched else None
        short = later if later and not later.unwatched else short
        return short if short and self._is_borne_out(cell, short) else None

    def _is_borne_out(self, cell: int, short: HardShort) -> bool:
        """Charge that is gone stays gone. A cell that stands where it stood, some hours later, was only misread.

        That is judged away from the knee, which a low cell meets long before the rest. Until then, the drop counts.
        """
        blocks, half = self.model.blocks, self.parameters.hard_reach // 2
        at_s, drop = max(short.drops.items(), key=lambda each: each[1].loss)
        began_h = min(24 * short.trend.onset_day, (at_s - blocks.time_s[-1]) / HOUR_S - 24 * drop.days)
        is_clear = (self.model.curve.charge > self.parameters.clear_of_the_knee) & np.isfinite(self.own_v[:, cell])
        before = np.flatnonzero(is_clear & (self.hours < began_h))[-half:]
        after = np.flatnonzero(is_clear & (blocks.time_s > at_s))[: 4 * half][-2 * half :]
        if min(len(before), len(after)) < 3:
            return True
        known = self._deviations(cell, int(before[-1]) + 1, np.append(before, after))
        return not known or not median(known[0][: len(before)]) - median(known[0][len(before) :]) < drop.loss / 2

    def _screened(self) -> np.ndarray:
        """The blocks in which a cell stands lower than a while before, by as much as such a short would take."""
        slope_v, hits = self.model.slope_v, np.zeros(self.own_v.shape, bool)
        error = self.noise_v / slope_v
        deviations = hold(self.own_v / slope_v[:, None]).astype(np.float32)
        for lag in (self.parameters.hard_reach // 4, self.parameters.hard_reach // 2, self.parameters.hard_reach):
            least = np.maximum(
                self.least_rate * (self.hours[lag:] - self.hours[:-lag]),
                self.parameters.hard_screen_share * self.parameters.min_loss,
            )
            least = np.maximum(least, self.parameters.hard_sigmas / 3 * np.hypot(error[lag:], error[:-lag]))
            fallen = deviations[:-lag] - deviations[lag:] > least[:, None]
            hits[lag + 1 :] |= fallen[1:] & fallen[:-1]
        return hits

    def _came_back(self, cell: int, first_hit: int, last_hit: int) -> bool:
        """Charge that is back within hours, or in the days after, had never left."""
        day, reach, least = (
            self.model.blocks.day,
            self.parameters.hard_reach,
            self.parameters.hard_screen_share * self.parameters.min_loss,
        )
        first, own = max(first_hit - reach, 1), self.own_v[:, cell] / self.model.slope_v
        in_hours = median(own[max(first - 2 * reach, 0) : first]) - median(own[last_hit : last_hit + 2 * reach])
        before, after = self.deviations[max(day[first] - 3, 0) : day[first]], self.deviations[day[last_hit] + 1 :][:3]
        return bool(in_hours < least or median(before[:, cell]) - median(after[:, cell]) < least)

    def _deviations(self, cell: int, first: int, rows: Ints) -> tuple[Floats, ...] | None:
        """Each block's deviation against the usual, its error, the curve's slope, the cell's distance from the rest,
        and the uncertainty of what its resistance adds.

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
        shared_v = zeroed(self.left_v[rows, cell] - self.own_v[rows, cell])
        rest_v = (self.deviation_v[:, cell] - fixed_v + model.rest_v)[rows] - shared_v
        grid = np.arange(-0.5, 1.5, 0.002)
        place = np.interp(zeroed(rest_v), np.maximum.accumulate(curve.at(grid)[0]), grid)
        _, slope_v, beyond = curve.at(place)
        deviations = np.where(np.isnan(rest_v), np.nan, place - curve.surface[rows] - stretch[rows])
        apart = np.abs(place - curve.surface[rows])
        by_load = self.parameters.resistance_error * np.abs(fixed_v - median(fixed_v))[rows] / slope_v
        error = np.hypot(
            self.noisier[cell] * self.noise_v[rows] / slope_v, self.parameters.curve_error * apart + beyond / 2
        )
        error = np.hypot(error, self.parameters.knee_error * np.clip((0.2 - curve.charge[rows]) / 0.05, 0, 1))
        usual = median(fits.level[np.isfinite(fits.level[:, cell]), cell][-3:]) + self.bled[first - 1, cell]
        return deviations * fits.capacity[cell] + self.bled[rows, cell] - usual, error, slope_v, apart, by_load

    def _look(self, cell: int, first_hit: int, stop: int) -> CloseLook | None:
        reach, is_read = self.parameters.hard_reach, np.isfinite(self.own_v[:, cell])
        first = max(first_hit - reach - 2, 0)
        # Balancing blanks the readings of whole charges, so the blocks before are counted as they were read.
        places = np.append(np.flatnonzero(is_read[:first])[-reach:], first + np.flatnonzero(is_read[first:stop]))
        if np.sum(places < first) < reach // 2 or not (known := self._deviations(cell, first, places)):
            return None
        return CloseLook(self, places, known, self.hours[first])

    def _fresh_drop(self, cell: int, first_hit: int) -> HardShort | None:
        """Charge that is gone counts in any shape, until there are whole days to test it by."""
        day = self.model.blocks.day
        look = self._look(cell, first_hit, len(day)) if day[first_hit] >= day[-1] - 1 else None
        return look.still_down(cell) if look else None

    def _close_look(self, cell: int, first_hit: int, last_hit: int) -> HardShort | None:
        blocks, reach = self.model.blocks, self.parameters.hard_reach
        stop = min(last_hit, first_hit + 2 * reach) + reach // 2
        if not (look := self._look(cell, first_hit, stop)):
            return None
        places = look.places
        ends = np.flatnonzero(places >= first_hit - 2) + 1
        drops = {
            float(blocks.time_s[places[end - 1]]): drop
            for end in ends.tolist()
            if (drop := look.steady_drop(cell, end))
        }
        has_stopped = last_hit < min(stop, len(blocks) - reach // 2)
        trend = look.trend(has_stopped=has_stopped) if drops else None
        if trend is None or (last_hit >= stop and trend.ended_day is not None):
            return look.emptied(cell)
        if trend.ended_day is None and last_hit < len(blocks) - reach:
            trend = Trend(trend.onset_day, self.hours[last_hit] / 24, trend.rate, trend.rate_range, None)
        measured_s = blocks.time_s[-1] + trend.ended_day * DAY_S if trend.ended_day else blocks.time_s[places[-1]]
        found_s, first_drop = next(iter(drops.items()))
        onset = int(np.searchsorted(blocks.time_s[places], found_s - first_drop.days * DAY_S))
        prediction = look.prediction(slice(onset, None), first_drop.rate / 24)
        if prediction == Prediction.FAILED:
            return None
        if has_stopped and prediction < Prediction.REPEATED:  # More data cannot tell it from a sensor's jump.
            drops = {at_s: replace(drop, by_a_sensor=self.parameters.sensor_jump) for at_s, drop in drops.items()}
        return HardShort(drops, trend, float(measured_s), prediction=prediction)
