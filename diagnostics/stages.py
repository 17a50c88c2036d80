"""Running the detectors' two stages. One that fails or is skipped stops no other."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S
from diagnostics.detectors import DETECTORS
from diagnostics.features.records import Extracted, Feature, History, Outcome, Skip
from diagnostics.features.segments import Segment, Span
from diagnostics.health.tallies import TALLIES
from diagnostics.interface import Detector, Evaluation
from diagnostics.networks.cards import WeightsError
from diagnostics.results import DetectorState
from diagnostics.spec import PackSpec

logger = logging.getLogger(__name__)
_STALE_S = 7 * DAY_S


def features_of(wanted: Iterable[Detector | Feature]) -> dict[str, Feature]:
    """The features that these need, by name. One that several detectors read is among them once."""
    features = (each.feature if isinstance(each, Detector) else each for each in wanted)
    return {feature.name: feature for feature in features}


def extract_features(
    segment: Segment, spec: PackSpec, detectors: Iterable[Detector | Feature] = (*DETECTORS, TALLIES)
) -> dict[str, Outcome]:
    span, outcomes = segment.span, {}
    for name, feature in features_of(detectors).items():
        usable = segment if feature.reads_backlog else segment.without_backlog
        try:
            if usable is not None and (record := feature.extract(usable, spec)) is not None:
                outcomes[name] = Outcome("ran", record={key: np.asarray(values) for key, values in record.items()})
        except Skip as skip:
            outcomes[name] = Outcome("skipped", str(skip))
        except Exception as error:
            logger.exception("%s failed on the segment at %s", name, wording.iso(span.start_s))
            why = f"{type(error).__name__} on the data of {wording.date(span.start_s)}: {error}"
            outcomes[name] = Outcome("failed", why)
    return outcomes


def evaluate_each(
    cycles: Sequence[Extracted], spec: PackSpec, detectors: Sequence[Detector]
) -> tuple[dict[str, Evaluation], dict[str, DetectorState]]:
    """The evaluations of those that ran, and the state of all."""
    now_s, evaluations, states = cycles[-1][0].end_s if cycles else 0.0, {}, dict[str, DetectorState]()
    for detector in detectors:
        name, from_s = detector.feature.name, now_s - detector.look_back_s
        recent = [(span, own[name]) for span, own in cycles if name in own and span.end_s >= from_s]
        failure = next((outcome.reason for _, outcome in recent if outcome.state == "failed"), None)
        state, reason = "failed" if failure else "ran", failure
        try:
            evaluations[detector.name] = _if_current(detector.judge(_records(recent, detector), spec), now_s)
        except Skip as skip:
            state, reason = ("failed", failure) if failure else ("skipped", str(skip))
        except WeightsError as error:
            state, reason = "failed", str(error)
        except Exception as error:
            logger.exception("%s failed in its evaluation", detector.name)
            state, reason = "failed", f"{type(error).__name__}: {error}"
        states[detector.name] = {"state": state, "reason": reason, "flagged": []}
    return evaluations, states


def _records(outcomes: list[tuple[Span, Outcome]], detector: Detector) -> History:
    """The records among these outcomes. With none, the detector is skipped for the commonest reason."""
    if history := [(span, outcome.record) for span, outcome in outcomes if outcome.record is not None]:
        return history
    reasons = Counter(outcome.reason for _, outcome in outcomes)
    raise Skip(reasons.most_common(1)[0][0] if reasons else detector.needs)


def _if_current(evaluation: Evaluation, now_s: float) -> Evaluation:
    """A pack can go on logging without what a detector needs. Its old data then vouches for nothing."""
    if not evaluation.floor_span_s or not 0 < evaluation.floor_until_s < now_s - _STALE_S:
        return evaluation
    facts = evaluation.facts | {
        "not_judged": f"its last usable readings are from {wording.date(evaluation.floor_until_s)}"
    }
    facts.pop("caveat", None)
    facts.pop("smallest_visible_new_leak_percent_per_day", None)
    return replace(evaluation, floor=None, floor_span_s=None, cell_floors=(), against={}, facts=facts)
