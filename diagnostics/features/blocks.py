"""Samples averaged into blocks of a few minutes, and the blocks of all segments joined."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from diagnostics.arrays import DAY_S, Floats, Ints, Mask, block_means, highest, median, starts_of, zeroed
from diagnostics.features.records import Feature, History, Record, Skip, require_capacity, require_neighbours
from diagnostics.features.segments import Segment
from diagnostics.kernels.filters import low_pass
from diagnostics.quality import GAP_S
from diagnostics.quality.frozen import resolution_of
from diagnostics.spec import PackSpec

MIN_DAYS = 4  # of use, to see a trend
BLOCK_S = 900.0
BLOCK_CHARGE = 0.025  # of capacity; a wider block would blur the bends of the OCV curve
LAGS_S = (60.0, 600.0)
_HYSTERESIS_CHARGE = 0.04
_LATELY_S = 10 * DAY_S


class Columns(NamedTuple):
    """The stored blocks of some segments, with one value a block. The order is part of the stored format."""

    time_s: Floats
    median_v: Floats
    charge: Floats
    c_rate: Floats
    fast_lag: Floats
    slow_lag: Floats
    soc: Floats
    temperature_c: Floats
    jitter_v: Floats
    samples: Floats

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Columns":
        return cls(*np.concatenate([record["pack"] for record in records]).T.copy())


def has_blocks(record: Record) -> bool:
    return "pack" in record


def has_current(record: Record) -> bool:
    return bool(record.get("log", [True])[0])


def _extract_cell_blocks(segment: Segment, spec: PackSpec) -> Record:
    require_neighbours(segment, spec, now_and_then=True)
    record = extract_blocks(segment, require_capacity(spec), spec.cells_per_voltage(float(median(segment.median_v))))
    if ("cells", "mixed") in segment.screened.left_out:
        record["mixed"] = np.array(True)
    if has_blocks(record):  # `quality.renumbering` knows the cells again by this pattern
        own = Columns.of([record])
        pattern = np.column_stack([own.median_v, own.c_rate, record["deviation_v"]])
        record["pattern"] = block_means(pattern, np.array([0]))[0].astype(np.float16)
    return record


# Its records are stored under the name of the first detector that read them.
CELL_BLOCKS = Feature("charge_drift", 4, _extract_cell_blocks)


def extract_blocks(segment: Segment, capacity_ah: float, in_series: int) -> Record:
    log, first = segment.log, segment.first
    woke = int(np.flatnonzero(np.diff(log.time_s, prepend=-np.inf) > GAP_S)[-1])
    c_rate, before = segment.current_a / capacity_ah, max(first - 1, woke)
    lags = [low_pass(log.time_s[woke:], c_rate[woke:], lag_s)[first - woke :] for lag_s in LAGS_S]
    charge = (segment.charge_ah[first:] - segment.charge_ah[before]) / capacity_ah
    if segment.span.kind == "rest":
        charge = np.zeros_like(charge)  # hours of a current sensor's offset would stretch the curve
    own, median_v = segment.own, segment.median_v[first:] / in_series
    travelled = np.maximum.accumulate(charge) - np.minimum.accumulate(charge)
    place = (own.time_s - own.time_s[0]) / BLOCK_S + travelled / BLOCK_CHARGE
    seen = np.flatnonzero(np.isfinite(median_v))
    record = {"net": charge[-1], "joined": np.array(woke < first)}
    if np.isfinite(own.balancing).any():
        record["bled_h"] = segment.bled_h[-1].astype(np.float32)
    if not len(seen):
        return record
    record["log"] = np.array([segment.has_current, resolution_of(own.voltage_v[seen]) / in_series], np.float32)
    starts = starts_of(place[seen].astype(int))
    jitter_v = np.abs(np.diff(median_v, prepend=median_v[0]))
    soc, temperature_c = own.soc_percent / 100, median(own.temperature_c)
    columns = np.column_stack([own.time_s, median_v, charge, c_rate[first:], *lags, soc, temperature_c, jitter_v])
    deviation_v = segment.deviation_v[first:] / in_series
    if "bled_h" in record:
        bleeding = own.balancing[:, : log.cell_count] == 1
        record |= _of_spared_cells(bleeding[seen], deviation_v[seen], starts)
        deviation_v = np.where(_is_shifted(bleeding), np.nan, deviation_v)
        record["bled_so_far_h"] = block_means(segment.bled_h[seen], starts).astype(np.float16)
    # How each cell answers a step of the load, for each volt that the median cell does
    stepped = np.abs(np.diff(c_rate[first:])) > 0.1
    answer_v = zeroed(np.diff(median_v)[stepped])
    return record | {
        "steps": np.append(answer_v @ zeroed(np.diff(deviation_v, axis=0)[stepped]), answer_v @ answer_v).astype(
            np.float32
        ),
        "pack": np.column_stack([block_means(columns[seen], starts), np.diff(starts, append=len(seen))]),
        "deviation_v": block_means(deviation_v[seen], starts).astype(np.float16),
    }


def _is_shifted(bleeding: Mask) -> Mask:
    """The bleed current drops a voltage in the sense wires, which a cell shares with its neighbours.

    Where that reaches most cells, the median itself is shifted.
    """
    beside = np.pad(bleeding, ((0, 0), (1, 1)))
    shifted = beside[:, :-2] | bleeding | beside[:, 2:]
    return shifted | (shifted.mean(axis=1) > 0.5)[:, None]


def _of_spared_cells(bleeding: Mask, deviation_v: Floats, starts: Ints) -> Record:
    """The readings of the cells that are spared while most are bled, as happens around a hard short.

    The others' bleeding can only make such a cell read high, so it stands at least as low as it reads.
    """
    mostly, spared = bleeding.mean(axis=1) > 0.5, np.flatnonzero(~bleeding.any(axis=0))
    if not (mostly.any() and len(spared)):
        return {}
    spared_v = block_means(np.where(mostly[:, None], deviation_v[:, spared], np.nan), starts)
    return {"spared": spared.astype(np.int16), "spared_v": spared_v.astype(np.float16)}


def highest_deviation_v(record: Record) -> Floats:
    """The blocks' deviations. Where balancing has left a spared cell none, this has the most that it can be."""
    deviation_v = record["deviation_v"].astype(float)
    if "spared" in record:
        trusted_v = deviation_v[:, record["spared"]]
        deviation_v[:, record["spared"]] = np.where(np.isnan(trusted_v), record["spared_v"], trusted_v)
    return deviation_v


def _step_excess(history: History) -> Floats:
    """The most that it has lately stood at, so that a figure near a threshold does not come and go with each drive."""
    times_s, steps = zip(
        *((span.end_s, record["steps"]) for span, record in history if has_blocks(record)), strict=True
    )
    age = (times_s[-1] - np.array(times_s)) / _LATELY_S
    sums = np.cumsum(np.array(steps) * np.exp(-age)[:, None], axis=0)[age <= 2]  # older steps fade, but never run out
    return highest(
        sums[:, :-1] / np.where(sums[:, -1:] * np.exp(age[age <= 2, None]) > 100 * 0.01**2, sums[:, -1:], np.nan),
        axis=0,
    )


@dataclass(frozen=True)
class Blocks:
    """Charge is in rated capacities, current in C, and voltage that of one cell."""

    time_s: Floats
    median_v: Floats
    charge: Floats  # since the start of its segment
    c_rate: Floats
    fast_lag: Floats
    slow_lag: Floats
    soc: Floats  # the BMS's
    warmth_c: Floats  # against the usual temperature
    jitter_v: Floats  # how far the voltage moves between samples
    samples: Floats
    hysteresis: Floats
    deviation_v: Floats  # blocks x cells
    bled_h: Floats | None  # blocks x cells, since the first block; None where balancing is not logged
    step_excess: Floats  # for each cell: the share by which it answers load steps more than the median cell, lately
    segment: Ints
    day: Ints  # counts the days that have data
    step: Floats  # for each segment: the charge from the start of the one before to its own
    joined: Mask  # for each segment: whether the logger stayed awake before it
    has_current: bool = True
    step_v: float = 0.0  # in which the voltages are logged

    @classmethod
    def of(cls, history: History) -> "Blocks":
        records = [record for _, record in history]
        kept = [index for index, record in enumerate(records) if has_blocks(record)]
        columns = Columns.of(records[index] for index in kept)
        segment = np.repeat(np.arange(len(kept)), [len(records[index]["pack"]) for index in kept])
        deviation_v = np.concatenate([records[index]["deviation_v"] for index in kept]).astype(float)
        at_start = np.concatenate(([0.0], np.cumsum([record["net"] for record in records])))[kept]
        moved = np.diff(at_start[segment] + columns.charge, prepend=0)
        hysteresis = low_pass(np.cumsum(np.abs(moved)), np.sign(moved), _HYSTERESIS_CHARGE)
        with_current, step_v = np.array([records[index].get("log", (1, 0)) for index in kept], float).T
        return cls(
            has_current=bool(with_current[segment].mean() > 0.5),
            step_v=round(float(np.quantile(step_v[step_v > 0], 0.25)), 5) if step_v.any() else 0.0,
            **{name: own for name, own in columns._asdict().items() if name not in ("temperature_c", "jitter_v")},
            warmth_c=zeroed(columns.temperature_c - median(columns.temperature_c)),
            jitter_v=zeroed(columns.jitter_v),
            hysteresis=hysteresis,
            deviation_v=deviation_v,
            bled_h=_bled_h(records, kept, segment),
            step_excess=_step_excess(history),
            segment=segment,
            day=np.unique(columns.time_s // DAY_S, return_inverse=True)[1],
            step=np.diff(at_start, prepend=0),
            joined=np.array([records[index]["joined"] for index in kept]) & (np.diff(kept, prepend=-2) == 1),
        )

    def require_days(self) -> int:
        if (days := int(self.day[-1]) + 1) < MIN_DAYS:
            raise Skip(f"needs {MIN_DAYS} days of use, has {days}")
        return days

    def __len__(self) -> int:
        return len(self.time_s)

    @cached_property
    def _first_of_each_day(self) -> Ints:
        return starts_of(self.day)

    def by_day(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._first_of_each_day, axis=0)


def of_the_whole_pack(record: Record) -> Record:
    """The blocks of the pack as a whole. These can be joined whether or not each segment lists its cells."""
    kept = {name: record[name] for name in ("pack", "net", "joined", "log") if name in record}
    return kept | {"deviation_v": np.empty((len(record.get("pack", ())), 0)), "steps": np.zeros(1)}


def _bled_h(records: list[Record], kept: list[int], segment: Ints) -> Floats | None:
    """The hours for which each cell has been bled, up to each block. None if the log has no balancing flags."""
    if not any("bled_h" in record for record in records):
        return None
    none = np.zeros(records[kept[0]]["deviation_v"].shape[1])
    before_h = np.cumsum([none, *(record.get("bled_h", none) for record in records)], axis=0)[kept]
    within_h = [records[index].get("bled_so_far_h", np.zeros(records[index]["deviation_v"].shape)) for index in kept]
    return before_h[segment] + np.concatenate(within_h)
