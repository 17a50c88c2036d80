"""The SOC drops that only a short explains: dated, sized and put into words."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, Floats, median
from diagnostics.chemistries import KNOWN
from diagnostics.detectors.charge_drift.analysis import Analysis
from diagnostics.detectors.charge_drift.explanations.balancing import masked_rate
from diagnostics.detectors.charge_drift.explanations.contest import Contest, short_on
from diagnostics.detectors.charge_drift.explanations.interface import Case, FittedPack
from diagnostics.detectors.charge_drift.hard_shorts import HardShort
from diagnostics.episodes import OVER_AFTER_S, merged
from diagnostics.features.neighbours import MIN_GROUP, Group
from diagnostics.features.trends import Trend, first_clear, replayed_days
from diagnostics.interface import Evidence, ShortSize
from diagnostics.predicted_loss import Prediction
from diagnostics.spec import PackSpec

_STEADY_WITHIN = 1.4  # of the loss: its rate times its length may be this much, and still describe it


def _scale_error(pack: FittedPack) -> float:
    coarse = (
        max(pack.analysis.blocks.step_v - pack.parameters.fine_v, 0) / 0.2
    )  # rounding blurs the curve that is learnt
    return float(np.linalg.norm([KNOWN[pack.spec.chemistry].slope_error, pack.analysis.curve.error, coarse]))


def _lost_before(deviations: Floats, day_s: Floats, since_s: float, onset_s: float) -> float:
    """What a cell lost between its first signs and the later onset of the faster loss that its trend describes."""
    between = (day_s >= since_s) & (day_s <= onset_s) & np.isfinite(deviations)
    if between.sum() < 2:
        return 0.0
    return max(float(-np.polyfit(day_s[between] - since_s, deviations[between], 1)[0] * (onset_s - since_s)), 0.0)


def _has_sped_up(size: ShortSize, trends: dict[float, Trend], onset_s: float) -> bool:
    """A short that was seen to grow, or was seen before its present trend began, and is surely faster than then.

    On the day that its rate jumps, a steady trend from that day fits best, and that alone shows no growth.
    """
    return any(
        then.low_ohm >= size.ohm_range[1] and (trend.growth_per_day or then.time_s < onset_s)
        for then, trend in zip(size.history, trends.values(), strict=True)
    )


def _in_words(size: ShortSize, who: str, their: str, began: str, ended_s: float | None, days: float, noun: str) -> str:
    """`days` is how long it has gone on."""
    one, lost_percent, percent_per_day = their == "its", min(size.lost_percent or 0, 100), size.percent_per_day or 0
    has, lost, rate = (
        "has" if one else "have",
        f"{wording.figure(lost_percent)}%",
        wording.self_discharge_rate(percent_per_day, ""),
    )
    like = f"as a {wording.figure(size.ohm)} ohm short{'' if one else ' in each'} would"
    if days * percent_per_day < _STEADY_WITHIN * lost_percent or size.growing:
        pace = f"at {rate}"
    else:
        pace = f"mostly within {wording.duration(lost_percent / percent_per_day * DAY_S)} at {rate}"
    if ended_s is not None:
        return (
            f"{who} lost {lost} of {their} charge from {began} to {wording.date(ended_s)}, {pace}, {like}. That has "
            "stopped, but such shorts can return."
        )
    summary = f"{who} {has} lost {lost} of {their} charge against the other {noun}s since {began}"
    if not size.growing:
        return f"{summary}, {pace}, {like}."
    forecast = f" {wording.forecast(*size.critical_in_s)}" if size.critical_in_s else ""
    return f"{summary}, and {'is' if one else 'are'} getting worse: now {rate}, {like}.{forecast}"


def _over_days(
    pack: FittedPack, cell: int, deviations: Floats, first: int, trend_on: Callable[[int], Trend], who: str, their: str
) -> Evidence:
    analysis, seen = pack.analysis, np.flatnonzero(np.isfinite(deviations))
    day_s, masked = analysis.fits.day_s, masked_rate(pack, cell)
    replayed = seen[replayed_days(first, len(seen) - 1)]
    trends = {float(day_s[day]): trend_on(int(day)) for day in replayed}
    trend, size = [*trends.values()][-1], ShortSize.of_trends(pack.at_one_ohm, pack.spec, trends, masked)
    detected_s = float(analysis.blocks.time_s[analysis.blocks.day == seen[first]][-1])
    onsets_s = [day_s[-1] + each.onset_day * DAY_S for each in trends.values()]
    # When its rate has just jumped, the latest trend begins there. The short began where most of the others did.
    since_s = statistics.median_high([each for each in onsets_s if each <= detected_s] or [detected_s])
    onset_s = onsets_s[-1]
    ended_s = None if trend.ended_day is None else day_s[-1] + trend.ended_day * DAY_S
    size = replace(
        size,
        lost_percent=(size.lost_percent or 0) + 100 * _lost_before(deviations, day_s, since_s, onset_s),
        growing=size.growing or (ended_s is None and _has_sped_up(size, trends, onset_s)),
    )
    began = "the record's start on " * bool(since_s <= day_s[seen[0]] + DAY_S / 2) + wording.date(since_s)
    measured_s = ended_s or day_s[seen[-1]]
    summary = _in_words(size, who, their, began, ended_s, (measured_s - since_s) / DAY_S, pack.spec.element)
    if masked and not analysis.balancing_known:
        summary += " This pack's balancing is not logged and may hide part of the loss."
    return Evidence("short", cell + 1, since_s, detected_s, summary, leak=size, measured_s=measured_s, ended_s=ended_s)


def soft_short_evidence(pack: FittedPack, cell: int, contest: Contest, last_day: int) -> Evidence:
    """The evidence of a soft short whose contest was last won on `last_day`."""
    analysis, error = pack.analysis, _scale_error(pack)
    seen = np.flatnonzero(np.isfinite(analysis.drift[:, cell]))
    first = first_clear(seen[seen <= last_day], lambda day: short_on(pack, cell, day))
    who = f"{pack.spec.element.title()} {cell + 1}"
    evidence = _over_days(
        pack, cell, analysis.drift[:, cell], first, lambda day: analysis.course(cell, day, error), who, "its"
    )
    found = short_on(pack, cell, int(seen[first])) or contest
    rate = min(found.drop.rate, contest.drop.rate)  # A bend of the curve can show many days of loss at once.
    prediction, summary = analysis.prediction(cell, int(seen[first]), found.drop, rate), evidence.summary
    if prediction == Prediction.HELD and not contest.drop.is_drawn_out:
        prediction = Prediction.UNTESTED  # One jump fits it as well, and the other methods would see that jump too.
    if recharged := analysis.recharged_on.get(cell):
        times = f"{len(recharged)} times, last" if len(recharged) > 1 else "once,"
        summary += (
            f" It was recharged {times} on {wording.date(analysis.fits.day_s[recharged[-1]])}, which hides the loss."
        )
    return replace(evidence, summary=summary, explanations=contest.as_json(), prediction=prediction)


def hard_short_evidence(
    pack: FittedPack, cell: int, shorts: list[HardShort], detected_s: float, contest: Contest
) -> Evidence:
    """The evidence of a cell's hard shorts. The latest sizes it, and the first dates it."""
    now_s, last = float(pack.analysis.blocks.time_s[-1]), shorts[-1]
    size = ShortSize.of_trends(pack.at_one_ohm, pack.spec, {short.measured_s: short.trend for short in shorts}, 0.0)
    began_s = [min(now_s + short.trend.onset_day * DAY_S, min(short.drops)) for short in shorts]
    ended_s = None if last.trend.ended_day is None else now_s + last.trend.ended_day * DAY_S
    who, percent_per_day, ohm = (
        f"{pack.spec.element.title()} {cell + 1}",
        100 * last.trend.rate,
        wording.figure(size.ohm),
    )
    summary = (
        f"{who} lost charge unwatched, after {wording.clock(began_s[-1])}: at least "
        f"{wording.self_discharge_rate(percent_per_day, '')}, as with a short of {ohm} ohm or less."
        if last.unwatched
        else f"{who} began to lose {wording.self_discharge_rate(percent_per_day)} at about "
        f"{wording.clock(round(began_s[-1] / 60) * 60)}, as when a {ohm} ohm short opens."
    )
    if ended_s is not None:
        summary += f" It stopped after about {wording.duration(ended_s - began_s[-1])}, but such shorts return."
    if len(shorts) > 1:
        summary += f" This has happened {len(shorts)} times."
    evidence = Evidence("short", cell + 1, began_s[0], detected_s, summary, leak=size, measured_s=last.measured_s)
    episodes = merged(zip(began_s, (short.measured_s for short in shorts), strict=True))
    prediction = max(short.prediction for short in shorts)
    return replace(evidence, ended_s=ended_s, explanations=contest.as_json(), episodes=episodes, prediction=prediction)


def drain_contest(pack: FittedPack, group: Group, day: int) -> tuple[Contest, list[int]] | None:
    """The contest over a group's clearest drop up to a day, and the cells that share that drop."""
    analysis, found = pack.analysis, []
    deviations = np.where(np.arange(len(group.course)) <= day, group.course, np.nan)
    for drop in analysis.test.clearest(deviations, analysis.fits.covariance[group.cells[0]]):
        drops = analysis.drops(drop, analysis.with_groups)
        near = range(max(group.cells.start - 1, 0), min(group.cells.stop + 1, len(drops)))
        if len(members := [cell for cell in near if drops[cell] > median(drops[group.cells]) / 2]) >= MIN_GROUP:
            middle = sorted(members, key=lambda cell: analysis.fits.level[drop.end, cell])[len(members) // 2]
            found.append((Contest.of(Case(pack, middle, replace(drop, drops=drops), is_group=True)), members))
    return max(found, key=lambda each: each[0].is_short, default=None)


def drain_evidence(pack: FittedPack, group: Group, contest: Contest, members: list[int]) -> Evidence:
    test, seen = pack.analysis.test, np.arange(len(group.course))
    covariance, error = pack.analysis.fits.covariance[members[0]], _scale_error(pack)

    def was_clear(day: int) -> bool:
        return bool((then := drain_contest(pack, group, day)) and then[0].is_short)

    def trend_on(day: int) -> Trend:
        return test.course(np.where(seen <= day, group.course, np.nan), covariance, error)

    cells = tuple(cell + 1 for cell in members)
    who = wording.named(pack.spec.element, cells).capitalize()
    first = first_clear(seen, was_clear)
    evidence = _over_days(pack, members[0], group.course, first, trend_on, who, "their")
    causes = " Neighbours lose charge together through their monitor board, or through shorts from one cause."
    return replace(
        evidence,
        kind="drain",
        cell=None,
        cells=cells,
        summary=evidence.summary + causes,
        explanations=contest.as_json(),
        prediction=test.prediction(group.course, covariance, first, trend_on(first).rate),
    )


def wire_evidence(analysis: Analysis, spec: PackSpec) -> Iterator[Evidence]:
    for cell in sorted({wire.cell for wire in analysis.wires}):
        wires = [wire for wire in analysis.wires if wire.cell == cell]
        summary = (
            f"{spec.element.title()}s {cell + 1} and {cell + 2} read high and low by equal amounts, last on "
            f"{wording.date(wires[-1].until_s)}, as with a loose sense wire between them."
        )
        lasted_s, first = sum(wire.lasted_s for wire in wires), wires[0]
        found = (first.from_s, first.until_s, summary, lasted_s)
        episodes = merged([(wire.from_s, wire.until_s) for wire in wires], OVER_AFTER_S)
        yield Evidence(
            "sensor", cell + 1, *found, measured_s=wires[-1].until_s, cells=(cell + 1, cell + 2), episodes=episodes
        )
