"""Neighbours on one monitor board read low together, or are drained by it. That is no short in one of them.

It acquits nobody: a group that surely loses charge is reported as a drain, and until then the loss is in its detection
limit.
"""

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack
from diagnostics.features.neighbours import drops_with_neighbours, is_shared


def _account(case: Case) -> Account | None:
    drop, deviations = case.drop, case.pack.analysis.fits.level
    if case.is_group:
        return None
    if drop.scale == "days":
        shared = drops_with_neighbours(deviations, case.cell, drop.start, drop.end)
    else:
        shared = is_shared(drop.drops, case.cell)
    words = "Its neighbours have lost as much over the same time, as the cells of one monitor board do."
    return Account(drop.loss, words) if shared else None


def _hides(pack: FittedPack) -> Floats:
    hidden = np.zeros(len(pack.days_seen))
    for group in pack.analysis.groups:
        hidden[group.cells] = pack.limits.at_most[group.cells]
    return hidden


BOARD_DRIFT = Explanation(
    "board_drift", _account, _hides, "It drifts with its neighbours, by their board or by shorts."
)
