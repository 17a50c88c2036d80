"""The gap between the highest and the lowest cell, by the block.

Under load the gap is mostly resistance, and the two cells are seldom read at one instant. So within a block the quiet
samples count most. Charge is in rated capacities.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from diagnostics.arrays import Floats, Ints, Mask, hold, median
from diagnostics.features.blocks import Blocks, Columns, extract_blocks, has_blocks
from diagnostics.features.ocv_fit import OcvFit
from diagnostics.features.prior_ocv import ocv_for
from diagnostics.features.records import Feature, History, Record, Skip, require_capacity
from diagnostics.features.segments import Segment
from diagnostics.quality import Screened
from diagnostics.spec import PackSpec

NEEDS_EXTREMES = "is for logs with only the lowest and the highest cell"
_QUIET_C_RATE = 0.1
_QUIET_JUMP_V = 0.004


def _extract(segment: Segment, spec: PackSpec) -> Record:
    if not segment.is_extremes:
        raise Skip(NEEDS_EXTREMES)
    log, capacity_ah = segment.log, require_capacity(spec)
    pair_v, none = np.column_stack([log.v_min, log.v_max]), log.balancing[:, :0]
    mid_v = pair_v.mean(axis=1)
    in_series = spec.cells_per_voltage(float(median(mid_v)))
    as_cells = replace(log, voltage_v=pair_v, temperature_c=segment.heat_c, balancing=none)
    record = extract_blocks(Segment(segment.span, Screened(as_cells, {}, mid_v), segment.first), capacity_ah, in_series)
    if not has_blocks(record):
        return record
    rows = segment.first + np.flatnonzero(np.isfinite(mid_v[segment.first :]))
    sizes = Columns.of([record]).samples.astype(int)
    starts, c_rate = np.cumsum(sizes) - sizes, segment.current_a[rows] / capacity_ah
    jump_v = np.abs(np.nan_to_num(np.diff(hold(mid_v), prepend=np.nan, append=np.nan))) / in_series
    jump_v = np.maximum(jump_v[:-1], jump_v[1:])[rows]
    weight = 1 / (1 + (c_rate / _QUIET_C_RATE) ** 2 + (jump_v / _QUIET_JUMP_V) ** 2)

    def mean(values: Floats) -> Floats:
        known = np.isfinite(values) * weight
        total = np.add.reduceat(known, starts)
        return np.add.reduceat(known * np.nan_to_num(values), starts) / np.where(total > 0, total, np.nan)

    def commonest(numbers: Floats) -> list[int]:
        own, weights = (np.split(each, starts[1:]) for each in (np.nan_to_num(numbers[rows]).astype(int), weight))
        return [int(np.bincount(each, (each > 0) * heavy).argmax()) for each, heavy in zip(own, weights, strict=True)]

    mid_v, gap_v = mid_v[rows] / in_series, np.diff(pair_v[rows])[:, 0] / in_series
    figures = (gap_v, mid_v, np.maximum(c_rate, 0), np.minimum(c_rate, 0), jump_v, log.pack_v[rows] / mid_v / in_series)
    record["gaps"] = np.column_stack([np.add.reduceat(weight, starts), *map(mean, figures)]).astype(np.float32)
    record["numbers"] = np.array([commonest(log.v_min_cell), commonest(log.v_max_cell)], np.int16).T
    return record


# Its records are stored under the name of the first detector that read them.
GAP_BLOCKS = Feature("gap_drift", 1, _extract)


@dataclass(frozen=True)
class Gaps:
    """One row a block. Voltages and currents are those of its quiet samples."""

    blocks: Blocks
    curve: OcvFit
    quiet_samples: Floats
    gap_v: Floats
    mid_v: Floats
    charging: Floats  # in C
    discharging: Floats  # in C, negative
    jump_v: Floats  # between samples
    in_pack: Floats  # how many times `mid_v` the pack's voltage is
    lowest: Ints  # the cell's number; 0 where it is not logged
    highest: Ints
    cells: int | None  # in series, if that was given
    flat: bool

    @classmethod
    def of(cls, history: History, spec: PackSpec) -> "Gaps":
        blocks, records = Blocks.of(history), [record for _, record in history if has_blocks(record)]
        curve = ocv_for(blocks, spec)
        figures = np.concatenate([record["gaps"] for record in records]).astype(float).T
        numbers = np.concatenate([record["numbers"] for record in records]).astype(int).T
        return cls(blocks, curve, *figures, *numbers, spec.cells, spec.chemistry == "lfp")  # type: ignore[call-arg]

    @cached_property
    def slope_v(self) -> Floats:
        """The OCV curve's slope between the two cells, which may lie far apart on it."""
        curve = self.curve
        rising_v = np.maximum.accumulate(curve.rest_v) + 1e-6 * curve.grid
        rest_v, reach_v = curve.at(curve.surface)[0], np.clip(self.gap_v, 0.005, 0.3) / 2
        wide = np.interp(rest_v + reach_v, rising_v, curve.grid) - np.interp(rest_v - reach_v, rising_v, curve.grid)
        shown_v = np.minimum(rest_v + reach_v, rising_v[-1]) - np.maximum(rest_v - reach_v, rising_v[0])
        tangent_v = curve.at(curve.surface)[1]
        return tangent_v if self.flat else np.where(wide > 1e-3, shown_v / np.maximum(wide, 1e-3), tangent_v)

    @cached_property
    def above_mean_v(self) -> Floats:
        """How far the highest cell stands above the pack's mean, but for the error of the pack's own sensor."""
        cells = self.cells or np.rint(median(self.in_pack))
        return self.mid_v * (1 - self.in_pack / cells) + self.gap_v / 2

    @property
    def is_quiet(self) -> Mask:
        load = self.charging - self.discharging + np.abs(self.blocks.slow_lag)
        return load <= max(np.quantile(load, 0.25), 0.05)
