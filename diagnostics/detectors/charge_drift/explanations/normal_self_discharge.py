"""Healthy cells self-discharge unequally, and a few far faster than the rest: rates scatter by a factor, not a sum.

That is steady from the record's first day, so it cannot explain a drop that began later.
"""

import numpy as np

from diagnostics.arrays import Floats, robust_sigma
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack


def _most_rate(pack: FittedPack) -> float:
    days, deviations = pack.analysis.test.days, pack.analysis.drift
    return float(
        np.fmin(
            pack.parameters.tail_sigmas * robust_sigma(deviations[0] - deviations[-1]) / -days[0],
            pack.parameters.most_healthy_rate,
        )
    )


def _account(case: Case) -> Account | None:
    days, drop = case.pack.analysis.test.days, case.drop
    if (
        drop.scale != "days"
        or case.is_group
        or drop.days < case.parameters.from_the_start_share * (days[drop.end] - days[0])
    ):
        return None
    words = "It has lost charge steadily since the record began, no faster than a healthy cell's self-discharge can."
    return Account(_most_rate(case.pack) * drop.days, words)


def _hides(pack: FittedPack) -> Floats:
    return np.full(len(pack.days_seen), _most_rate(pack))


SELF_DISCHARGE = Explanation("self_discharge", _account, _hides, "Healthy cells' self-discharge differs this much.")
