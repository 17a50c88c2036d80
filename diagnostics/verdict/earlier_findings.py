"""Findings from outside what is evaluated now: from before the look-back, or from rows that could not be stored."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from diagnostics import wording
from diagnostics.interface import ONE_EVENT_WITHIN_S
from diagnostics.results import FindingJson
from diagnostics.verdict.findings import KINDS, SEVERITIES
from diagnostics.verdict.repairs import Repair
from diagnostics.wording import seconds

LASTING_KINDS = ("thermal_event", "short", "drain")  # No passing of time makes these harmless.


def are_one_event(first: FindingJson, second: FindingJson) -> bool:
    starts_s = [seconds(each["since"]) for each in (first, second)]
    ends_s = [seconds(each.get("last_heat_at") or each["detected_at"]) for each in (first, second)]
    return max(starts_s) <= min(ends_s) + ONE_EVENT_WITHIN_S


def are_one_case(first: FindingJson, second: FindingJson) -> bool:
    if first["kind"] != second["kind"]:
        return False
    return are_one_event(first, second) if first["kind"] == "thermal_event" else _are_one_place(first, second)


def _are_one_place(first: FindingJson, second: FindingJson) -> bool:
    """A group stays the same one while it gains or loses members."""
    if (first["cell"] and second["cell"]) or not ("places" in first and "places" in second):
        return first["cell"] == second["cell"]
    return not set(first["places"]).isdisjoint(second["places"])


def joined(findings: list[FindingJson], others: Sequence[FindingJson]) -> list[FindingJson]:
    """Worst first, and one for each case. Of two, the earlier in these lists stays."""
    findings = list(findings)
    for other in others:
        place = next((place for place, each in enumerate(findings) if are_one_case(each, other)), None)
        if place is None:
            findings.append(other)
        elif other["kind"] == "sensor":
            own = findings[place]
            severity = max(own["severity"], other["severity"], key=SEVERITIES.index)
            summary = f"{other['summary']} {own['summary']}"
            findings[place] = {**own, "severity": severity, "summary": summary, "next_step": other["next_step"]}
        elif other["kind"] == "thermal_event":  # a fire that several uploads show is as long as all of them
            last = max(findings[place].get("last_heat_at", ""), other.get("last_heat_at", ""), key=seconds)
            findings[place] = {**findings[place], "last_heat_at": last}
        elif other["ended_at"] and SEVERITIES.index(other["severity"]) > SEVERITIES.index(findings[place]["severity"]):
            # A hard short that closed long ago is not talked down by a faint one today.
            summary = f"{findings[place]['summary']} Earlier: {other['summary']}"
            findings[place] = {**findings[place], "severity": other["severity"], "summary": summary}
    return sorted(findings, key=lambda each: (-SEVERITIES.index(each["severity"]), KINDS.index(each["kind"])))


def not_repaired(findings: Iterable[FindingJson], repairs: Sequence[Repair]) -> list[FindingJson]:
    def is_repaired(finding: FindingJson, repair: Repair) -> bool:
        return repair.mends(finding["cells"], finding.get("places", ())) and seconds(finding["since"]) <= repair.time_s

    return [finding for finding in findings if not any(is_repaired(finding, repair) for repair in repairs)]


def checkpoints_s(ends_s: Iterable[float], now_s: float, reach_s: float) -> list[float]:
    """The days as of which a long record is evaluated too. They are fixed in the calendar, so each is done once."""
    ends_s, step_s = list(ends_s), reach_s / 2
    if not min(ends_s, default=now_s) < now_s - reach_s:
        return []
    return sorted(each for each in {math.ceil(end_s / step_s) * step_s for end_s in ends_s} if each <= now_s - step_s)


def evaluation_times_s(ends_s: list[float], reach_s: float) -> list[float]:
    """The times as of which a log is evaluated: the last segment's end before each checkpoint, and the last of all."""
    now_s = ends_s[-1] if ends_s else 0.0
    return [*(ends_s[bisect_right(ends_s, each) - 1] for each in checkpoints_s(ends_s, now_s, reach_s)), now_s]


def as_earlier(findings: Iterable[FindingJson], until_s: float) -> list[FindingJson]:
    def dated(finding: FindingJson) -> FindingJson:
        when = "" if finding["kind"] == "thermal_event" else f" That is as of {wording.date(until_s)}."
        return {**finding, "summary": finding["summary"] + when, "critical_between": None, "found_in": "earlier data"}

    return [dated(finding) for finding in findings if finding["kind"] in LASTING_KINDS]


def out_of_reach(by_checkpoint: Sequence[list[FindingJson]], now_s: float, reach_s: float) -> list[FindingJson]:
    """What began within reach is for today's evaluation alone. The latest word on a case comes first."""
    found = [each for own in reversed(by_checkpoint) for each in own if seconds(each["since"]) < now_s - reach_s]
    return joined([], found)
