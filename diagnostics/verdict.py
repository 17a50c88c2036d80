"""All detectors' evidence made into findings: one for each cell and kind, and one for each cause."""

from collections import defaultdict
from dataclasses import dataclass, replace

from diagnostics import wording
from diagnostics.arrays import DAY_S
from diagnostics.interface import Judgement, Sign
from diagnostics.results import FindingJson
from diagnostics.spec import PackSpec

KINDS = (
    "thermal_event",
    "short",
    "drain",
    "hot_spot",
    "insulation",
    "limit",
    "low_capacity",
    "high_resistance",
    "imbalance",
    "sensor",
)
_LEAKS = ("short", "drain")
SEVERITIES = ("watch", "warning", "critical")
# Where both size a look-alike, the fit over all use knows more than a few charges do.
_SUPERSEDED = {("ic_dtw", "low_capacity"): "charge_drift"}
_OUT_OF_SERVICE = "Take the vehicle out of service now, park it outdoors away from others, and do not charge it."
_NEXT_STEPS = {
    "thermal_event": (
        "Keep people away, do not charge or move the vehicle indoors, and call the emergency services if it is hot "
        "or smoking."
    ),
    ("short", "critical"): _OUT_OF_SERVICE,
    ("short", "warning"): "Have the pack inspected this week. Until then, avoid full and unattended charges.",
    (
        "short",
        "watch",
    ): "Keep the vehicle in service, and have this cell checked at the next visit, or sooner if the leak grows.",
    ("drain", "critical"): _OUT_OF_SERVICE,
    ("drain", "warning"): (
        "Have this module and its monitor board inspected this week. Until then, avoid full and unattended charges."
    ),
    (
        "drain",
        "watch",
    ): "Keep the vehicle in service, and have this module and its monitor board checked at the next visit.",
    ("hot_spot", "critical"): (
        "This pack also has a short. Take the vehicle out of service now, park it outdoors, and do not charge it."
    ),
    "hot_spot": "Have the cells, joints and cooling at this probe inspected this week. Until then, avoid fast charges.",
    "insulation": (
        "Have the pack checked for water, coolant and chafed cables before its next charge. Only trained staff may "
        "touch it."
    ),
    "limit": "Find out why the BMS let this happen before the next charge.",
    "low_capacity": "This is wear, not a short. Plan for less range, and replace the module if it worsens.",
    "high_resistance": "Have the cell's connections checked: a loose joint heats up under load.",
    "imbalance": "Let the pack balance on a full, slow charge. If the gap returns, have the balancing checked.",
    "sensor": "Have the sensor and its wiring checked. What it watches is unguarded until then.",
}


@dataclass(frozen=True)
class Finding:
    sign: Sign  # the one that sizes it, dated by the earliest
    severity: str
    evidence: dict[str, str]  # by detector
    against: dict[str, str]

    @property
    def next_step(self) -> str:
        return _NEXT_STEPS.get((self.sign.kind, self.severity)) or _NEXT_STEPS[self.sign.kind]

    def as_json(self) -> FindingJson:
        sign, leak, short = self.sign, self.sign.leak, wording.significant
        critical_s, rates = (leak.critical_in_s, leak.percent_per_day_range) if leak else (None, None)
        return {
            "cell": sign.cell,
            "cells": list(sign.cells or filter(None, [sign.cell])),
            "kind": sign.kind,
            "severity": self.severity,
            "since": wording.iso(sign.since_s),
            "detected_at": wording.iso(sign.detected_s),
            "ended_at": None if sign.ended_s is None else wording.iso(sign.ended_s),
            "short_ohm": short(leak.ohm) if leak else None,
            "short_ohm_range": [short(ohm) for ohm in leak.ohm_range] if leak else None,
            "leak_percent_per_day": short(leak.percent_per_day) if leak and leak.percent_per_day else None,
            "leak_percent_per_day_range": [short(rate) for rate in rates] if rates else None,
            "growing": bool(leak and leak.growing),
            "critical_between": [wording.iso(round(sign.measured_s + wait_s)) for wait_s in critical_s or ()] or None,
            "size_percent": short(sign.size) if sign.kind in ("low_capacity", "high_resistance", "imbalance") else None,
            "detectors": list(self.evidence),
            "summary": sign.summary,
            "next_step": self.next_step,
            "evidence": self.evidence,
            "evidence_against": self.against,
            "explanations": list(sign.explanations),
            "history": [
                {"at": wording.iso(at_s), "short_ohm": short(ohm), "short_ohm_range": [short(low), short(high)]}
                for at_s, ohm, low, high in (leak.history if leak else ())
            ],
            **({"last_heat_at": wording.iso(sign.measured_s)} if sign.kind == "thermal_event" else {}),  # type: ignore[typeddict-item]
        }


def severity_of(sign: Sign, spec: PackSpec) -> str | None:
    """None for a fault too small to report."""
    limits = spec.thresholds
    if sign.severity:
        return sign.severity
    if sign.kind == "short" and spec.layout == "parallel" and sign.leak:
        ohm = wording.significant(sign.leak.ohm)
        return "critical" if ohm <= limits.parallel_critical_ohm else "warning"
    if sign.kind in _LEAKS:
        ohm = wording.significant(sign.leak.ohm) if sign.leak else limits.short_warning_ohm
        if sign.leak and sign.leak.is_critical(spec):
            return "critical"
        return "warning" if ohm <= limits.short_warning_ohm else "watch"
    watch, warning = limits.sensor_s if sign.kind == "sensor" else getattr(limits, f"{sign.kind}_percent")
    return "warning" if sign.size >= warning else "watch" if sign.size >= watch else None


def reach_verdict(judgements: dict[str, Judgement], spec: PackSpec) -> list[Finding]:
    by_fault: dict[tuple[str, int | None, float], list[tuple[str, Sign]]] = defaultdict(list)
    for name, judgement in judgements.items():
        for sign in judgement.signs:
            if _SUPERSEDED.get((name, sign.kind)) not in judgements and severity_of(sign, spec):
                by_fault[sign.kind, sign.cell, sign.since_s * (sign.kind == "thermal_event")].append((name, sign))
    findings = [finding for signs in by_fault.values() if (finding := _combine(signs, judgements, spec))]
    return sorted(_one_for_each_cause(findings, spec), key=_order)


def _combine(signs: list[tuple[str, Sign]], judgements: dict[str, Judgement], spec: PackSpec) -> Finding | None:
    kind, cell = signs[0][1].kind, signs[0][1].cell
    evidence = {name: sign.summary for name, sign in signs}
    against = {
        name: other.against[cell]
        for name, other in judgements.items()
        if kind == "short" and cell in other.against and name not in evidence
    }
    proofs = [sign for name, sign in signs if sign.conclusive and not _refuted(name, sign, against, judgements)]
    if not proofs:
        return None
    if kind == "short":
        open_now = [sign for sign in proofs if sign.ended_s is None] or proofs
        newest_s = max(sign.measured_s for sign in open_now)
        # Of the current measurements, the one that is surest of a low resistance decides.
        current = [sign for sign in open_now if sign.measured_s >= newest_s - DAY_S]
        sizing = min(current, key=lambda sign: sign.leak.ohm_range[1] if sign.leak else float("inf"))
    else:
        sizing = max(proofs, key=_size)
        if cell is None:
            members = {member for sign in proofs for member in sign.cells}
            summary = " ".join(sign.summary for sign in proofs)
            blinds = any(sign.blinds for sign in proofs)
            sizing = replace(sizing, summary=summary, cells=tuple(sorted(members)), blinds=blinds)
            evidence = {name: " ".join(sign.summary for own, sign in signs if own == name) for name in evidence}
    if kind == "short":  # of one detector's signs, the one that sizes the finding speaks for it
        evidence |= {name: sign.summary for name, sign in signs if sign is sizing}
    detected_s = min(sign.detected_s for sign in proofs)
    sign = replace(
        sizing,
        since_s=min(detected_s, *(sign.since_s for sign in proofs)),
        detected_s=detected_s,
        explanations=sizing.explanations or next((sign.explanations for sign in proofs if sign.explanations), ()),
    )
    emptied = [other for _, other in signs if other.may_be_emptied and other.measured_s > sign.since_s]
    if kind == "short" and emptied:
        sign = replace(sign, summary=f"{sign.summary} {emptied[0].summary} So it may leak faster than that.")
    # A hard short that could not be sized, or that has closed again, is not talked down by a slow leak's figure.
    graded = [
        severity_of(other, spec)
        for other in (sign, *emptied, *(other for other in proofs if other.leak is None or other.ended_s))
    ]
    return Finding(sign, max(filter(None, graded), key=SEVERITIES.index), evidence, against)


def _refuted(name: str, sign: Sign, against: dict[str, str], judgements: dict[str, Judgement]) -> bool:
    """Two charges can differ for many reasons, and a network can err. The charge that a cell still holds settles it."""
    if name == "voltage_cnn":  # in a pack, a cell's neighbours show whether it leaks or is only weak
        is_weak = any(
            own.kind == "low_capacity" and own.cell == sign.cell for each in judgements.values() for own in each.signs
        )
        if is_weak or against.keys() & {"charge_drift", "short_resistance"}:
            return True
    if name == "voltage_cnn" and "charge_balance" in against:
        counted = judgements["charge_balance"]
        ruled_out = counted.floor and sign.leak and counted.floor.ohm > sign.leak.ohm
        return bool(ruled_out and counted.floor_until_s >= sign.measured_s)
    if name != "short_resistance" or len(sign.leak.history if sign.leak else ()) >= 2:
        return False
    counted_too = [each for each in judgements.get("charge_drift", Judgement()).signs if each.kind == "short"]
    own = [each for each in counted_too if each.cell == sign.cell and each.measured_s >= sign.measured_s - DAY_S]
    least_ohm = min((each.leak.ohm_range[0] for each in own if each.leak), default=0.0)
    return "charge_drift" in against or bool(sign.leak and least_ohm > 5 * sign.leak.ohm_range[1])


def _one_for_each_cause(findings: list[Finding], spec: PackSpec) -> list[Finding]:
    shorted = {finding.sign.cell for finding in findings if finding.sign.kind == "short"}
    findings = [
        finding
        for finding in findings
        if not (finding.sign.kind in ("imbalance", "limit") and finding.sign.cell in shorted - {None})
    ]
    findings = [
        _beside_a_short(finding, findings) for finding in findings if not _is_part_of_another(finding, findings, spec)
    ]
    # A voltage out of range while its sense wire was loose is the wire's doing.
    wires = [
        finding.sign
        for finding in findings
        if finding.sign.kind == "sensor" and finding.sign.cell and len(finding.sign.cells) == 2
    ]
    findings = [
        finding
        for finding in findings
        if not (
            finding.sign.kind == "limit"
            and any(finding.sign.cell in wire.cells and finding.sign.since_s > wire.since_s - DAY_S for wire in wires)
        )
    ]
    for event in [finding for finding in findings if finding.sign.kind == "thermal_event"]:
        findings = _with_what_it_caused(event, findings, spec)
    return findings


def _with_what_it_caused(event: Finding, findings: list[Finding], spec: PackSpec) -> list[Finding]:
    # Not for ever: once the pack is repaired, a new fault must stand by itself.
    from_s, until_s = event.sign.since_s - 60, event.sign.measured_s + 3 * DAY_S
    caused = [
        finding
        for finding in findings
        if finding.sign.kind != "thermal_event" and from_s <= _last_news_s(finding.sign) <= until_s
    ]
    others = {cell for finding in caused for cell in finding.sign.cells or [finding.sign.cell] if cell} - {
        event.sign.cell
    }
    summary = event.sign.summary + (
        f" With it or after it, {wording.named(spec.element, others)} failed or stopped reading." if others else ""
    )
    return [
        replace(event, sign=replace(event.sign, summary=summary)),
        *(finding for finding in findings if finding is not event and finding not in caused),
    ]


def _is_part_of_another(finding: Finding, findings: list[Finding], spec: PackSpec) -> bool:
    """A short that is no worse than the drain of its group is that drain. In a string, a short is known by its heat."""
    sign, others = finding.sign, [other.sign for other in findings]
    if sign.kind == "short" and sign.cell is None:  # the lowest cell, which a list of cells has named
        return any(other.kind in _LEAKS and (other.cell or other.cells) for other in others)
    if sign.kind == "short" and sign.leak and not sign.explanations:  # or it has already won against its group
        return any(
            other.kind == "drain" and sign.cell in other.cells and _size(sign) < 2 * _size(other) for other in others
        )
    in_string = sign.kind == "hot_spot" and spec.layout == "parallel"
    return in_string and any(other.kind == "short" and other.cell == sign.cell for other in others)


def _beside_a_short(finding: Finding, findings: list[Finding]) -> Finding:
    heats = finding.sign.kind == "hot_spot" and any(other.sign.kind == "short" for other in findings)
    return replace(finding, severity="critical") if heats else finding


def _size(sign: Sign) -> float:
    return 1 / sign.leak.ohm if sign.leak else sign.size


def _last_news_s(sign: Sign) -> float:
    """A limit still crossed, or a probe still hot, when an event began led up to it. All else before it stands."""
    return max(sign.detected_s, sign.measured_s if sign.kind in ("limit", "hot_spot") else 0)


def _order(finding: Finding) -> tuple[int, int, float, int]:
    sign = finding.sign
    size = sign.since_s if sign.kind == "thermal_event" else _size(sign)
    return -SEVERITIES.index(finding.severity), KINDS.index(sign.kind), -size, sign.cell or 0
