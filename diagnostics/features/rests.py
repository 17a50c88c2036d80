"""A long rest, and how fast each cell's voltage falls through it against the others'.

Cells relax for many hours, each at its own speed, and follow the temperature. Each such effect is a known shape in
time, of an unknown size. The fit allows for all of them at once, and what it cannot tell apart from a steady fall
goes into the fall's error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, Mask, block_means, filled, median, robust_sigma, starts_of, zeroed
from diagnostics.chemistries import CURVE_SOC, KNOWN
from diagnostics.features.blocks import Columns, has_blocks, has_current
from diagnostics.features.records import History
from diagnostics.spec import PackSpec

SETTLING_S, SHORTEST_S = 3 * HOUR_S, 12 * HOUR_S
# A fall is a short's if it reaches all three. Healthy cells' self-discharge differs by about 0.02% a day.
SIGMAS, LEAST_FALL_V, LEAST_PERCENT_PER_DAY = 4.5, 0.003, 0.04
_SETTLING_SHARE = 0.2  # of a long rest, in which most of the relaxation is over
_WARMING_S = 2 * HOUR_S  # by which a cell's inside may lag behind its probe
_LONGEST_S = 14 * DAY_S  # of a longer rest, only the end counts
_LONGEST_SILENCE_S = 2.5 * HOUR_S  # between two readings of one rest
_STEP_V = 0.01  # A median cell that moves by more across a silence was not left alone.
_STILL_WITHIN_V = 0.03  # A settled median cell that moves by more is in use.
_MOST_BLOCKS, _LEAST_BLOCKS = 200, 8
# How far one cell may differ from the others, as standard deviations. They are assumed
_OWN_SHARE = 0.3  # of the median cell's relaxation, in size and in speed
_RELAXATIONS = ((2 * HOUR_S, 0.002), (7 * HOUR_S, 0.001))  # that the median does not show: time constants and volts
_V_PER_C = 0.00005  # of a sensor, and of a cell that is warmer than the rest
_COMMON_V_PER_C = 0.0003  # of all cells: the entropy of their reaction
_LEAST_NOISE_V = 0.0002  # A voltage that stands still does not average its steps out.
_HYSTERESIS_V = 0.02  # how far a resting cell may lie from a mean OCV curve


@dataclass(frozen=True)
class Fall:
    """One value a cell."""

    v_per_day: Floats  # positive for a cell that sinks against the others
    error_v_per_day: Floats
    is_steady: Mask  # True where a steady fall fits better than one jump does


@dataclass(frozen=True)
class Rest:
    since_s: float  # when the load stopped
    time_s: Floats  # of each block, once it has settled
    median_v: Floats
    deviation_v: Floats  # blocks x cells. Of min/max cell voltages, the lowest against the highest
    temperature_c: Floats
    bled_h: Floats | None  # each cell's, in all. None where balancing is not logged
    lowest_cell: Floats  # of min/max cell voltages: its number in each block, or 0

    def since(self, time_s: float) -> "Rest":
        rows = self.time_s >= time_s
        own = (self.time_s, self.median_v, self.deviation_v, self.temperature_c)
        time, median_v, deviation_v, temperature_c = (each[rows] for each in own)
        return Rest(self.since_s, time, median_v, deviation_v, temperature_c, self.bled_h, self.lowest_cell[rows])

    @property
    def days(self) -> float:
        return float(np.ptp(self.time_s)) / DAY_S

    @property
    def is_long_enough(self) -> bool:
        return len(self.time_s) >= _LEAST_BLOCKS and self.days * DAY_S >= SHORTEST_S - SETTLING_S - HOUR_S

    @property
    def is_still(self) -> bool:
        return bool(np.ptp(self.median_v) <= _STILL_WITHIN_V)

    @cached_property
    def _relaxations(self) -> Floats:
        waited_s = self.time_s - self.since_s
        return np.column_stack([size_v * np.exp(-waited_s / constant_s) for constant_s, size_v in _RELAXATIONS])

    @cached_property
    def _warmer_c(self) -> Floats:
        at_the_probes = zeroed(self.temperature_c - median(self.temperature_c))
        return np.column_stack([at_the_probes, np.interp(self.time_s - _WARMING_S, self.time_s, at_the_probes)])

    @cached_property
    def _confounders(self) -> Floats:
        """Each shape that a healthy cell's deviation may have, at its usual size."""
        waited = np.log(self.time_s - self.since_s)
        common = np.polynomial.Polynomial.fit(waited, self.median_v, 3)
        relaxing = _OWN_SHARE * np.column_stack([common(waited), common.deriv()(waited)])
        return np.column_stack([relaxing, self._relaxations, _V_PER_C * self._warmer_c])

    def fall(self, spread: float = 1.0) -> Fall:
        """`spread` is how many times as far as a usual cell these cells may stray."""
        return _fall(self.time_s, self.deviation_v, spread * self._confounders)

    @cached_property
    def common_fall_v_per_day(self) -> float:
        """Of the median cell, beyond what relaxation and the temperature explain."""
        shapes = np.column_stack([10 * self._relaxations, _COMMON_V_PER_C * self._warmer_c])
        return max(float(_fall(self.time_s, self.median_v[:, None], shapes).v_per_day[0]), 0.0)


def _fall(time_s: Floats, values_v: Floats, confounders: Floats) -> Fall:
    """Generalised least squares, in which each confounder counts as a noise of its own shape."""
    values_v, days = filled(values_v), (time_s - time_s[0]) / DAY_S
    trends = np.column_stack([np.ones(len(days)), days, confounders])
    own_v = np.sqrt(((values_v - trends @ np.linalg.lstsq(trends, values_v)[0]) ** 2).sum(axis=0) / (len(days) - 4))
    noise_v = max(float(median(own_v)), _LEAST_NOISE_V)
    shapes = np.column_stack([np.full(len(days), 1.0), confounders - confounders.mean(axis=0)])
    weight = np.linalg.inv(noise_v**2 * np.eye(len(days)) + shapes @ shapes.T)
    # The first course is a steady fall, and each other one a jump after one block.
    courses = np.column_stack([-days, -np.tri(len(days), len(days) - 1, -1)])
    leverage, pull = ((weight @ courses) * courses).sum(axis=0), courses.T @ weight @ (values_v - values_v[0])
    explained = pull**2 / leverage[:, None]
    error = np.maximum(own_v / noise_v, 1) / np.sqrt(leverage[0])
    return Fall(pull[0] / leverage[0], error, explained[0] >= explained[1:].max(axis=0))


def against_the_others(fall: Fall) -> Fall:
    """Where healthy cells scatter more than the fit expects, their scatter is the error."""
    count = len(fall.v_per_day)
    scatter = float(robust_sigma(fall.v_per_day)) * (1 + 2 / np.sqrt(count)) if count > 4 else 0.0
    return Fall(fall.v_per_day - median(fall.v_per_day), np.maximum(fall.error_v_per_day, scatter), fall.is_steady)


def settling_s(duration_s: float) -> float:
    """How much of the start of a rest is left out."""
    return max(SETTLING_S, _SETTLING_SHARE * duration_s, duration_s - _LONGEST_S)


def long_rests(history: History) -> list[Rest]:
    """Oldest first."""
    groups: list[list] = [[]]
    for span, record in history:
        is_a_rest = span.kind == "rest" and has_blocks(record)
        if groups[-1] and not (is_a_rest and _goes_on(groups[-1][-1], span.start_s, record)):
            groups.append([])
        groups[-1] += [(span, record)] if is_a_rest else []
    lasting = (own for own in groups if own and own[-1][0].end_s - own[0][0].start_s >= SHORTEST_S)
    rests = ((_rest_of(own), all(has_current(record) for _, record in own)) for own in lasting)
    # Where no current is logged, only the voltage can tell a rest from use.
    return [rest for rest, is_measured in rests if rest.is_long_enough and (is_measured or rest.is_still)]


def _goes_on(last: tuple, start_s: float, record: dict) -> bool:
    if (
        start_s - last[0].end_s > _LONGEST_SILENCE_S
        or record["deviation_v"].shape[1] != last[1]["deviation_v"].shape[1]
    ):
        return False
    return bool(abs(Columns(*record["pack"][0]).median_v - Columns(*last[1]["pack"][-1]).median_v) <= _STEP_V)


def _rest_of(history: History) -> Rest:
    records, since_s = [record for _, record in history], history[0][0].start_s
    columns, deviation_v = Columns.of(records), np.concatenate([each["deviation_v"] for each in records]).astype(float)
    numbers = np.concatenate([each.get("numbers", np.zeros((len(each["pack"]), 2))) for each in records])[:, 0]
    median_v = columns.median_v
    if "gaps" in records[0]:
        median_v, deviation_v = median_v + deviation_v[:, 1], deviation_v[:, :1] - deviation_v[:, 1:]
    rows = np.flatnonzero(columns.time_s >= since_s + settling_s(columns.time_s[-1] - since_s))
    starts = starts_of(np.arange(len(rows)) * min(_MOST_BLOCKS, len(rows)) // max(len(rows), 1))
    each_block = (columns.time_s, median_v, deviation_v, columns.temperature_c)
    time_s, median_v, deviation_v, temperature_c = (block_means(each[rows], starts) for each in each_block)
    bled = [each["bled_h"] for span, each in history if "bled_h" in each]
    bled_h = np.sum(bled, axis=0) if bled else None
    return Rest(since_s, time_s, median_v, deviation_v, temperature_c, bled_h, numbers[rows][starts])


def slopes_v(voltage_v: Floats, spec: PackSpec) -> tuple[Floats, Floats, Floats]:
    """The OCV curve's slope at these voltages, per capacity: the likeliest, the least, and the most."""
    given = spec.rest_curve_v or spec.type_curve_v
    known = [(np.array(CURVE_SOC), np.array(each)) for each in KNOWN[spec.chemistry].curves_v]
    curves = [(np.linspace(0, 1, len(given)), np.array(given))] * bool(given) + known * (not spec.rest_curve_v)
    slopes = np.array(
        [
            np.interp(voltage_v + shift_v, (curve_v[1:] + curve_v[:-1]) / 2, np.diff(curve_v) / np.diff(soc))
            for soc, curve_v in curves
            for shift_v in (0, -_HYSTERESIS_V, _HYSTERESIS_V)
        ]
    ).clip(1e-3)
    return slopes[0], 0.9 * slopes.min(axis=0), 1.1 * slopes.max(axis=0)
