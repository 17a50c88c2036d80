"""When a growing short will turn critical, from the resistances that any detector has measured over time."""

import math
from collections.abc import Sequence
from dataclasses import replace

from diagnostics import wording
from diagnostics.interface import Evidence, ShortSize
from diagnostics.spec import PackSpec


def with_forecast(sizing: Evidence, proofs: Sequence[Evidence], spec: PackSpec) -> Evidence:
    """The sign that sizes a short, with the soonest forecast of all the signs of it."""
    if not sizing.leak or sizing.ended_s is not None or sizing.leak.critical_in_s:
        return sizing
    if sizing.leak.ohm <= _critical_ohm(sizing.leak, spec):
        return sizing
    times_s = [
        [evidence.measured_s + wait_s for wait_s in waits_s]
        for evidence in proofs
        if evidence.leak and evidence.leak.growing and evidence.ended_s is None
        if (waits_s := evidence.leak.critical_in_s or _critical_in_s(evidence.leak, spec))
    ]
    if not times_s:
        return sizing
    soonest_s, latest_s = (max(time_s - sizing.measured_s, 0.0) for time_s in min(times_s))
    size = replace(sizing.leak, growing=True, critical_in_s=(soonest_s, latest_s))
    return replace(sizing, leak=size, summary=f"{sizing.summary} {wording.forecast(soonest_s, latest_s)}")


def _critical_ohm(size: ShortSize, spec: PackSpec) -> float:
    """The resistance from which this short is critical, by its heat or by how fast it drains the cell."""
    limits = spec.thresholds
    if spec.layout == "parallel":
        return limits.parallel_critical_ohm
    draining_ohm = size.ohm * (size.percent_per_day or 0) / (24 * limits.short_critical_percent_per_hour)
    return max(limits.short_critical_ohm, draining_ohm)


def _critical_in_s(size: ShortSize, spec: PackSpec) -> tuple[float, float] | None:
    """If the resistance keeps falling by the same share a day, as it has since the times when it was surely higher."""
    if not size.history:
        return None
    now, critical_ohm = size.history[-1], _critical_ohm(size, spec)
    higher = [then for then in size.history if then.low_ohm >= now.high_ohm and then.time_s < now.time_s]
    rates = [
        math.log(then.ohm / now.ohm) / (now.time_s - then.time_s) for then in higher if now.ohm < then.ohm < math.inf
    ]
    if not rates:
        return None
    least, most = (math.log(max(ohm / critical_ohm, 1.0)) for ohm in (now.low_ohm, now.high_ohm))
    return least / max(rates), most / min(rates)
