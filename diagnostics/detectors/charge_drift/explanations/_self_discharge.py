"""Sound cells self-discharge unequally, and a few far faster than the rest: rates scatter by a factor, not a sum.

That is steady from the record's first day, so it cannot explain a fall that began later.
"""

import numpy as np

from diagnostics.arrays import Floats, spread
from diagnostics.detectors.charge_drift.explanations._interface import Account, Case, Explanation, Pack

_TAIL = 9.0  # spreads: where one sound cell in ten million lies, if rates scatter by a fifth
_MOST_RATE = 0.0004  # a day: over 1% a month, which doubles a sound cell's
_FROM_THE_START = 0.95  # of the record


def _most_rate(pack: Pack) -> float:
    days, levels = pack.analysis.test.days, pack.analysis.drift
    return float(np.fmin(_TAIL * spread(levels[0] - levels[-1]) / -days[0], _MOST_RATE))


def _account(case: Case) -> Account | None:
    days, fall = case.pack.analysis.test.days, case.fall
    if fall.scale != "days" or case.is_group or fall.days < _FROM_THE_START * (days[fall.end] - days[0]):
        return None
    words = "It has lost charge steadily since the record began, no faster than a sound cell's self-discharge can."
    return Account(_most_rate(case.pack) * fall.days, words)


def _hides(pack: Pack) -> Floats:
    return np.full(len(pack.days_seen), _most_rate(pack))


SELF_DISCHARGE = Explanation("self_discharge", _account, _hides, "Sound cells' self-discharge differs this much.")
