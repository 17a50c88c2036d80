"""Which falling levels are leaks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diagnostics.arrays import Floats, Ints, median, spread
from diagnostics.detectors.charge_drift.trends import SIGMAS, Course, Falls, Noise, fit_course, learn_noise


@dataclass(frozen=True)
class Settings:
    """In rated capacities."""

    min_rate: float = 0.00015  # a day; sound cells' self-discharge can differ by this much with the season
    min_loss: float = 0.004  # a few millivolts, which a sensor can drift by
    min_past_loss: float = 0.015  # for a leak that has stopped, and that more days cannot confirm
    min_intervals: int = 3
    brief_loss: float = 0.006  # what a fall must reach if it covers one interval fewer
    sudden_loss: float = 0.008  # and if it came at once
    suspect_sigmas: float = 4.0  # a cell is looked at closely from here
    odd_share: float = 0.25
    flat_leeway: float = 0.015
    flat_sigmas: float = 8.0  # errors on LFP's flat curve have longer tails
    flat_fanning: float = 0.006  # what a tenth of the cells seem to lose, on a day that fans them out
    flat_slope_per_day: float = 0.0001  # flat days shrink the levels, and so hide how unequal self-discharge is
    flat_first_days: int = 7  # of use, over which an old imbalance can come to light bit by bit
    flat_first_loss: float = 0.07  # what a fall from the record's start must reach within them
    urgent_rate: float = 0.003  # a day; a slower fall loses little by waiting for a second day to bear it out
    urgent_loss: float = 0.015
    flat_urgent_rate: float = 0.0075
    usual_oddness: float = 0.01
    outlier: float = 2.0  # spreads of the other cells' own falls
    outlier_when_in_doubt: float = 4.5
    outlier_when_past: float = 5.5


SETTINGS = Settings()


@dataclass(frozen=True)
class Fall:
    sigmas: float
    loss: float
    start: int  # indexes of days
    end: int
    beyond_end: float = 0.0  # the part of the loss that the last day's level does not show yet


class LeakTest:
    def __init__(self, days: Floats, levels: Floats, covariance: Floats, *, balances_unseen: bool, flat: bool) -> None:
        """`levels` are those of the cells that were seen on all days, and `covariance` is the ordinary cell's."""
        self.flat, self.sigmas = flat, SETTINGS.flat_sigmas if flat else SIGMAS
        self.days, self.falls = days, Falls.over(days)
        # On some days all cells scatter more than the fit expects, as after a long rest on a flat part of the curve.
        line = np.column_stack([np.ones(len(days)), days])
        self.scatter = np.diag(spread(levels - line @ np.linalg.lstsq(line, levels)[0]) ** 2)
        self.noise: Noise = learn_noise(days, levels, covariance + self.scatter)
        if flat:
            self.noise = replace(self.noise, slope_per_day=max(self.noise.slope_per_day, SETTINGS.flat_slope_per_day))
        self.whitener = self.noise.whitener(days, covariance + self.scatter)
        sigmas, self.error = self.falls.test(self.whitener, levels)
        self.crowd = self.falls.crowd(sigmas)
        # Balancing that starts or stops bends a sound cell's line. So a bend alone is not enough:
        # the cell must also have fallen further than the others have parted over the same days.
        first, last = np.searchsorted(days, [self.falls.starts, self.falls.ends])
        # On a flat curve some days fan all the levels out, and the outermost cells then seem to have fallen.
        lasting = SETTINGS.outlier_when_in_doubt if balances_unseen or flat else SETTINGS.outlier
        times = np.where(self.falls.ends == days[-1], lasting, SETTINGS.outlier_when_past)
        drops = levels[first] - levels[last]
        self.least_drop = times * spread(drops)
        # A first visit to the steep top shows every cell's old imbalance at once.
        self.fanned_out = (np.quantile(drops, 0.9, axis=1) if flat else np.zeros(len(drops))) > SETTINGS.flat_fanning
        # And days on the flat part shrink all levels alike, so a low cell seems to fall when they end.
        width = spread(levels) + 1e-9
        self.shrunk = np.minimum(width[first] / width[last], 1.0) if flat else np.ones(len(first))

    def leeway(self, oddness: float) -> float:
        """On LFP's flat curve, a day that misses the telling stretches can misplace a cell by whole percents."""
        if self.flat:
            return SETTINGS.flat_leeway + oddness
        return SETTINGS.odd_share * oddness * min(oddness / (3 * SETTINGS.usual_oddness), 1.0)

    def _least_at_first(self, falls: Falls, days: Floats, oddness: float = 0.0) -> Floats:
        young = falls.ends <= days[: SETTINGS.flat_first_days][-1]
        return (SETTINGS.flat_first_loss + 1.5 * oddness) * (self.flat & young & (falls.starts <= days[1]))

    def suspects(self, levels: Floats) -> np.ndarray:
        sigmas, _ = self.falls.test(self.whitener, np.nan_to_num(levels))
        large = sigmas * self.error[:, None] > 0.7 * SETTINGS.min_loss
        return np.flatnonzero(((sigmas > SETTINGS.suspect_sigmas * self.crowd[:, None]) & large).any(axis=0))

    def floor(self, began_days_ago: float = np.inf) -> float:
        """The steady rate that would almost surely have been found, had it begun then or at the record's start.

        A new leak shows as a bend in the cell's own line. One that was always there must stand out from the
        other cells' self-discharge, which takes more.
        """
        ongoing = np.flatnonzero(self.falls.ends == self.days[-1])
        fall = ongoing[np.argmin(np.abs(self.falls.starts[ongoing] + min(began_days_ago, -self.days[0])))]
        span_days, error = -self.falls.starts[fall], self.error[fall] * self.crowd[fall]
        least = max(
            SETTINGS.min_loss + self.leeway(SETTINGS.usual_oddness) / 4,
            self._least_at_first(self.falls, self.days)[fall],
        )
        loss = max(self.sigmas * error, least, SETTINGS.min_rate * span_days, self.least_drop[fall]) + 1.645 * error
        return float(loss / max(span_days - 1, 0.75 * span_days))  # a second day must bear it out

    def fall(self, levels: Floats, covariance: Floats, oddness: float) -> Fall | None:
        """The clearest fall in one cell's levels, if it is beyond doubt. Levels can be cut short to replay the past.

        `oddness` is how far the cell stands from the rest in any case. A day or two on a stretch of the
        curve that it has seldom seen can move its level by a share of that.
        """
        leeway = self.leeway(oddness)
        seen = np.flatnonzero(np.isfinite(levels))
        if len(seen) < 3:
            return None
        days = self.days[seen]
        falls = self.falls if len(seen) == len(self.days) else Falls.over(days)
        whitener = self._whitener(seen, levels, covariance)
        scores, error = falls.test(whitener, levels[seen, None])
        sigmas, loss = scores[:, 0], scores[:, 0] * error
        # A cell whose levels scatter more than the others' is held to its own scatter.
        unexplained = np.sum((whitener @ levels[seen]) ** 2) - np.maximum(sigmas, 0) ** 2
        own = np.sqrt(np.maximum((unexplained + 4) / (len(seen) + 2), 1.0))
        alike = slice(None) if falls is self.falls else self._most_alike(falls)
        crowd = self.crowd[alike]
        rise = np.sqrt(np.mean(np.maximum(np.diff(levels[seen]), 0) ** 2))  # a level cannot truly rise
        at_once = falls.intervals == 1
        # A sensor's offset can jump too, so a small loss counts only if it came gradually.
        gradual = sigmas**2 > np.max(np.maximum(sigmas[at_once], 0)) ** 2 + 9
        calm = ~self.fanned_out[alike]
        gradual &= (falls.intervals >= SETTINGS.min_intervals) | ((loss >= SETTINGS.brief_loss + leeway) & calm)
        large = (loss >= max(SETTINGS.sudden_loss + leeway, 6 * rise)) & calm
        possible = (
            loss >= np.maximum(SETTINGS.min_loss + leeway / 4, SETTINGS.min_rate * (falls.ends - falls.starts))
        ) & (gradual | large)
        possible &= (falls.ends == days[-1]) | (loss >= SETTINGS.min_past_loss)
        possible &= loss >= self._least_at_first(falls, days, oddness)
        # A cell that was gaining on the rest and has stopped gaining has lost nothing.
        before, after = (np.interp(edge, days, levels[seen]) for edge in (falls.starts, falls.ends))
        possible &= before - after > np.maximum(0.6 * loss, self.least_drop[alike])
        possible &= before - self.shrunk[alike] * after > 0.55 * loss
        sigmas = np.where(possible, sigmas / np.maximum(crowd, np.where(large, np.minimum(own, 3), own)), 0.0)
        if sigmas.max() < self.sigmas:
            return None
        best = int(np.argmax(sigmas))
        start, end = seen[np.searchsorted(days, [falls.starts[best], falls.ends[best]])].tolist()
        return Fall(float(sigmas[best]), float(loss[best]), start, end)

    def is_urgent(self, fall: Fall) -> bool:
        rate = fall.loss / (self.days[fall.end] - self.days[fall.start])
        if self.flat:
            return bool(rate >= SETTINGS.flat_urgent_rate)
        return bool(rate >= SETTINGS.urgent_rate or fall.loss >= SETTINGS.urgent_loss)

    def _most_alike(self, falls: Falls) -> Ints:
        distance = np.abs(falls.starts[:, None] - self.falls.starts) + np.abs(falls.ends[:, None] - self.falls.ends)
        return np.argmin(distance, axis=1)

    def _whitener(self, seen: Ints, levels: Floats, covariance: Floats, timing: Floats | float = 0.0) -> Floats:
        # Charge that is back the next day never left, so such a day is doubted by as much as it stands out.
        values = np.pad(levels[seen], 1, mode="edge")
        spikes = values[1:-1] - median(sliding_window_view(values, 3))
        return self.noise.whitener(
            self.days[seen], (covariance + self.scatter)[np.ix_(seen, seen)], np.diag(spikes**2 / 2 + timing**2)
        )

    def course(self, levels: Floats, covariance: Floats, relative_error: float) -> Course:
        seen = np.flatnonzero(np.isfinite(levels))
        days, values = self.days[seen], levels[seen]
        # A level holds for a whole day, and when within it is known only to some hours.
        timing = 0.1 * np.gradient(values, days)
        return fit_course(days, values, self._whitener(seen, levels, covariance, timing), relative_error)
