"""A pack's blocks with their OCV fit, which all methods for weeks of use start from. It is made once for them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diagnostics.arrays import DAY_S, Floats, Ints
from diagnostics.features.blocks import MIN_DAYS, Blocks, has_blocks, has_current, highest_deviation_v
from diagnostics.features.held_ocv import held_ocv
from diagnostics.features.neighbours import LooseWire, frozen, loose_wires
from diagnostics.features.ocv_fit import TABLE_STEP, OcvFit
from diagnostics.features.records import History, SharedHistory, Skip
from diagnostics.features.segments import Span
from diagnostics.kernels.placement import places_on
from diagnostics.spec import PackSpec

_FULL_WEIGHT_SAMPLES = 5  # more samples in a block no longer make it surer, as they share their errors


@dataclass(frozen=True)
class PackFit:
    """Charge is in rated capacities, and arrays by cell have one row a block."""

    blocks: Blocks
    ocv: OcvFit
    deviation_v: Floats  # without the readings of loose wires and frozen sensors
    wires: list[LooseWire]
    spec: PackSpec
    history: History = ()  # the records that the blocks are from

    @classmethod
    def of(cls, blocks: Blocks, spec: PackSpec, history: History = ()) -> "PackFit":
        blocks.require_days()
        loose, wires = loose_wires(blocks)
        deviation_v = np.where(loose | frozen(blocks), np.nan, blocks.deviation_v)
        return cls(blocks, held_ocv(blocks, history, spec), deviation_v, wires, spec, history)

    @cached_property
    def spans(self) -> list[Span]:
        """One for each number in `blocks.segment`."""
        return [span for span, record in self.history if has_blocks(record)]

    @cached_property
    def slope_v(self) -> Floats:
        """The OCV curve's slope at each block, in volts for a whole capacity."""
        return self.ocv.at(self.ocv.surface)[1]

    @cached_property
    def weight(self) -> Floats:
        """How far each block can be trusted, from 0 to 1. That is less for few samples or a restless load."""
        samples = np.minimum(self.blocks.samples, _FULL_WEIGHT_SAMPLES) / _FULL_WEIGHT_SAMPLES
        return samples / (1 + (self.blocks.jitter_v / 0.005) ** 2 / self.blocks.samples)

    @cached_property
    def bled(self) -> Floats | float:
        """The charge that logged balancing has taken from each cell by each block, over the median cell's."""
        hours, spec = self.blocks.bled_h, self.spec
        if hours is None or not spec.bleed_ohm or not spec.capacity_ah:
            return 0.0
        per_hour = float(np.quantile(self.blocks.median_v, 0.9)) / spec.bleed_ohm / spec.capacity_ah
        return per_hour * (hours - np.median(hours, axis=1, keepdims=True))

    @cached_property
    def spared_v(self) -> Floats:
        """For the blocks of the last day: the most that a cell's deviation can be, where balancing hides it."""
        from_s = self.blocks.time_s[-1] - DAY_S
        records = [record for span, record in self.history if has_blocks(record) and span.end_s > from_s]
        if not any("spared" in record for record in records):
            return self.deviation_v[:0]
        highest_v = np.concatenate([highest_deviation_v(record) for record in records])
        return np.where(np.isnan(self.blocks.deviation_v[-len(highest_v) :]), highest_v, np.nan)

    def charge_deviation(self, deviation_v: Floats, rows: slice | Ints) -> Floats:
        """How far along the OCV curve these blocks' voltages lie from the median's. Past its ends it is straight."""
        ocv = self.ocv
        grid = np.concatenate([[ocv.grid[0] - 1], ocv.grid, [ocv.grid[-1] + 1]])
        curve_v = np.cumsum(np.concatenate([[0, ocv.slope_v[0]], TABLE_STEP * ocv.slope_v[1:], ocv.slope_v[-1:]]))
        surface = ocv.surface[rows]
        own_v = np.interp(surface, grid, curve_v)[:, None] + deviation_v
        return places_on(curve_v, grid, own_v, np.searchsorted(grid, surface)) - surface[:, None]

    def place_on_curve(self, parts: int) -> Ints:
        """In which of so many equal parts of the capacity each block lies."""
        return np.clip((self.ocv.charge * parts).astype(int), 0, parts - 1)

    def require_own_curve(self) -> None:
        if self.ocv.error:
            raise Skip("needs the current, and charges or drives that are logged from sample to sample")


def pack_fit(history: History, spec: PackSpec) -> PackFit:
    """The fit of these `CELL_BLOCKS` records."""
    made = history.derived if isinstance(history, SharedHistory) else {}
    if PackFit not in made:
        if not any(has_blocks(record) for _, record in history):
            raise Skip("needs cell voltages that can be trusted")
        kept = _best_logged(history)
        made[PackFit] = PackFit.of(Blocks.of(kept), spec, kept)
    return made[PackFit]


def _best_logged(history: History) -> History:
    """Records with the current and without it place a resistive cell differently, so only one kind is used.

    That is the kind that has lately been logged, once it spans enough days.
    """
    is_with = _current_was_measured(history)
    with_current = [each for each, own in zip(history, is_with, strict=True) if own]
    without = [each for each, own in zip(history, is_with, strict=True) if not own]
    is_lately_with = np.mean(is_with[-20:]) >= 0.5

    def days(records: History) -> int:
        return len({span.end_s // DAY_S for span, record in records if has_blocks(record)})

    lately, earlier = (with_current, without) if is_lately_with else (without, with_current)
    return lately if not earlier or days(lately) >= min(MIN_DAYS, days(earlier) + 1) else earlier


def _current_was_measured(history: History) -> list[bool]:
    """A dead sensor reads as a rest, and not every drive gives that away. So it is dead until it shows a current."""
    measured = [True]
    for span, record in history:
        measured.append(has_current(record) and (measured[-1] or span.kind != "rest"))
    return measured[1:]
