"""What the data rules out, or why it rules out nothing, in words."""

from diagnostics import wording
from diagnostics.detectors import main_detector
from diagnostics.interface import ShortSize
from diagnostics.results import DetectorState, Facts
from diagnostics.spec import PackSpec
from diagnostics.verdict.detection_limits import DetectionLimits, stated_rate


def ruled_out(limits: DetectionLimits, span_s: float, spec: PackSpec, has_a_loss: bool) -> str | None:
    """What the limits rule out over `span_s`, in words. None if most cells have no detection limit."""
    noun, doubted = spec.element, [cell for doubt in limits.doubts for cell in doubt["cells"]]
    rest = f" The other {noun}s have none above {_in_words(usual)}." if doubted and (usual := limits.usual) else ""
    if limit := limits.worst:
        set_by = f" That much could hide in {wording.named(noun, doubted)}.{rest}" if doubted else ""
        return _nothing_above(limit, span_s, spec, has_a_loss) + set_by
    reasons = " ".join(doubt["reason"] for doubt in limits.doubts if doubt["percent_per_day"] is None)
    return f"A short cannot be ruled out in {wording.named(noun, doubted)}. {reasons}{rest}" if rest else None


def _nothing_above(limit: ShortSize, span_s: float, spec: PackSpec, has_a_loss: bool) -> str:
    ohm, over = wording.figure(limit.ohm), f" over the last {wording.duration(span_s)}" if span_s else ""
    if has_a_loss and spec.layout == "cell":
        return f"This cell's data can show a short of {ohm} ohm or less."
    what = f"self-discharge above {_in_words(limit)}{over}" if limit.percent_per_day else f"short below {ohm} ohm"
    return f"No {'other ' * has_a_loss}{what}."


def why_not_judged(states: dict[str, DetectorState], facts: Facts, spec: PackSpec, has_a_loss: bool) -> str:
    is_extremes = "logging" in facts and facts["logging"]["kind"] == "extremes"
    state = states.get(main_detector("extremes" if is_extremes else spec.layout).name)
    if state and state["reason"]:
        return f"Not judged for soft shorts yet: {state['reason']}."
    if why := facts.get("not_judged"):
        return f"{'Other s' if has_a_loss else 'S'}oft shorts cannot be ruled out: {why}."
    return (
        "Other shorts cannot be ruled out beside this one."
        if has_a_loss
        else "Not judged for soft shorts yet: needs more data."
    )


def _in_words(limit: ShortSize) -> str:
    return f"{wording.self_discharge_rate(stated_rate(limit) or 0, of='')} ({wording.figure(limit.ohm)} ohm)"
