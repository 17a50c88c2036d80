"""Faint leaks in real use: each cell's charge against its neighbours', over days.

Needs series cells, the current, and a few days of any use. The pack's own log teaches how voltage
follows charge and load. Each cell's voltage then gives one charge level a day. A level that falls
is a leak; one that is low and steady is imbalance. The same fit sizes capacity and resistance.
The stages are the other files of this folder.
"""

from dataclasses import dataclass

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, median
from diagnostics.detectors.charge_drift.analysis import Analysis, analyse
from diagnostics.detectors.charge_drift.blocks import Blocks, measure_blocks
from diagnostics.detectors.charge_drift.leaks import SETTINGS as LEAK_SETTINGS
from diagnostics.detectors.charge_drift.leaks import Fall
from diagnostics.detectors.charge_drift.neighbours import falls_with_neighbours
from diagnostics.detectors.charge_drift.trends import Course
from diagnostics.detectors.charge_drift.wear import current_offset, look_alikes, pack_capacity
from diagnostics.interface import (
    Detector,
    History,
    Judgement,
    Leak,
    Record,
    Sign,
    Sized,
    Skip,
    require_charge_count,
    require_neighbours,
)
from diagnostics.results import Facts
from diagnostics.segments import Segment
from diagnostics.spec import PackSpec
from diagnostics.views import DriftView


@dataclass(frozen=True)
class Settings:
    nmc_scale_error: float = 0.015  # of a rate, from the slope of the learnt curve
    lfp_scale_error: float = 0.12
    below_the_pack: float = 0.002  # of capacity: balancing takes no cell further than this under the median
    below_a_balancing_pack: float = 0.005  # the same, with more caution, where the pack is known to balance
    top_error: float = 0.1  # of what a cell's capacity differs by: the doubt about where it stands at the top
    bled_error: float = 0.25  # of what the flags show: a BMS can go on balancing while its logger sleeps
    bled_lately_days: float = 14.0
    resistive: float = 0.15
    strongest_bleed_ohm: float = 20.0
    history_points: int = 8
    floor_days: float = 30.0
    useful_floor: float = 0.05  # of capacity a day: a pack that could hide more than this is not judged


SETTINGS = Settings()


def measure(segment: Segment, spec: PackSpec) -> Record | None:
    require_neighbours(segment, spec)
    capacity_ah = require_charge_count(segment, spec)
    return measure_blocks(segment, capacity_ah, spec.cells_per_voltage(float(median(segment.median_v))))


def judge(history: History, spec: PackSpec) -> Judgement:
    if not any("pack" in record for _, record in history):
        raise Skip("needs cell voltages that can be trusted")
    analysis = analyse(Blocks.of(history), spec)
    fits, noun = analysis.fits, spec.element
    signs, excused = look_alikes(analysis, spec) + current_offset(analysis, spec), {}
    for cell in analysis.suspects:
        if fall := analysis.fall(cell):
            if excuse := _excuse(analysis, cell, fall, spec):
                excused[cell + 1] = excuse
            else:
                signs.append(_leak_sign(analysis, cell, spec))
    for cell in sorted({wire.cell for wire in analysis.wires}):
        wires = [wire for wire in analysis.wires if wire.cell == cell]
        summary = (
            f"{noun.title()}s {cell + 1} and {cell + 2} read high and low by equal amounts, last on "
            f"{wording.date(wires[-1].until_s)}, as with a loose sense wire between them."
        )
        signs.append(
            Sign(
                "sensor",
                cell + 1,
                wires[0].from_s,
                wires[0].until_s,
                summary,
                sum(wire.lasted_s for wire in wires),
                cells=(cell + 1, cell + 2),
            )
        )

    new_floor_rate, floor_days = (
        analysis.test.floor(SETTINGS.floor_days),
        min(SETTINGS.floor_days, -analysis.test.days[0]),
    )
    bled_rate = median(analysis.bled[-1] - analysis.bled[0]) / -analysis.test.days[0]
    new_floor_rate += _blind_rate(analysis, spec) + SETTINGS.bled_error * float(bled_rate)
    floor_rate = max(new_floor_rate, analysis.test.floor())
    floor_ohm = _ohm(analysis, spec, floor_rate)
    floor = Leak(floor_ohm, (floor_ohm, floor_ohm), 100 * floor_rate) if floor_rate < SETTINGS.useful_floor else None
    steady = f"Its charge has kept level with the other {noun}s', to within {wording.figure(100 * floor_rate)}% a day."
    leaking = {sign.cell for sign in signs if sign.kind == "short"}
    against = {
        cell + 1: steady
        for cell in np.flatnonzero(np.isfinite(analysis.drift[-3:]).any(axis=0)).tolist()
        if floor and cell + 1 not in leaking
    }
    capacity = pack_capacity(analysis, spec)
    facts: Facts = {
        "balancing_logged": analysis.balancing_known,
        "smallest_visible_new_leak_percent_per_day": wording.significant(100 * new_floor_rate, 2),
    }
    if capacity and capacity["unit"] == "Ah":
        facts["capacity_ah"] = wording.significant(capacity["smooth"][-1])
    if not analysis.balancing_known:
        facts["caveat"] = "Balancing is not logged, and could hide a leak in a cell that stands high."
    sure = np.diag(fits.covariance[int(np.nanargmin(fits.misfit))]) < 0.02**2
    view: DriftView = {
        "time_s": fits.day_s[sure],
        "level_percent": 100 * (fits.level - median(fits.level)[:, None])[sure].T,
        "capacity": capacity,
    }
    return Judgement(
        signs, against=against | excused, floor=floor, floor_span_s=floor_days * DAY_S, facts=facts, view=view
    )


def _ohm(analysis: Analysis, spec: PackSpec, rate: float) -> float:
    """The short that drains this share of the rated capacity a day, at the voltage that the pack mostly sits at."""
    blocks = analysis.blocks
    lately = blocks.time_s >= blocks.time_s[-1] - 30 * DAY_S
    # Each block's voltage holds until the next block, through the night too.
    held_s = np.diff(blocks.time_s, append=blocks.time_s[-1] + 1)[lately]
    mean_v = np.average((blocks.median_v - analysis.curve.load_v)[lately], weights=held_s)
    return float(mean_v * 24 / (rate * (spec.capacity_ah or np.nan)))


def _excuse(analysis: Analysis, cell: int, fall: Fall, spec: PackSpec) -> str | None:
    drift, fits = analysis.drift, analysis.fits
    unequal = 1.6 if fall.loss < 0.05 else 3.0  # far along the curve, equal voltages are unequal charges
    for neighbour in {max(cell - 1, 0), min(cell + 1, drift.shape[1] - 1)} - {cell}:
        if fall.loss / unequal < drift[fall.end, neighbour] - drift[fall.start, neighbour] < unequal * fall.loss:
            return "Its neighbour has gained what it has lost, as with a fault in the sense wire between them."
    if falls_with_neighbours(fits.level, cell, fall.start, fall.end):
        return "Its neighbours have lost as much over the same days, as the cells of one monitor board do."
    days = analysis.test.days[fall.end] - analysis.test.days[fall.start]
    if analysis.balancing_known:
        bled = analysis.bled[fall.end] - analysis.bled[fall.start]
        # A cell that was bled more than most stood high, and may have lost as much again unlogged.
        doubt = SETTINGS.bled_error * median(bled) + max(bled[cell] - median(bled), 0)
        # One that was spared before seemed to gain then, so its line bends once it is bled with the rest.
        doubt += days * _spared_rate(analysis, cell, fall.start)
        if fall.loss < max(LEAK_SETTINGS.min_loss, LEAK_SETTINGS.min_rate * days) + doubt:
            return "What it has lost is within the doubt about how much balancing took."
        return None
    rate = fall.loss / days
    if rate < _blind_rate(analysis, spec):
        return "It has lost no more than this pack's balancing, which is not logged, can take from a cell."
    at_top = fits.level[fall.end] + fits.at_top
    above = at_top[cell] - fall.beyond_end - median(at_top)
    below = SETTINGS.below_a_balancing_pack if spec.bleed_ohm else SETTINGS.below_the_pack
    below += SETTINGS.top_error * abs(fits.capacity[cell] - 1)
    if above > -below and rate < _bleed_rate(analysis, spec, always=True):
        return (
            "It has lost charge, but still stands above the median at the top of a charge, so balancing explains that."
        )
    # A resistive cell stands high only while current flows, and is bled then.
    blocks = analysis.blocks
    charging = (blocks.c_rate > 0.05) & (blocks.day >= fall.start) & (blocks.day <= fall.end)
    late_v = blocks.deviation_v[charging, cell][-max(20, charging.sum() // 3) :]
    stands_high = fits.resistance[cell] > SETTINGS.resistive and np.mean(np.append(late_v, 0) > 0) > 0.1
    if stands_high and rate < 2 * _bleed_rate(analysis, spec):
        return "It has lost charge, but its resistance makes it stand high while charging, so balancing explains that."
    return None


def _blind_rate(analysis: Analysis, spec: PackSpec) -> float:
    """On LFP's flat curve a BMS bleeds cells by their resistance, not their charge, so any cell may lose this much."""
    unseen = spec.chemistry == "lfp" and spec.bleed_ohm and not analysis.balancing_known
    return _bleed_rate(analysis, spec) if unseen else 0.0


def _bleed_rate(analysis: Analysis, spec: PackSpec, *, always: bool = False) -> float:
    """The share of capacity a day that balancing could take: while the pack is awake and not driven, or all day."""
    blocks = analysis.blocks
    awake_s = np.minimum(np.diff(blocks.time_s), 900)[blocks.c_rate[1:] > -0.02].sum()
    share = 1.0 if always else awake_s / np.ptp(blocks.time_s)
    return share * _ohm(analysis, spec, 1.0) / (spec.bleed_ohm or SETTINGS.strongest_bleed_ohm)


def _hidden_rate(analysis: Analysis, cell: int, spec: PackSpec) -> float:
    """What balancing may hide of a leak, as it bleeds the other cells down after the leaking one."""
    if not analysis.balancing_known:
        return _bleed_rate(analysis, spec) if spec.bleed_ohm else 0.0
    return _spared_rate(analysis, cell, len(analysis.bled) - 1)


def _spared_rate(analysis: Analysis, cell: int, day: int) -> float:
    """What a cell may have seemed to gain up to that day, by being bled less than the rest while the logger slept."""
    days = analysis.test.days
    first = max(min(int(np.searchsorted(days, days[day] - SETTINGS.bled_lately_days)), day - 1), 0)
    bled = analysis.bled[day] - analysis.bled[first]
    return SETTINGS.bled_error * max(float(median(bled) - bled[cell]), 0.0) / max(days[day] - days[first], 1.0)


def _leak_sign(analysis: Analysis, cell: int, spec: PackSpec) -> Sign:
    fits, seen = analysis.fits, np.flatnonzero(np.isfinite(analysis.drift[:, cell]))
    scale_error = SETTINGS.lfp_scale_error if spec.chemistry == "lfp" else SETTINGS.nmc_scale_error
    hidden = _hidden_rate(analysis, cell, spec)

    def ohms(course: Course) -> tuple[float, float, float]:
        ohm, least, most = (
            _ohm(analysis, spec, rate) for rate in (course.rate, course.rate_range[1] + hidden, course.rate_range[0])
        )
        return ohm, least, most

    low, high = 1, len(seen) - 1  # bisect for the day on which the fall was first beyond doubt
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if analysis.fall(cell, int(seen[middle])) else (middle, high)
    replayed = seen[np.unique(np.linspace(len(seen) - 1, high, SETTINGS.history_points).round().astype(int))]
    courses = [analysis.course(cell, int(day), scale_error) for day in replayed]
    course, now_s = courses[-1], fits.day_s[-1]
    ohm, *ohm_range = ohms(course)
    since_s = now_s + course.onset_day * DAY_S
    ended_s = None if course.ended_day is None else now_s + course.ended_day * DAY_S
    critical_in_s = None
    if course.growth_per_day and ended_s is None and ohm > (critical_ohm := spec.thresholds.short_critical_ohm):
        waits = (
            max(np.log(edge / critical_ohm), 0) / growth * DAY_S
            for edge, growth in zip(ohm_range, course.growth_per_day[::-1], strict=True)
        )
        critical_in_s = (float(next(waits)), float(next(waits)))
    leak = Leak(
        ohm,
        (ohm_range[0], ohm_range[1]),
        100 * course.rate,
        (100 * course.rate_range[0], 100 * (course.rate_range[1] + hidden)),
        growing=course.growth_per_day is not None and ended_s is None,
        critical_in_s=critical_in_s,
        history=tuple(Sized(fits.day_s[day], *ohms(each)) for day, each in zip(replayed, courses, strict=True)),
    )
    began = "the record's start on " * bool(since_s <= fits.day_s[seen[0]] + DAY_S / 2) + wording.date(since_s)
    name, rate, like = (
        f"{spec.element.title()} {cell + 1}",
        wording.leak_rate(100 * course.rate),
        f"as a {wording.figure(ohm)} ohm short would",
    )
    if ended_s is not None:
        summary = (
            f"{name} lost {rate} from {began} to {wording.date(ended_s)}, {like}. The leak has stopped, but such "
            "shorts can return."
        )
    elif leak.growing:
        summary = f"{name} has been leaking since {began}, and is getting worse: it now loses {rate}, {like}."
        if critical_in_s:
            summary += (
                f" At this rate it turns critical in {critical_in_s[0] / DAY_S:.0f} to "
                f"{critical_in_s[1] / DAY_S:.0f} days."
            )
    else:
        summary = f"{name} has lost {rate} against the other {spec.element}s since {began}, {like}."
    if hidden and not analysis.balancing_known:
        summary += " This pack's balancing is not logged and may hide part of the leak."
    detected_s = float(analysis.blocks.time_s[analysis.blocks.day == seen[high]][-1])
    return Sign(
        "short",
        cell + 1,
        since_s,
        detected_s,
        summary,
        leak=leak,
        measured_s=ended_s or fits.day_s[seen[-1]],
        ended_s=ended_s,
    )


DETECTOR = Detector("charge_drift", "Charge drift", 1, measure, judge, "needs days of use")
