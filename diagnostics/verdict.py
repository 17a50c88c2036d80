"""All detectors' evidence made into findings: one for each place and kind, and one for each cause."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from diagnostics import _advice, wording
from diagnostics._episodes import merged
from diagnostics._forecast import with_forecast
from diagnostics.arrays import DAY_S
from diagnostics.interface import Judgement, Leak, Sign
from diagnostics.results import FindingJson
from diagnostics.spec import NOMINAL_V, PackSpec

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
# The warmest that a probe gets for each watt in the cell beside it: twice an 18650 cell's figure in still air.
_MOST_RISE_C_PER_W = 50.0


@dataclass(frozen=True)
class Finding:
    sign: Sign  # the one that sizes it, dated by the earliest
    severity: str
    evidence: dict[str, str]  # by detector
    against: dict[str, str]

    @property
    def next_step(self) -> str:
        """As if it were the pack's only finding. A diagnosis gives all of them the safest advice."""
        return _advice.next_step(self.sign.kind, self.severity)

    def as_json(self) -> FindingJson:
        sign, leak, short = self.sign, self.sign.leak, wording.significant
        critical_s, rates = (leak.critical_in_s, leak.percent_per_day_range) if leak else (None, None)
        return {
            "cell": sign.cell,
            "cells": list(sign.members),
            "places": list(sign.places),
            "kind": sign.kind,
            "severity": self.severity,
            "since": wording.iso(sign.since_s),
            "detected_at": wording.iso(sign.detected_s),
            "ended_at": None if sign.ended_s is None else wording.iso(sign.ended_s),
            "episodes": [
                {"since": wording.iso(since_s), "until": wording.iso(until_s)} for since_s, until_s in sign.episodes
            ],
            "short_ohm": short(leak.ohm) if leak else None,
            "short_ohm_range": [short(ohm) for ohm in leak.ohm_range] if leak else None,
            "leak_percent_per_day": short(leak.percent_per_day) if leak and leak.percent_per_day else None,
            "leak_percent_per_day_range": [short(rate) for rate in rates] if rates else None,
            "lost_percent": short(leak.lost_percent, 2) if leak and leak.lost_percent is not None else None,
            "leak_ma": short(leak.current_ma) if leak and leak.current_ma else None,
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
    by_case: dict[Hashable, list[tuple[str, Sign]]] = defaultdict(list)
    for name, judgement in judgements.items():
        for sign in judgement.signs:
            if _SUPERSEDED.get((name, sign.kind)) not in judgements and severity_of(sign, spec):
                by_case[_case_of(sign)].append((name, sign))
    findings = [finding for signs in by_case.values() if (finding := _combine(signs, judgements, spec))]
    return sorted(_one_for_each_cause(findings, spec), key=_order)


def _case_of(sign: Sign) -> Hashable:
    """Signs of one kind at one place make one finding. Each thermal event is a finding of its own."""
    return sign.kind, sign.cell or sign.places, sign.since_s if sign.kind == "thermal_event" else None


def _worst(severities: Iterable[str | None]) -> str:
    return max(filter(None, severities), key=SEVERITIES.index)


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
    sizing = _sizing_short(proofs) if kind == "short" else max(proofs, key=lambda sign: _gravity(sign, spec))
    evidence |= {name: sign.summary for name, sign in signs if sign is sizing}
    # A short is as old as its earliest evidence. A fault that comes and goes is dated by the spell that is described.
    dating = [sizing] if sizing.episodes and kind != "short" else proofs
    detected_s = min(sign.detected_s for sign in dating)
    sign = replace(
        with_forecast(sizing, proofs, spec),
        since_s=min(detected_s, *(sign.since_s for sign in dating)),
        detected_s=detected_s,
        explanations=sizing.explanations or next((sign.explanations for sign in proofs if sign.explanations), ()),
        episodes=merged(episode for sign in proofs for episode in sign.episodes),
        blinds=any(sign.blinds for sign in proofs),
        may_be_emptied=any(sign.may_be_emptied for sign in proofs),
        may_follow_a_short=all(sign.may_follow_a_short for sign in proofs),
    )
    emptied = [other for _, other in signs if other.may_be_emptied and other.measured_s > sign.since_s]
    if kind == "short" and emptied:
        sign = replace(sign, summary=f"{sign.summary} {emptied[0].summary} So it may leak faster than that.")
    elif kind != "short" and (latest := max(proofs, key=lambda each: each.since_s)).since_s > sizing.last_evidence_s:
        sign = replace(sign, summary=f"{sign.summary} {latest.summary}", ended_s=latest.ended_s)
    # A hard short that could not be sized, or that has closed again, is not talked down by a slow leak's figure.
    graded = (sign, *emptied, *(other for other in proofs if other.leak is None or other.ended_s))
    return Finding(
        _with_losses(sign, proofs, spec), _worst(severity_of(other, spec) for other in graded), evidence, against
    )


def _with_losses(sign: Sign, proofs: list[Sign], spec: PackSpec) -> Sign:
    """With the current through its short, and all the charge that it has lost."""
    if (leak := sign.leak) is None:
        return sign
    if not (leak.percent_per_day and spec.capacity_ah):
        return replace(sign, leak=replace(leak, current_ma=1000 * NOMINAL_V[spec.chemistry] / leak.ohm))
    measured = [each.leak.lost_percent for each in proofs if each.leak and each.leak.lost_percent is not None]
    lost_percent = min(max(measured) if measured else _added_up_percent(sign, leak), 100.0)
    current_ma = 1000 * spec.capacity_ah * leak.percent_per_day / 100 / 24
    return replace(sign, leak=replace(leak, lost_percent=lost_percent, current_ma=current_ma))


def _added_up_percent(sign: Sign, leak: Leak) -> float:
    """Each measured resistance is taken to have held since the one before, while the short was open."""
    until_s = sign.ended_s or max(sign.measured_s, *(episode.until_s for episode in sign.episodes), sign.since_s)
    open_s = sign.episodes if sign.episodes and sign.episodes[0].since_s <= sign.since_s else [(sign.since_s, until_s)]
    points = [(each.time_s, each.ohm) for each in leak.history if each.time_s < until_s] + [(until_s, leak.ohm)]
    total, from_s = 0.0, sign.since_s
    for time_s, ohm in points:
        days = sum(max(min(end_s, time_s) - max(start_s, from_s), 0) for start_s, end_s in open_s) / DAY_S
        total, from_s = total + days * (leak.percent_per_day or 0) * leak.ohm / ohm, max(time_s, from_s)
    return total


def _sizing_short(proofs: list[Sign]) -> Sign:
    """Of the current measurements, the one that is surest of a low resistance."""
    open_now = [sign for sign in proofs if sign.ended_s is None] or proofs
    newest_s = max(sign.measured_s for sign in open_now)
    current = [sign for sign in open_now if sign.measured_s >= newest_s - DAY_S]
    return min(current, key=lambda sign: sign.leak.ohm_range[1] if sign.leak else float("inf"))


def _gravity(sign: Sign, spec: PackSpec) -> tuple[int, float, float]:
    """By severity, then by how recent an episode is, then by size."""
    return SEVERITIES.index(severity_of(sign, spec) or "watch"), sign.measured_s if sign.episodes else 0, _size(sign)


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
    every = findings
    for case in [_case_of(finding.sign) for finding in every]:
        effect = next(finding for finding in findings if _case_of(finding.sign) == case)
        if cause := next((other for other in findings if _explains(other.sign, effect.sign, spec)), None):
            findings = [
                _with_effect(each, effect) if each is cause else each for each in findings if each is not effect
            ]
    findings = [_graded_by_its_cause(finding, every, spec) for finding in findings]
    for event in [finding for finding in findings if finding.sign.kind == "thermal_event"]:
        findings = _with_what_it_caused(event, findings, spec)
    return findings


def _explains(cause: Sign, effect: Sign, spec: PackSpec) -> bool:
    """Whether one finding is only another view of the other."""
    is_its_short = cause.kind == "short" and effect.cell is not None and cause.cell == effect.cell
    match effect.kind:
        case "imbalance":
            return is_its_short
        case "hot_spot":  # in a parallel string, a short is known by its heat
            return is_its_short and spec.layout == "parallel"
        case "limit":
            return (is_its_short and effect.may_follow_a_short) or _is_its_loose_wire(cause, effect)
        case "short" if effect.cell is None:  # the lowest cell, which a list of cells has named
            return cause.kind in _LEAKS and bool(cause.members)
        case "short" if effect.leak and not effect.explanations:  # or it has already won against its group
            return cause.kind == "drain" and effect.cell in cause.cells and _size(effect) < 2 * _size(cause)
    return False


def _is_its_loose_wire(wire: Sign, limit: Sign) -> bool:
    """A voltage that is out of range only while its sense wire is loose is the wire's doing."""
    is_its_wire = wire.kind == "sensor" and wire.cell is not None and len(wire.cells) == 2 and limit.cell in wire.cells
    return is_its_wire and wire.since_s - DAY_S < limit.since_s and limit.measured_s < wire.last_evidence_s + DAY_S


def _with_effect(cause: Finding, effect: Finding) -> Finding:
    """The cause takes on its effect's severity and episodes, so that explaining a finding never loses its alarm."""
    severity = _worst([cause.severity, effect.severity])
    summary = cause.sign.summary if severity == cause.severity else f"{cause.sign.summary} {effect.sign.summary}"
    episodes = merged([*cause.sign.episodes, *effect.sign.episodes])
    return replace(cause, severity=severity, sign=replace(cause.sign, summary=summary, episodes=episodes))


def _with_what_it_caused(event: Finding, findings: list[Finding], spec: PackSpec) -> list[Finding]:
    # Not for ever: once the pack is repaired, a new fault must stand by itself.
    from_s, until_s = event.sign.since_s - 60, event.sign.measured_s + 3 * DAY_S
    caused = [
        finding
        for finding in findings
        if finding.sign.kind != "thermal_event" and from_s <= _last_news_s(finding.sign) <= until_s
    ]
    others = {cell for finding in caused for cell in finding.sign.members} - {event.sign.cell}
    summary = event.sign.summary + (
        f" With it or after it, {wording.named(spec.element, others)} failed or stopped reading." if others else ""
    )
    return [
        replace(event, sign=replace(event.sign, summary=summary)),
        *(finding for finding in findings if finding is not event and finding not in caused),
    ]


def _graded_by_its_cause(finding: Finding, findings: list[Finding], spec: PackSpec) -> Finding:
    """A hot spot is critical while it lasts, if one of the pack's shorts could give that heat."""
    if finding.sign.kind != "hot_spot" or finding.sign.ended_s is not None:
        return finding
    least_w = finding.sign.size / _MOST_RISE_C_PER_W
    shorts = [each.sign for each in findings if each.sign.kind == "short" and each.severity != "watch"]
    is_heated = any(short.ended_s is None and _most_heat_w(short, spec) >= least_w for short in shorts)
    return replace(finding, severity="critical") if is_heated else finding


def _most_heat_w(short: Sign, spec: PackSpec) -> float:
    least_ohm = short.leak.ohm_range[0] if short.leak else 0.0
    return NOMINAL_V[spec.chemistry] ** 2 / least_ohm if least_ohm else float("inf")


def _size(sign: Sign) -> float:
    return 1 / sign.leak.ohm if sign.leak else sign.size


def _last_news_s(sign: Sign) -> float:
    """A limit still crossed, or a probe still hot, when an event began led up to it. All else before it stands."""
    return max(sign.detected_s, sign.measured_s if sign.kind in ("limit", "hot_spot") else 0)


def _order(finding: Finding) -> tuple[int, int, float, int]:
    sign = finding.sign
    size = sign.since_s if sign.kind == "thermal_event" else _size(sign)
    return -SEVERITIES.index(finding.severity), KINDS.index(sign.kind), -size, sign.cell or 0
