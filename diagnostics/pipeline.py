"""The only entry that commands and workers call."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import cast

import numpy as np

from diagnostics import _elsewhere, wording
from diagnostics._advice import with_one_advice
from diagnostics._assurance import Floors, stated_rate
from diagnostics._renumbering import Renumbering, last_renumbering, mixed_spans
from diagnostics.arrays import DAY_S
from diagnostics.detectors import DETECTORS
from diagnostics.health import _life, _periods
from diagnostics.health._tallies import TALLIES
from diagnostics.health._usable import with_usable
from diagnostics.health.capacity import estimate_capacity_ah
from diagnostics.interface import LOOK_BACK_S, Detector, History, Judgement, Leak, Record, Sign, Skip
from diagnostics.networks.cards import WeightsError
from diagnostics.repairs import Repair, _with_parts_repaired, latest_by_time, spliced
from diagnostics.results import DetectorState, DiagnosisJson, Facts, FindingJson, FloorJson, HealthJson
from diagnostics.segments import Segment, Span, cut
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from diagnostics.verdict import Finding, _case_of, _order, reach_verdict
from diagnostics.views import Views

logger = logging.getLogger(__name__)
_MEASURED = (*DETECTORS, TALLIES)
_STALE_S = 7 * DAY_S
_NEED_NO_NUMBERS = ("limits", "hot_spot", "insulation", "sensors", "gap_drift")
_LEAK_DETECTOR = {
    "series": "charge_drift",
    "modules": "charge_drift",
    "cell": "charge_balance",
    "parallel": "thermal_cnn",
}


@dataclass(frozen=True)
class Outcome:
    """What one detector made of one segment."""

    state: str  # ran, skipped or failed
    reason: str | None = None
    record: Record | None = None


Measured = tuple[Span, dict[str, Outcome]]


@dataclass(frozen=True)
class Diagnosis:
    findings: list[Finding]
    detectors: dict[str, DetectorState]
    judgements: dict[str, Judgement]
    spec: PackSpec
    notes: list[str] = field(default_factory=list)
    repaired_lately: tuple[int, ...] = ()  # too lately to be judged for slow leaks
    elsewhere: Sequence[FindingJson] = ()  # from before the look-back, or from rows that are not among those judged
    last_repair_s: float | None = None  # of the whole pack, or of cells that are not judged yet
    life: Callable[[], HealthJson] | None = field(default=None, repr=False, compare=False)  # judged only if asked for
    awaits_data: bool = False  # a part was repaired, and no sample has come since

    @cached_property
    def health(self) -> HealthJson | None:
        try:
            health = self.life and with_usable(self.life(), self.views.get("charge_drift"), self.spec)
            if health and "thermal_event" in self._kinds:
                summary = "After a thermal event, what was measured before says nothing of this pack."
                return health | {
                    "summary": summary,
                    "capacity": None,
                    "resistance": None,
                    "usable": None,
                    "end_of_life": None,
                }
            if health and self.spec.layout in ("cell", "parallel") and "short" in self._kinds:
                summary = "Its capacity cannot be measured while a short takes part of the charge that is counted."
                return health | {"summary": summary, "capacity": None, "end_of_life": None}
            return health
        except Exception:  # no fault may go unreported for it
            logger.exception("Judging the pack's health failed")
            return _life.judged([], self.spec) | {"summary": "Judging its health failed. The log has the cause."}

    @property
    def keenest(self) -> Judgement:
        """The judgement that could have shown the smallest leak."""
        return max(self.judgements.values(), key=lambda each: each.floor.ohm if each.floor else 0, default=Judgement())

    @cached_property
    def _floors(self) -> Floors:
        judgements = () if "thermal_event" in self._kinds or self.awaits_data else self.judgements.values()
        return Floors.of(judgements, self.findings)

    @cached_property
    def _kinds(self) -> set[str]:
        return {finding.sign.kind for finding in self.findings} | {finding["kind"] for finding in self.elsewhere}

    @cached_property
    def _every_finding(self) -> list[FindingJson]:
        own = [finding.as_json() for finding in self.findings]
        return with_one_advice(_elsewhere.joined(own, self.elsewhere) if self.elsewhere else own)

    @property
    def _unconfirmed_repair_s(self) -> float | None:
        is_open = self.floor is None and self._kinds.isdisjoint(
            _elsewhere.LASTING_KINDS if not self.repaired_lately else ()
        )
        return self.last_repair_s if is_open else None

    @cached_property
    def _facts(self) -> Facts:
        """Where two detectors state the same, the one that sees the smaller leak counts."""
        facts = Facts()
        for judgement in sorted(self.judgements.values(), key=lambda each: each.floor.ohm if each.floor else 0):
            facts |= judgement.facts
        if self.floor:
            facts.pop("not_judged", None)
        return facts

    @property
    def floor(self) -> Leak | None:
        """No cell without a finding leaks faster. None if some cell could."""
        return self._floors.worst

    @property
    def status(self) -> str:
        return self._every_finding[0]["severity"] if self._kinds else "ok" if self.floor else "unknown"

    @property
    def assurance(self) -> str:
        """What the data rules out, or why it rules out nothing."""
        repair_s = self._unconfirmed_repair_s
        return self._ruled_out() if repair_s is None else f"{wording.unconfirmed(repair_s)} {self._ruled_out()}"

    def _ruled_out(self) -> str:
        floors, kinds = self._floors, self._kinds
        other, noun = "other " * bool(kinds & {"short", "drain"}), self.spec.element
        if "thermal_event" in kinds:
            return "After a thermal event, no leak can be ruled out in any cell."
        if self.awaits_data:
            return "The pack has sent no sample since."
        if any(finding.sign.blinds for finding in self.findings):
            return "No leak can be ruled out while the log mixes two packs."
        doubted = [cell for doubt in floors.doubts for cell in doubt["cells"]]
        spans_s = [each.floor_span_s for each in self.judgements.values() if each.floor_span_s]
        over = f" over the last {wording.duration(max(spans_s))}" if spans_s else ""
        caveats = f" {caveat}" if (caveat := self._facts.get("caveat")) else ""
        rest = f" The other {noun}s have none above {_size(usual)}." if doubted and (usual := floors.usual) else ""
        if floor := self.floor:
            ohm = f"{wording.figure(floor.ohm)} ohm"
            if other and self.spec.layout == "cell":
                return f"This cell's data can show a short of {ohm} or less."
            ruled_out = f"leak above {_size(floor)}{over}" if floor.percent_per_day else f"short below {ohm}"
            set_by = f" That much could hide in {wording.named(noun, doubted)}.{rest}" if doubted else ""
            return f"No {other}{ruled_out}.{set_by}{caveats}"
        if rest:
            reasons = " ".join(doubt["reason"] for doubt in floors.doubts if doubt["percent_per_day"] is None)
            return f"A leak cannot be ruled out in {wording.named(noun, doubted)}. {reasons}{rest}{caveats}"
        is_extremes = "logging" in self._facts and self._facts["logging"]["kind"] == "extremes"
        state = self.detectors.get("gap_drift" if is_extremes else _LEAK_DETECTOR[self.spec.layout or "series"])
        reason = state and state["reason"]
        if not reason and (why := self._facts.get("not_judged")):
            return f"{'Other s' if other else 'S'}low leaks cannot be ruled out: {why}."
        if not reason and other:
            return "Other shorts cannot be ruled out beside this one."
        return f"Not judged for slow leaks yet: {reason or 'needs more data'}."

    @property
    def views(self) -> Views:
        return cast(Views, {name: judgement.view for name, judgement in self.judgements.items()})

    def as_json(self) -> DiagnosisJson:
        floor, findings, repair_s = self.floor, self._every_finding, self._unconfirmed_repair_s
        report: DiagnosisJson = {
            "status": self.status,
            "summary": findings[0]["summary"] if findings else self.assurance,
            "assurance": self.assurance,
            "smallest_visible_leak": _floor_json(floor) if floor else None,
            "cell_floors_percent_per_day": [
                None if cell in self._floors.reported else stated_rate(each.leak)
                for cell, each in enumerate(self._floors.by_cell, 1)
            ],
            "cells_in_doubt": self._floors.doubts,
            "findings": findings,
            "detectors": self.detectors,
            **self._facts,
            "notes": self.notes,
        }
        if health := self.health:
            report["health"] = health
            if health["capacity"] and (capacity := health["capacity"]["ah"]):
                report["capacity_ah"] = wording.significant(capacity["value"])
        if repair_s is not None:
            report["unconfirmed_repair_at"] = wording.iso(repair_s)
        return report


def _size(floor: Leak) -> str:
    return f"{wording.leak_rate(stated_rate(floor) or 0, of='')} ({wording.figure(floor.ohm)} ohm)"


def _floor_json(floor: Leak) -> FloorJson:
    return {"percent_per_day": stated_rate(floor), "short_ohm": wording.significant(floor.ohm, 2)}


def measure(segment: Segment, spec: PackSpec, detectors: Iterable[Detector] = _MEASURED) -> dict[str, Outcome]:
    """Stage one."""
    span, outcomes = segment.span, {}
    for detector in detectors:
        usable = segment if detector.reads_backlog else segment.without_backlog
        try:
            if usable is not None and (record := detector.measure(usable, spec)) is not None:
                outcomes[detector.name] = Outcome(
                    "ran", record={name: np.asarray(values) for name, values in record.items()}
                )
        except Skip as skip:
            outcomes[detector.name] = Outcome("skipped", str(skip))
        except Exception as error:
            logger.exception("%s failed on the segment at %s", detector.name, wording.iso(span.start_s))
            outcomes[detector.name] = Outcome(
                "failed", f"{type(error).__name__} on the data of {wording.date(span.start_s)}: {error}"
            )
    return outcomes


def judge(
    cycles: Sequence[Measured],
    spec: PackSpec,
    detectors: Sequence[Detector] = DETECTORS,
    repairs: Iterable[Repair] = (),
) -> Diagnosis:
    """Stage two, from the segments in time order. The last sample is "now"."""
    repairs = list(repairs)
    anew_s, life = _anew_s(repairs, spec), partial(_whole_life, cycles, spec, repairs)
    cycles = _after(cycles, anew_s)
    cycles = _without_cells(cycles, mixed_spans(_drift_history(cycles)))
    change = last_renumbering(_drift_history(cycles))
    rewired = [each for each in repairs if each.cells or each.mends((), ["cell numbers"])]
    if change and not any(each.time_s > change.before_s - DAY_S for each in rewired):
        diagnosis = _judged_apart(cycles, spec, detectors, repairs, change)
    else:
        diagnosis = _judged(cycles, spec, detectors, repairs)
    lately = [
        each.time_s for each in repairs if each.time_s == anew_s or set(each.cells) & {*diagnosis.repaired_lately}
    ]
    untried = [each.time_s for each in repairs if each.parts and cycles and each.time_s >= cycles[-1][0].end_s]
    return replace(
        diagnosis, last_repair_s=max([*lately, *untried], default=None), life=life, awaits_data=bool(untried)
    )


def _anew_s(repairs: Iterable[Repair], spec: PackSpec) -> float:
    """When the whole pack was last replaced."""
    return max(
        (each.time_s for each in repairs if each.is_of_the_whole_pack or (each.cells and spec.layout == "cell")),
        default=-np.inf,
    )


def _period_of(cycles: Iterable[Measured], spec: PackSpec) -> Record:
    records = [(span, {name: own.record for name, own in each.items() if own.record}) for span, each in cycles]
    return _periods.summed_up(records, spec)


def _whole_life(cycles: Sequence[Measured], spec: PackSpec, repairs: Iterable[Repair]) -> HealthJson:
    anew_s = _anew_s(repairs, spec)
    until_s = _periods.counted_until_s(max(cycles[0][0].start_s, anew_s), cycles[-1][0].end_s) if cycles else 0
    counted = (cycle for cycle in cycles if anew_s <= cycle[0].start_s < until_s)
    by_period = groupby(counted, lambda cycle: _periods.number_of(cycle[0].start_s))
    return _life.judged([_period_of(own, spec) for _, own in by_period], spec)


def _reach_s(spec: PackSpec) -> float:
    """How far back leaks are sought in one judgement."""
    return next(each.look_back_s for each in DETECTORS if each.name == _LEAK_DETECTOR[spec.layout or "series"])


def _drift_history(cycles: Sequence[Measured]) -> History:
    outcomes = ((span, each.get("charge_drift")) for span, each in cycles)
    return [(span, outcome.record) for span, outcome in outcomes if outcome and outcome.record]


def _without_cells(cycles: Sequence[Measured], spans: set[Span]) -> Sequence[Measured]:
    """In these spans, keep only what holds whichever cell is which."""
    return (
        [
            (span, {name: each[name] for name in _NEED_NO_NUMBERS if name in each} if span in spans else each)
            for span, each in cycles
        ]
        if spans
        else cycles
    )


def _judged_apart(
    cycles: Sequence[Measured],
    spec: PackSpec,
    detectors: Sequence[Detector],
    repairs: list[Repair],
    change: Renumbering,
) -> Diagnosis:
    """Cells are compared only since their columns changed. A leak from before stands until one is seen since."""
    earlier = {span for span, _ in cycles if span.start_s < change.after_s}
    now = _judged(_without_cells(cycles, earlier), spec, detectors, repairs)
    findings = change.unnamed(now.findings)
    if not any(finding.sign.kind in ("short", "drain") for finding in findings):
        then = judge([cycle for cycle in cycles if cycle[0].end_s <= change.before_s], spec, detectors, repairs)
        findings += [finding for finding in then.findings if finding.sign.kind in ("short", "drain")]
    findings += reach_verdict({"sensors": Judgement([change.sign(cycles[-1][0].end_s)])}, spec)
    return replace(now, findings=sorted(findings, key=_order))


def _judged(
    cycles: Sequence[Measured], spec: PackSpec, detectors: Sequence[Detector], repairs: list[Repair]
) -> Diagnosis:
    (judgements, states), unjudged = _judge_each(cycles, spec, detectors), set()
    unrepaired = judgements
    for time_s, cells in latest_by_time(repairs).items():
        if cycles and time_s > max(cycles[0][0].start_s, cycles[-1][0].end_s - LOOK_BACK_S):
            since = _judge_each(_after(cycles, time_s), spec, detectors)[0]
            judgements = {name: spliced(whole, since.get(name), cells) for name, whole in judgements.items()}
            if judgements.pop("gap_drift", None) and "gap_drift" in since:  # any new cell changes the gap
                judgements["gap_drift"] = since["gap_drift"]
            unjudged |= set() if any(each.floor or each.cell_floors for each in since.values()) else cells
    for repair in sorted((each for each in repairs if each.parts and cycles), key=lambda each: each.time_s):
        if repair.time_s > cycles[0][0].start_s:
            since = _judge_each(_after(cycles, repair.time_s), spec, detectors)[0]
            judgements = {name: _with_parts_repaired(own, since.get(name), repair) for name, own in judgements.items()}
    for name, judgement in judgements.items():
        leaks = [sign for sign in judgement.signs if sign.kind in ("short", "drain")]
        shorted = {cell for sign in leaks for cell in sign.cells or [sign.cell] if cell}
        states[name]["flagged"] = sorted(shorted if judgement.flagged is None else judgement.flagged)
    findings = reach_verdict(judgements, spec)
    if judgements is not unrepaired:
        findings = _without_effects_of_the_repaired(findings, reach_verdict(unrepaired, spec), repairs)
    return Diagnosis(findings, states, judgements, spec, repaired_lately=tuple(sorted(unjudged)))


def _without_effects_of_the_repaired(
    findings: list[Finding], unrepaired: list[Finding], repairs: list[Repair]
) -> list[Finding]:
    """What a repaired fault had explained goes with it. It stands alone only if later data shows it too."""
    standing = {_case_of(finding.sign) for finding in unrepaired}

    def stands(sign: Sign) -> bool:
        next_repair_s = min((each.time_s for each in repairs if each.time_s >= sign.since_s), default=-np.inf)
        return _case_of(sign) in standing or sign.last_evidence_s > next_repair_s

    return [finding for finding in findings if stands(finding.sign)]


def _after(cycles: Sequence[Measured], time_s: float) -> list[Measured]:
    return [cycle for cycle in cycles if cycle[0].start_s >= time_s]


def _if_current(judgement: Judgement, now_s: float) -> Judgement:
    """A pack can go on logging without what a detector needs. Its old data then vouches for nothing."""
    if not judgement.floor_span_s or not 0 < judgement.floor_until_s < now_s - _STALE_S:
        return judgement
    facts = judgement.facts | {
        "not_judged": f"its last usable readings are from {wording.date(judgement.floor_until_s)}"
    }
    facts.pop("caveat", None)
    facts.pop("smallest_visible_new_leak_percent_per_day", None)
    return replace(judgement, floor=None, floor_span_s=None, cell_floors=(), against={}, facts=facts)


def _judge_each(
    cycles: Sequence[Measured], spec: PackSpec, detectors: Sequence[Detector]
) -> tuple[dict[str, Judgement], dict[str, DetectorState]]:
    now_s = cycles[-1][0].end_s if cycles else 0.0
    judgements = {}
    states: dict[str, DetectorState] = {}
    for detector in detectors:
        recent = [
            (span, outcomes[detector.name])
            for span, outcomes in cycles
            if detector.name in outcomes and span.end_s >= now_s - detector.look_back_s
        ]
        history = [(span, outcome.record) for span, outcome in recent if outcome.record is not None]
        failure = next((outcome.reason for _, outcome in recent if outcome.state == "failed"), None)
        state, reason = "failed" if failure else "ran", failure
        try:
            if not history:
                reasons = Counter(outcome.reason for _, outcome in recent)
                raise Skip(reasons.most_common(1)[0][0] if reasons else detector.needs)
            judgements[detector.name] = _if_current(detector.judge(history, spec), now_s)
        except Skip as skip:
            state, reason = ("failed", failure) if failure else ("skipped", str(skip))
        except WeightsError as error:
            state, reason = "failed", str(error)
        except Exception as error:
            logger.exception("%s failed to judge", detector.name)
            state, reason = "failed", f"{type(error).__name__}: {error}"
        states[detector.name] = {"state": state, "reason": reason, "flagged": []}
    return judgements, states


def diagnose(
    log: Telemetry, spec: PackSpec, detectors: Sequence[Detector] = DETECTORS, repairs: Iterable[Repair] = ()
) -> Diagnosis:
    """Both stages on one whole log."""
    spec, notes = spec.for_telemetry(log), []
    if spec.capacity_ah is None:
        spec = replace(spec, capacity_ah=spec.measured_capacity_ah or estimate_capacity_ah(log, spec))
        if spec.capacity_ah is None:
            notes.append("No capacity was given, and the log is too short to estimate it. Give --capacity-ah.")
        elif not spec.measured_capacity_ah:
            notes.append(f"No capacity was given, so it was estimated from the log: roughly {spec.capacity_ah:g} Ah.")
    spans = cut(log, spec)
    now_s, reach_s, repairs = spans[-1].end_s if spans else 0.0, _reach_s(spec), list(repairs)
    checkpoints_s = _elsewhere.checkpoints_s((span.end_s for span in spans), now_s, reach_s)
    ends_s = np.array([span.end_s for span in spans])
    judged_s = np.append(ends_s[np.searchsorted(ends_s, checkpoints_s, side="right") - 1], now_s)

    def measured(span: Span) -> Measured:
        wait_s = judged_s[np.searchsorted(judged_s, span.end_s)] - span.end_s
        wanted = [each for each in (*detectors, TALLIES) if wait_s <= each.look_back_s]
        return span, measure(Segment.of(log, span, spec), spec, wanted)

    def as_of(time_s: float) -> Diagnosis:
        return judge([each for each in cycles if 0 <= time_s - each[0].end_s <= LOOK_BACK_S], spec, detectors, repairs)

    cycles = list(map(measured, spans))
    earlier = [_elsewhere.as_earlier(as_of(time_s)._every_finding, time_s) for time_s in judged_s[:-1]]
    elsewhere, life = _elsewhere.out_of_reach(earlier, now_s, reach_s), partial(_whole_life, cycles, spec, repairs)
    return replace(as_of(now_s), notes=notes, elsewhere=elsewhere, life=life)
