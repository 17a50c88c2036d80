"""Whether a pack's newest samples could change its findings, from its last few days alone.

A glance raises nothing itself. It only decides whether the whole look-back must be judged now, or can wait.
"""

from collections.abc import Callable, Sequence

from diagnostics import pipeline
from diagnostics._elsewhere import seconds
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.detectors import DETECTORS
from diagnostics.detectors.charge_drift._surprise import is_surprising
from diagnostics.interface import Detector, Sign
from diagnostics.results import DiagnosisJson, FindingJson
from diagnostics.spec import PackSpec

STANDS_FOR_S = 23 * HOUR_S  # so a vehicle on a daily round is judged whole as each day begins
LEARNS_FROM_S = 5 * DAY_S  # before the last whole judgement
_FAST = ("limits", "voltage_step", "hot_spot", "insulation", "sensors")
NEEDED = ("charge_drift", *_FAST)
_URGENT_KINDS = ("short", "drain", "thermal_event")


def can_stand(report: DiagnosisJson) -> bool:
    """Whether glances may follow this diagnosis: every cell was compared, and none is failing."""
    states = {name: each["state"] for name, each in report["detectors"].items()}
    return (
        states.get("charge_drift") == "ran"
        and states.get("gap_drift") != "ran"
        and "failed" not in states.values()
        and not any(each["kind"] in _URGENT_KINDS or each["severity"] == "critical" for each in report["findings"])
    )


def has_news(
    cycles: Sequence[pipeline.Measured],
    since_s: float,
    spec: PackSpec,
    known: Callable[[], Sequence[FindingJson]],
    detectors: Sequence[Detector] = DETECTORS,
) -> bool:
    """`known` gives the findings as of `since_s`."""
    new = [outcomes for span, outcomes in cycles if span.end_s > since_s]
    if any(each.state == "failed" for outcomes in new for each in outcomes.values()):
        return True
    if not all("charge_drift" in outcomes and outcomes["charge_drift"].record for outcomes in new):
        return True
    judgements, states = pipeline._judge_each(cycles, spec, [each for each in detectors if each.name in _FAST])
    signs = [sign for judgement in judgements.values() for sign in judgement.signs]
    if any(each["state"] == "failed" for each in states.values()) or any(_is_urgent(sign) for sign in signs):
        return True
    if signs:
        known_until_s = {
            (each["kind"], *each.get("places", ())): seconds(episodes[-1]["until"])
            for each in known()
            if (episodes := each.get("episodes"))
        }
        for sign in (sign for sign in signs if sign.measured_s > since_s):
            began_s = sign.episodes[-1].since_s if sign.episodes else sign.since_s
            if began_s > known_until_s.get((sign.kind, *sign.places), 0.0):
                return True
    return is_surprising(pipeline._drift_history(cycles), since_s)


def _is_urgent(sign: Sign) -> bool:
    return sign.kind in _URGENT_KINDS or sign.blinds
