"""Samples averaged into blocks of a few minutes, and the blocks of all segments joined."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import DAY_S, Floats, Ints, Mask, block_means, highest, median, starts_of
from diagnostics.interface import History, Record
from diagnostics.kernels.filters import low_pass
from diagnostics.quality import GAP_S, resolution_of
from diagnostics.segments import Segment

BLOCK_S = 900.0
BLOCK_CHARGE = 0.025  # of capacity; a wider block would blur the bends of the voltage curve
LAGS_S = (60.0, 600.0)
_HYSTERESIS_CHARGE = 0.04
_LATELY_S = 10 * DAY_S


def measure_blocks(segment: Segment, capacity_ah: float, in_series: int) -> Record:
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
    columns = np.column_stack(
        [
            own.time_s,
            median_v,
            charge,
            c_rate[first:],
            *lags,
            own.soc_percent / 100,
            median(own.temperature_c),
            jitter_v,
        ]
    )
    deviation_v = segment.deviation_v[first:] / in_series
    if "bled_h" in record:
        # The bleed current drops a voltage in the sense wires, which a cell shares with its neighbours.
        # Where most cells bleed, the median itself is shifted.
        bleeding = np.pad(own.balancing[:, : log.cell_count] == 1, ((0, 0), (1, 1)))
        shifted = bleeding[:, :-2] | bleeding[:, 1:-1] | bleeding[:, 2:]
        shifted |= (shifted.mean(axis=1) > 0.5)[:, None]
        deviation_v = np.where(shifted, np.nan, deviation_v)
        record["bled_so_far_h"] = block_means(segment.bled_h[seen], starts).astype(np.float16)
    # How each cell answers a step of the load, for each volt that the median cell does
    stepped = np.abs(np.diff(c_rate[first:])) > 0.1
    answer_v = np.nan_to_num(np.diff(median_v)[stepped])
    return record | {
        "steps": np.append(answer_v @ np.nan_to_num(np.diff(deviation_v, axis=0)[stepped]), answer_v @ answer_v).astype(
            np.float32
        ),
        "pack": np.column_stack([block_means(columns[seen], starts), np.diff(starts, append=len(seen))]),
        "deviation_v": block_means(deviation_v[seen], starts).astype(np.float16),
    }


def _step_excess(history: History) -> Floats:
    """The most that it has lately stood at, so that a figure near a threshold does not come and go with each drive."""
    times_s, steps = zip(*((span.end_s, record["steps"]) for span, record in history if "pack" in record), strict=True)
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
        kept = [index for index, record in enumerate(records) if "pack" in record]
        time_s, median_v, charge, c_rate, fast, slow, soc, temperature_c, jitter_v, samples = np.concatenate(
            [records[index]["pack"] for index in kept]
        ).T.copy()
        segment = np.repeat(np.arange(len(kept)), [len(records[index]["pack"]) for index in kept])
        deviation_v = np.concatenate([records[index]["deviation_v"] for index in kept]).astype(float)
        at_start = np.concatenate(([0.0], np.cumsum([record["net"] for record in records])))[kept]
        moved = np.diff(at_start[segment] + charge, prepend=0)
        hysteresis = low_pass(np.cumsum(np.abs(moved)), np.sign(moved), _HYSTERESIS_CHARGE)
        bled_h = None
        if any("bled_h" in record for record in records):
            none = np.zeros(deviation_v.shape[1])
            before_h = np.cumsum([none, *(record.get("bled_h", none) for record in records)], axis=0)[kept]
            bled_h = before_h[segment] + np.concatenate(
                [records[index].get("bled_so_far_h", np.zeros(records[index]["deviation_v"].shape)) for index in kept]
            )
        has_current, step_v = np.array([records[index].get("log", (1, 0)) for index in kept], float).T
        return cls(
            has_current=bool(has_current[segment].mean() > 0.5),
            step_v=round(float(np.quantile(step_v[step_v > 0], 0.25)), 5) if step_v.any() else 0.0,
            time_s=time_s,
            median_v=median_v,
            charge=charge,
            c_rate=c_rate,
            fast_lag=fast,
            slow_lag=slow,
            soc=soc,
            warmth_c=np.nan_to_num(temperature_c - median(temperature_c)),
            jitter_v=np.nan_to_num(jitter_v),
            samples=samples,
            hysteresis=hysteresis,
            deviation_v=deviation_v,
            bled_h=bled_h,
            step_excess=_step_excess(history),
            segment=segment,
            day=np.unique(time_s // DAY_S, return_inverse=True)[1],
            step=np.diff(at_start, prepend=0),
            joined=np.array([records[index]["joined"] for index in kept]) & (np.diff(kept, prepend=-2) == 1),
        )

    def __len__(self) -> int:
        return len(self.time_s)

    def by_day(self, values: Floats) -> Floats:
        return np.add.reduceat(values, starts_of(self.day), axis=0)
