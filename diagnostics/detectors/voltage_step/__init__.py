"""A short as it opens: one cell's voltage steps down against the others', under any load.

Needs three or more voltages, sampled every 30 s or faster. The short's current flows through the
cell's own resistance, so the step, over that resistance, is the short's current. A balancing
resistor does the same, and is excused where it is logged or fits.
"""

from dataclasses import dataclass

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, Floats, highest, median
from diagnostics.detectors.voltage_step.search import Step, find_steps
from diagnostics.interface import Detector, History, Judgement, Leak, Record, Sign, Skip, require_neighbours
from diagnostics.segments import Segment
from diagnostics.signals.fast_blocks import FastBlocks
from diagnostics.spec import PackSpec


@dataclass(frozen=True)
class Settings:
    block_s: float = 0.2
    slowest_s: float = 32.0
    most_at_once: int = 2  # more cells that step together share a monitor board, not a short
    ohm_factor: float = 1.5  # the cell's resistance depends on charge, heat and how long the step is watched
    slow_ohm_factor: float = 2.2  # a step that is watched for minutes includes some draining
    bleed_factor: float = 2.5
    ohm_ah: tuple[float, float] = (0.015, 0.3)  # resistance times capacity, from power cells to small, cold ones
    usual_bleed_ohm: tuple[float, float] = (10.0, 300.0)
    drawn_blocks: int = 100  # on each side of a step


SETTINGS = Settings()
AT_S, SEEN_S, CELL, SIZE_V, ERROR_V, CELL_V, RANK, EXCUSE = range(8)
_EXCUSES = (
    None,
    "Its voltage stepped as a balancing resistor was logged switching.",
    "Its voltage stepped, but its neighbour's stepped the other way, as with a loose sense wire.",
    "Its voltage stepped together with several other cells', as when their monitor board does.",
)


def measure(segment: Segment, spec: PackSpec) -> Record | None:
    require_neighbours(segment, spec)
    if len(segment.log) < 2:
        return None
    if segment.interval_s > SETTINGS.slowest_s:
        raise Skip(f"needs a sample every 30 s or faster; this log has one in {wording.duration(segment.interval_s)}")
    blocks = FastBlocks.of(segment, spec, SETTINGS.block_s)
    if len(blocks) < 16:
        return None
    steps = find_steps(blocks, _rounding_v(segment))
    # A step belongs to the segment in which it became clear, though it may have begun in the one before.
    steps = [step for step in steps if step.confirmed >= blocks.first]
    record = {
        "steps": np.array([_row(step, blocks) for step in steps]).reshape(-1, 8),
        "load_steps": _load_steps(segment),
    }
    if falls := [step for step in steps if step.size_v < 0]:
        onset = min(falls, key=lambda step: step.size_v).onset
        rows = slice(max(onset - SETTINGS.drawn_blocks, 0), onset + SETTINGS.drawn_blocks)
        record |= {"time_s": blocks.time_s[rows], "deviation_v": blocks.deviation_v[rows].astype(np.float16)}
    return record


def _rounding_v(segment: Segment) -> float:
    """With less noise than a converter's step, a reading that flips by one step would look certain."""
    moves_v = np.abs(np.diff(segment.log.voltage_v[:2000, :8], axis=0))
    resolution_v = float(moves_v[moves_v > 0].min(initial=0.01))
    if segment.interval_s < SETTINGS.block_s / 4 and (moves_v > 0).mean() > 0.4:
        return 0.1 * resolution_v  # noise dithers the rounding away
    return (0.4 if (moves_v > 0).mean() > 0.6 else 0.7) * resolution_v


def _load_steps(segment: Segment) -> Floats:
    """Sums from which the median cell's resistance follows."""
    apart = max(1, round(1 / segment.interval_s))
    step_a, step_v = (values[apart:] - values[:-apart] for values in (segment.current_a, segment.median_v))
    usable = (
        np.isfinite(step_v)
        & (np.abs(step_v) > 0.003)
        & (step_a * step_v > 0)
        & (np.abs(step_a) > 0.02 * highest(np.abs(segment.current_a)))
    )
    usable &= segment.log.time_s[apart:] - segment.log.time_s[:-apart] < 3 * apart * segment.interval_s
    return np.array([np.abs(step_v[usable]).sum(), np.abs(step_a[usable]).sum()]) / apart


def _row(step: Step, blocks: FastBlocks) -> list[float]:
    before = slice(max(step.onset - 10, 0), step.onset)
    standing_v = median(blocks.deviation_v[before], axis=0)
    beside = slice(max(step.cell - 1, 0), step.cell + 2)
    flags = np.nan_to_num(blocks.balancing[max(step.onset - 3, 0) : step.onset + 3, beside])
    share = step.others_v / step.size_v
    together = int((share > 0.6).sum())
    excuses = [
        np.ptp(flags, axis=0).any(),
        ((share[beside] < -0.7) & (share[beside] > -1.4)).any(),
        together > SETTINGS.most_at_once,
    ]
    return [
        blocks.time_s[step.onset],
        blocks.time_s[step.confirmed],
        step.cell + 1,
        step.size_v,
        step.error_v,
        float(median(blocks.pack_v[before]) + standing_v[step.cell]),
        float(np.mean(standing_v <= standing_v[step.cell])),
        1 + int(np.argmax(excuses)) if any(excuses) else 0,
    ]


def _ohms(row: Floats, own_ohm: float, spec: PackSpec) -> float:
    """The resistor that steps the voltage so far, if one voltage's cells have `own_ohm` together."""
    in_series = spec.cells_per_voltage(row[CELL_V])
    return float(own_ohm / in_series * max(row[CELL_V] / in_series / abs(row[SIZE_V]) - 1, 0.01))


def _possible_ohms(row: Floats, own_ohm: float, spec: PackSpec) -> tuple[float, float]:
    """From the measured resistance if there is one, else from what cells of this size can have."""
    if np.isfinite(own_ohm):
        slow = row[SEEN_S] - row[AT_S] > 30
        factor = (SETTINGS.slow_ohm_factor if slow else SETTINGS.ohm_factor) * (1 + row[ERROR_V] / abs(row[SIZE_V]))
        return _ohms(row, own_ohm, spec) / factor, _ohms(row, own_ohm, spec) * factor
    if not spec.capacity_ah:
        return 0.0, np.inf
    low, high = (
        _ohms(row, ohm_ah / spec.capacity_ah * spec.cells_per_voltage(row[CELL_V]), spec) for ohm_ah in SETTINGS.ohm_ah
    )
    return low, high


def _excuse(row: Floats, own_ohm: float, spec: PackSpec) -> str | None:
    if row[EXCUSE]:
        return _EXCUSES[int(row[EXCUSE])]
    low, high = _possible_ohms(row, own_ohm, spec)
    slack = SETTINGS.bleed_factor / SETTINGS.ohm_factor if np.isfinite(own_ohm) else 1.0
    if spec.bleed_ohm and row[RANK] >= 0.7 and low / slack <= spec.bleed_ohm <= high * slack:
        return "Its voltage stepped by what the balancing resistor would do, while it was among the highest cells."
    return None


def judge(history: History, spec: PackSpec) -> Judgement:
    rows = np.concatenate([record["steps"] for _, record in history])
    signs, against, view = [], {}, {}
    for cell in np.unique(rows[rows[:, SIZE_V] < 0, CELL]).astype(int).tolist():
        own = rows[rows[:, CELL] == cell]
        own = own[np.append(True, np.diff(own[:, AT_S]) != 0)]
        shorts: list[tuple[Floats, float, float | None]] = []
        for index in np.flatnonzero(own[:, SIZE_V] < 0):
            row, near = (
                own[index],
                [record["load_steps"] for span, record in history if abs(span.end_s - own[index, AT_S]) < 2 * DAY_S],
            )
            volts, amperes = np.sum(near, axis=0) if near else (0.0, 0.0)
            own_ohm = volts / amperes if volts > 0.02 else np.nan
            undoes_a_rise = (
                index > 0
                and not shorts
                and 0.6 < -own[index - 1, SIZE_V] / row[SIZE_V] < 1.6
                and row[AT_S] - own[index - 1, AT_S] < DAY_S
            )
            if excuse := _excuse(row, own_ohm, spec) or (
                undoes_a_rise and "Its voltage only stepped back from an earlier step up."
            ):
                against[cell] = excuse
                continue
            closings = own[index + 1 :][np.abs(own[index + 1 :, SIZE_V] / row[SIZE_V] + 1.25) < 0.75]
            shorts.append((row, own_ohm, closings[0, AT_S] if len(closings) else None))
        if shorts:
            against.pop(cell, None)
            signs.append(_sign(cell, shorts, spec))
    for _, record in history:
        if "time_s" in record and any(record["time_s"][0] <= sign.measured_s <= record["time_s"][-1] for sign in signs):
            deviation_v = record["deviation_v"].astype(float)
            shift_v = deviation_v - median(deviation_v[:10], axis=0)
            view = {"time_s": record["time_s"], "shift_mv": 1000 * (shift_v - median(shift_v)[:, None]).T}
    return Judgement(signs, against=against, view=view)


def _sign(cell: int, shorts: list[tuple[Floats, float, float | None]], spec: PackSpec) -> Sign:
    row, own_ohm, closed_s = min(shorts, key=lambda short: (short[2] is not None, short[0][SIZE_V]))
    low, high = _possible_ohms(row, own_ohm, spec)
    summary = (
        f"{spec.element.title()} {cell} dropped by {wording.figure(-1000 * row[SIZE_V])} mV against the others at "
        f"{wording.clock(row[AT_S])}"
    )
    leak, severity = None, None
    if np.isfinite(own_ohm):
        ohm = _ohms(row, own_ohm, spec)
        leak = Leak.of(
            ohm,
            (low, high),
            row[CELL_V] / spec.cells_per_voltage(row[CELL_V]),
            spec,
            history=((row[SEEN_S], ohm, low, high),),
        )
        summary += f", as when a {wording.figure(ohm)} ohm short opens."
    else:
        # The size is not measured, so the severity goes by the middle of what it could be.
        severity = (
            "critical" if np.sqrt(low * high if low else np.inf) <= spec.thresholds.short_critical_ohm else "warning"
        )
        summary += ", as when a short opens. The load has been too steady to measure its resistance."
    if closed_s is not None:
        summary += f" It closed again after {wording.duration(closed_s - row[AT_S])}, but such shorts return."
    if len(shorts) > 1:
        summary += f" This has happened {len(shorts)} times."
    bleed_low, bleed_high = (spec.bleed_ohm, spec.bleed_ohm) if spec.bleed_ohm else SETTINGS.usual_bleed_ohm
    if low <= bleed_high and high >= bleed_low:
        summary += " A balancing resistor that is not logged could look the same."
    first = shorts[0][0]
    return Sign(
        "short",
        cell,
        first[AT_S],
        first[SEEN_S],
        summary,
        leak=leak,
        severity=severity,
        measured_s=row[SEEN_S],
        ended_s=closed_s,
    )


DETECTOR = Detector("voltage_step", "Voltage step", 1, measure, judge, "needs a few minutes of samples")
