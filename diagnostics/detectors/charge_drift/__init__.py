"""Internal shorts in real use, from each cell's SOC deviation over days, hours and minutes.

It needs cells in series and a few days of use. A deviation that drops is self-discharge through a short, unless
something else explains it. One that is low and steady is imbalance. The same fit sizes capacity and resistance.
`analysis` runs the three tests (`daily`, `hourly`, `hard_shorts`), and `explanations` has the rivals of a short.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, median
from diagnostics.chart_data import DriftView
from diagnostics.detectors.charge_drift import shorts
from diagnostics.detectors.charge_drift.analysis import Analysis, analyse_fit
from diagnostics.detectors.charge_drift.daily import SocDrop
from diagnostics.detectors.charge_drift.explanations.balancing import BALANCING
from diagnostics.detectors.charge_drift.explanations.contest import Contest, contests, standing_short
from diagnostics.detectors.charge_drift.explanations.interface import Case, FittedPack
from diagnostics.detectors.charge_drift.limits_by_cell import limits_by_cell
from diagnostics.detectors.charge_drift.parameters import DEFAULTS, Parameters
from diagnostics.detectors.charge_drift.repairs import repair_evidence
from diagnostics.detectors.charge_drift.wear import current_offset, usable_room, wear_evidence
from diagnostics.features.blocks import CELL_BLOCKS, Blocks
from diagnostics.features.pack_fit import PackFit, pack_fit
from diagnostics.features.prediction import has_sunk, lately, learn_prediction
from diagnostics.features.prior_ocv import as_prior
from diagnostics.features.records import History, Record, Skip
from diagnostics.features.segments import Segment
from diagnostics.features.trends import LIMIT_DAYS
from diagnostics.interface import Basis, DetectionLimit, Detector, Evaluation, Evidence, Watch, worst_limit
from diagnostics.predicted_loss import Prediction
from diagnostics.results import Facts
from diagnostics.spec import PackSpec

_CHANGED_ONCE = "It changed at one stop and has lost nothing since, as when a part is replaced."


def evaluate(history: History, spec: PackSpec, parameters: Parameters = DEFAULTS) -> Evaluation:
    fit = pack_fit(history, spec)
    analysis, set_aside = analyse_fit(fit, parameters), dict[int, Contest]()
    pack = FittedPack(analysis, spec)
    pack_as_of = cache(partial(_pack_as_of, fit.history, pack))
    dropped_once = dict[int, SocDrop]()
    losses = [*_drains(pack, set_aside), *_shorts(pack, set_aside, dropped_once, pack_as_of)]
    losing = {cell for evidence in losses for cell in evidence.cells or [evidence.cell] if cell}
    drained = [cell - 1 for evidence in losses for cell in evidence.cells]
    found = [
        *wear_evidence(analysis, spec, drained),
        *current_offset(analysis, spec),
        *shorts.wire_evidence(analysis, spec),
        *repair_evidence(analysis, spec, losing, dropped_once),
    ]
    limits = limits_by_cell(pack, set_aside)
    against = _against(limits, set_aside, spec.element)
    against |= {cell + 1: _CHANGED_ONCE for cell in (*analysis.restarts, *dropped_once)}
    against = {cell: why for cell, why in against.items() if cell not in losing}
    return Evaluation(
        [*found, *losses],
        against=against,
        floor=worst_limit(limits, losing),
        floor_span_s=pack.span_days * DAY_S,
        floor_until_s=float(analysis.blocks.time_s[-1]),
        facts=_facts(pack),
        view=_view(analysis, spec),
        cell_floors=limits,
    )


def _against(limits: Sequence[DetectionLimit], set_aside: dict[int, Contest], noun: str) -> dict[int, str]:
    """Why each cell has no short, by its number."""
    against = {}
    for cell, limit in enumerate(limits):
        if cell in set_aside and not set_aside[cell].is_short:
            against[cell + 1] = set_aside[cell].words
        elif cell not in set_aside and limit.leak and (rate := limit.leak.percent_per_day):
            within = wording.figure(rate)
            against[cell + 1] = f"Its charge has kept level with the other {noun}s', to within {within}% a day."
    return against


def _pack_as_of(history: History, pack: FittedPack, day: int) -> FittedPack | None:
    blocks = pack.analysis.blocks
    until_s = blocks.time_s[np.searchsorted(blocks.day, day, side="right") - 1]
    earlier = [each for each in history if each[0].start_s <= until_s]
    try:
        return FittedPack(analyse_fit(PackFit.of(Blocks.of(earlier), pack.spec, earlier), pack.parameters), pack.spec)
    except Skip:
        return None


def _shorts(
    pack: FittedPack,
    set_aside: dict[int, Contest],
    dropped_once: dict[int, SocDrop],
    pack_as_of: Callable[[int], FittedPack | None],
) -> Iterator[Evidence]:
    """It adds the drops that it does not report to `set_aside`, and those that did not go on to `dropped_once` too."""
    analysis, today = pack.analysis, len(pack.analysis.drift) - 1
    for cell, trips in analysis.trips.items():
        won = []
        for short in trips:
            weighed = {at_s: Contest.of(Case(pack, cell, drop)) for at_s, drop in short.drops.items()}
            if times_s := [at_s for at_s, contest in weighed.items() if contest.is_short]:
                won.append((short, times_s[0], weighed[times_s[-1]]))
            elif short.trend.ended_day is None:
                set_aside[cell] = weighed[max(weighed)]
        if won:
            yield shorts.hard_short_evidence(pack, cell, [short for short, _, _ in won], won[0][1], won[-1][2])
    for cell in analysis.suspects:
        if standing := standing_short(pack, cell, pack_as_of):
            evidence = shorts.soft_short_evidence(pack, cell, *standing)
            is_going_on = standing[1] == today and not standing[0].drop.ended and evidence.ended_s is None
            if is_going_on or evidence.prediction != Prediction.FAILED:
                yield evidence
                continue
            dropped_once[cell] = standing[0].drop
        if lost := contests(pack, cell, today):
            set_aside.setdefault(cell, max(lost, key=lambda each: (not each.drop.ended, each.drop.rate)))


def _drains(pack: FittedPack, set_aside: dict[int, Contest]) -> Iterator[Evidence]:
    for group in pack.analysis.groups:
        if found := shorts.drain_contest(pack, group, len(group.course) - 1):
            contest, members = found
            if contest.is_short:
                yield shorts.drain_evidence(pack, group, contest, members)
            else:
                set_aside.update(dict.fromkeys(members, contest))


def _facts(pack: FittedPack) -> Facts:
    analysis = pack.analysis
    new_rate = analysis.test.floor(LIMIT_DAYS) + float(median(BALANCING.hides(pack)))
    facts: Facts = {
        "balancing_logged": analysis.balancing_known,
        "smallest_visible_new_leak_percent_per_day": wording.significant(100 * new_rate, 2),
    }
    if analysis.curve.error:
        del facts["smallest_visible_new_leak_percent_per_day"]
        facts["curve"] = "pack type" if pack.spec.type_curve_v else "chemistry"
    if analysis.curve.error and analysis.test.flat:
        facts["not_judged"] = "LFP's voltage is too flat for a log with no steady current, or a reading now and then"
    elif not analysis.balancing_known and not pack.spec.bleed_ohm:
        facts["caveat"] = (
            "Balancing is not logged. If this pack balances, give its resistor, as that could hide more in the lowest "
            f"{pack.spec.element}."
        )
    return facts


def _view(analysis: Analysis, spec: PackSpec) -> DriftView:
    fits = analysis.fits
    sure = np.diag(fits.covariance[int(np.nanargmin(fits.misfit))]) < 0.02**2
    return {
        "time_s": fits.day_s[sure],
        "level_percent": 100 * (fits.level - median(fits.level)[:, None])[sure].T,
        "room": usable_room(analysis),
        "curve_v": as_prior(analysis.curve, spec.chemistry),
    }


def _learn(history: History, spec: PackSpec, parameters: Parameters = DEFAULTS) -> Record:
    return learn_prediction(history)


def _sees_a_cell_sink(segment: Segment, learnt: Record, spec: PackSpec, parameters: Parameters = DEFAULTS) -> bool:
    return bool(learnt) and has_sunk(lately(CELL_BLOCKS, segment, spec), learnt, parameters.watched_sinking)


DETECTOR = Detector.on(
    CELL_BLOCKS,
    "charge_drift",
    "Charge drift",
    evaluate,
    "needs days of use",
    method="Its voltage was turned into SOC against the median cell's, with load and heat taken out.",
    parameters=DEFAULTS,
    evaluation_version=4,
    stretches_look_back=True,
    watch=Watch(_sees_a_cell_sink, _learn),
    basis=Basis.CHARGE_COUNT,
    main_for=("series", "modules"),
)
