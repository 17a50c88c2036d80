"""Falls that a leak has won, dated, sized and put into words."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from diagnostics import _forecast, wording
from diagnostics._chemistries import KNOWN
from diagnostics._episodes import OVER_AFTER_S, merged
from diagnostics.arrays import DAY_S, median
from diagnostics.detectors.charge_drift._rates import critical_ohm
from diagnostics.detectors.charge_drift._trips import Trip
from diagnostics.detectors.charge_drift.analysis import Analysis
from diagnostics.detectors.charge_drift.explanations._balancing import masked_rate
from diagnostics.detectors.charge_drift.explanations._contest import Contest, leak_on
from diagnostics.detectors.charge_drift.explanations._interface import Case, Pack
from diagnostics.detectors.charge_drift.neighbours import MIN_GROUP, Group
from diagnostics.detectors.charge_drift.trends import Course
from diagnostics.interface import Leak, Sign, Sized
from diagnostics.spec import PackSpec

HISTORY_POINTS = 8


def _scale_error(pack: Pack) -> float:
    coarse = max(pack.analysis.blocks.step_v - 0.002, 0) / 0.2  # rounding blurs the curve that is learnt
    return float(np.linalg.norm([KNOWN[pack.spec.chemistry].slope_error, pack.analysis.curve.error, coarse]))


def sized(at_one_ohm: float, spec: PackSpec, courses: dict[float, Course], masked: float) -> Leak:
    """From its course as it looked at each time, oldest first."""
    history = tuple(
        Sized(at_s, *(at_one_ohm / rate for rate in (each.rate, each.rate_range[1] + masked, each.rate_range[0])))
        for at_s, each in courses.items()
    )
    course, now, critical_in_s = [*courses.values()][-1], history[-1], None
    growth = course.growth_per_day if course.ended_day is None else None
    if growth and now.ohm > (critical := critical_ohm(at_one_ohm, spec)):
        soonest, latest = (max(np.log(ohm / critical), 0) * DAY_S for ohm in (now.low_ohm, now.high_ohm))
        critical_in_s = (float(soonest / growth[1]), float(latest / growth[0]))
    rates = (100 * course.rate_range[0], 100 * (course.rate_range[1] + masked))
    return Leak(now.ohm, (now.low_ohm, now.high_ohm), 100 * course.rate, rates, bool(growth), critical_in_s, history)


def first_clear(seen: np.ndarray, was_clear: Callable[[int], object]) -> int:
    """The place in `seen` of the day on which a fall was first beyond doubt."""
    low, high = 1, len(seen) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if was_clear(int(seen[middle])) else (middle, high)
    return high


def _over_days(
    pack: Pack, cell: int, seen: np.ndarray, first: int, course_on: Callable[[int], Course], who: str, their: str
) -> Sign:
    analysis, noun = pack.analysis, pack.spec.element
    day_s, masked = analysis.fits.day_s, masked_rate(pack, cell)
    replayed = seen[np.unique(np.linspace(len(seen) - 1, first, HISTORY_POINTS).round().astype(int))]
    courses = {float(day_s[day]): course_on(int(day)) for day in replayed}
    course, leak = [*courses.values()][-1], sized(pack.at_one_ohm, pack.spec, courses, masked)
    detected_s = float(analysis.blocks.time_s[analysis.blocks.day == seen[first]][-1])
    since_s = min(day_s[-1] + course.onset_day * DAY_S, detected_s)
    ended_s = None if course.ended_day is None else day_s[-1] + course.ended_day * DAY_S
    began = "the record's start on " * bool(since_s <= day_s[seen[0]] + DAY_S / 2) + wording.date(since_s)
    one = their == "its"
    rate = wording.leak_rate(100 * course.rate, f" of {their} charge")
    like = f"as a {wording.figure(leak.ohm)} ohm short{'' if one else ' in each'} would"
    has = "has" if one else "have"
    if ended_s is not None:
        summary = (
            f"{who} lost {rate} from {began} to {wording.date(ended_s)}, {like}. The leak has stopped, but such "
            "shorts can return."
        )
    elif leak.growing:
        worse = "is getting worse: it now loses" if one else "are getting worse: they now lose"
        summary = f"{who} {has} been leaking since {began}, and {worse} {rate}, {like}."
        if waits_s := leak.critical_in_s:
            summary += f" {_forecast.in_words(*waits_s)}"
    else:
        summary = f"{who} {has} lost {rate} against the other {noun}s since {began}, {like}."
    if masked and not analysis.balancing_known:
        summary += " This pack's balancing is not logged and may hide part of the leak."
    measured_s = ended_s or day_s[seen[-1]]
    return Sign("short", cell + 1, since_s, detected_s, summary, leak=leak, measured_s=measured_s, ended_s=ended_s)


def leak_sign(pack: Pack, cell: int, contest: Contest, last_day: int) -> Sign:
    """Of a leak that last won on `last_day`."""
    analysis, error = pack.analysis, _scale_error(pack)
    seen = np.flatnonzero(np.isfinite(analysis.drift[:, cell]))
    first = first_clear(seen[seen <= last_day], lambda day: leak_on(pack, cell, day))
    who = f"{pack.spec.element.title()} {cell + 1}"
    sign = _over_days(pack, cell, seen, first, lambda day: analysis.course(cell, day, error), who, "its")
    return replace(sign, explanations=contest.as_json())


def trip_sign(pack: Pack, cell: int, trips: list[Trip], detected_s: float, contest: Contest) -> Sign:
    """Of the latest of a cell's hard shorts, dated by the first."""
    now_s, last = float(pack.analysis.blocks.time_s[-1]), trips[-1]
    leak = sized(pack.at_one_ohm, pack.spec, {trip.measured_s: trip.course for trip in trips}, 0.0)
    began_s = [min(now_s + trip.course.onset_day * DAY_S, min(trip.falls)) for trip in trips]
    ended_s = None if last.course.ended_day is None else now_s + last.course.ended_day * DAY_S
    summary = (
        f"{pack.spec.element.title()} {cell + 1} began to lose {wording.leak_rate(100 * last.course.rate)} at about "
        f"{wording.clock(round(began_s[-1] / 60) * 60)}, as when a {wording.figure(leak.ohm)} ohm short opens."
    )
    if last.unwatched:
        summary = (
            f"{pack.spec.element.title()} {cell + 1} lost much of its charge unwatched, after "
            f"{wording.clock(began_s[-1])}: at least {wording.leak_rate(100 * last.course.rate, '')}, as with a short "
            f"of {wording.figure(leak.ohm)} ohm or less."
        )
    if ended_s is not None:
        summary += f" It stopped after about {wording.duration(ended_s - began_s[-1])}, but such shorts return."
    if len(trips) > 1:
        summary += f" This has happened {len(trips)} times."
    sign = Sign("short", cell + 1, began_s[0], detected_s, summary, leak=leak, measured_s=last.measured_s)
    episodes = merged(zip(began_s, (trip.measured_s for trip in trips), strict=True))
    return replace(sign, ended_s=ended_s, explanations=contest.as_json(), episodes=episodes)


def drain_contest(pack: Pack, group: Group, day: int) -> tuple[Contest, list[int]] | None:
    """Over a group's clearest fall up to a day, with the cells that share it."""
    analysis, found = pack.analysis, []
    levels = np.where(np.arange(len(group.course)) <= day, group.course, np.nan)
    for fall in analysis.test.clearest(levels, analysis.fits.covariance[group.cells[0]]):
        drops = analysis.drops(fall, analysis.with_groups)
        near = range(max(group.cells.start - 1, 0), min(group.cells.stop + 1, len(drops)))
        if len(members := [cell for cell in near if drops[cell] > median(drops[group.cells]) / 2]) >= MIN_GROUP:
            middle = sorted(members, key=lambda cell: analysis.fits.level[fall.end, cell])[len(members) // 2]
            found.append((Contest.of(Case(pack, middle, replace(fall, drops=drops), is_group=True)), members))
    return max(found, key=lambda each: each[0].is_leak, default=None)


def drain_sign(pack: Pack, group: Group, contest: Contest, members: list[int]) -> Sign:
    test, seen = pack.analysis.test, np.arange(len(group.course))
    covariance, error = pack.analysis.fits.covariance[members[0]], _scale_error(pack)

    def was_clear(day: int) -> bool:
        return bool((then := drain_contest(pack, group, day)) and then[0].is_leak)

    def course_on(day: int) -> Course:
        return test.course(np.where(seen <= day, group.course, np.nan), covariance, error)

    cells = tuple(cell + 1 for cell in members)
    who = wording.named(pack.spec.element, cells).capitalize()
    sign = _over_days(pack, members[0], seen, first_clear(seen, was_clear), course_on, who, "their")
    causes = " Neighbours lose charge together through their monitor board, or through shorts from one cause."
    return replace(
        sign, kind="drain", cell=None, cells=cells, summary=sign.summary + causes, explanations=contest.as_json()
    )


def wire_signs(analysis: Analysis, spec: PackSpec) -> Iterator[Sign]:
    for cell in sorted({wire.cell for wire in analysis.wires}):
        wires = [wire for wire in analysis.wires if wire.cell == cell]
        summary = (
            f"{spec.element.title()}s {cell + 1} and {cell + 2} read high and low by equal amounts, last on "
            f"{wording.date(wires[-1].until_s)}, as with a loose sense wire between them."
        )
        lasted_s, first = sum(wire.lasted_s for wire in wires), wires[0]
        found = (first.from_s, first.until_s, summary, lasted_s)
        episodes = merged([(wire.from_s, wire.until_s) for wire in wires], OVER_AFTER_S)
        yield Sign(
            "sensor", cell + 1, *found, measured_s=wires[-1].until_s, cells=(cell + 1, cell + 2), episodes=episodes
        )
