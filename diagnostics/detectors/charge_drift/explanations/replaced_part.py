"""A cell that changes at one stop, and then stays where it is, was replaced or charged by hand.

The analysis starts such cells anew, so the jump itself is never a drop. Only the days since can vouch for them.
A jump down may have been a short that opened and closed again, so it counts towards the detection limit.
"""

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack
from diagnostics.features.blocks import MIN_DAYS
from diagnostics.predicted_loss import Prediction


def _account(case: Case) -> Account | None:
    """Until the fit has learnt the new part's capacity and curve, its deviation can move by all that it differs."""
    analysis, drop = case.pack.analysis, case.drop
    spans_a_new_pack = analysis.new_pack_on and drop.start <= analysis.new_pack_on <= drop.end + 1
    day = analysis.restarts.get(case.cell, analysis.new_pack_on if spans_a_new_pack else None)
    if day is None or drop.start >= day + MIN_DAYS:
        return None
    if any(short.prediction == Prediction.REPEATED for short in analysis.trips.get(case.cell, ())):
        return None  # A hard short spoils its cell's fit, which can then seem to have another capacity.
    covers = drop.loss if drop.start < day or drop.end < day + MIN_DAYS - 1 else 0.0
    words = "Its level jumped and stayed, as when a part is replaced, and the days since are too few to judge it by."
    return Account(max(covers, case.parameters.min_loss + analysis.oddness(case.cell) / MIN_DAYS), words)


def _hides(pack: FittedPack) -> Floats:
    hidden, days = np.zeros(len(pack.days_seen)), pack.analysis.test.days
    for cell, day in pack.analysis.restarts.items():
        dropped = -pack.analysis.restart_changes.get(cell, 0.0) / pack.span_days * (days[day] >= -pack.span_days)
        hidden[cell] = max(pack.limits.found_from[cell], dropped) if pack.days_seen[cell] >= MIN_DAYS else np.inf
    return hidden


REPLACED_PART = Explanation("replaced_part", _account, _hides, "It seems to have been replaced or recharged lately.")
