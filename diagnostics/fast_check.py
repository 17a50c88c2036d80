"""The fast check: whether a pack's newest samples could change its findings, from its last few days alone.

It raises nothing itself. It only decides whether the whole look-back must be evaluated now, or can be deferred.
"""

from collections.abc import Callable, Sequence

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.features.records import Extracted, history_of
from diagnostics.interface import Detector, Evidence
from diagnostics.results import DiagnosisJson, FindingJson
from diagnostics.spec import PackSpec
from diagnostics.stages import evaluate_each
from diagnostics.verdict.earlier_findings import LASTING_KINDS
from diagnostics.wording import seconds

STANDS_FOR_S = 23 * HOUR_S  # A vehicle on a daily round is then evaluated whole as each day begins.
LEARNS_FROM_S = 5 * DAY_S  # before the last whole evaluation


def needed_features(detectors: Sequence[Detector]) -> list[str]:
    return [each.feature.name for each in detectors if each.is_fast or each.fast_check]


def can_stand(report: DiagnosisJson, detectors: Sequence[Detector]) -> bool:
    """Whether fast checks may follow this diagnosis: nothing is failing, and the main detectors that ran have one."""
    states = {name: each["state"] for name, each in report["detectors"].items()}
    checks = [each.fast_check for each in detectors if each.main_for and states.get(each.name) == "ran"]
    is_urgent = any(each["kind"] in LASTING_KINDS or each["severity"] == "critical" for each in report["findings"])
    return bool(checks) and all(checks) and "failed" not in states.values() and not is_urgent


def has_news(
    cycles: Sequence[Extracted],
    since_s: float,
    spec: PackSpec,
    known: Callable[[], Sequence[FindingJson]],
    detectors: Sequence[Detector],
) -> bool:
    """`known` gives the findings as of `since_s`."""
    new = [cycle for cycle in cycles if cycle[0].end_s > since_s]
    if any(each.state == "failed" for _, outcomes in new for each in outcomes.values()):
        return True
    return _fast_detectors_have_news(cycles, since_s, spec, known, detectors) or any(
        len(history_of(each.feature, new)) < len(new) or each.fast_check(history_of(each.feature, cycles), since_s)
        for each in detectors
        if each.fast_check
    )


def _fast_detectors_have_news(
    cycles: Sequence[Extracted],
    since_s: float,
    spec: PackSpec,
    known: Callable[[], Sequence[FindingJson]],
    detectors: Sequence[Detector],
) -> bool:
    evaluations, states = evaluate_each(cycles, spec, [each for each in detectors if each.is_fast])
    evidence = [each for evaluation in evaluations.values() for each in evaluation.signs]
    if any(each["state"] == "failed" for each in states.values()):
        return True
    if any(each.kind in LASTING_KINDS or each.blinds for each in evidence):
        return True
    current = [each for each in evidence if each.measured_s > since_s]
    return bool(current) and _has_a_new_episode(current, known())


def _has_a_new_episode(evidence: list[Evidence], known: Sequence[FindingJson]) -> bool:
    known_until_s = {
        (each["kind"], *each.get("places", ())): seconds(episodes[-1]["until"])
        for each in known
        if (episodes := each.get("episodes"))
    }
    return any(
        (each.episodes[-1].since_s if each.episodes else each.since_s) > known_until_s.get((each.kind, *each.places), 0)
        for each in evidence
    )
