"""A short explains any drop, so it wins where nothing else does. What it hides is a short too faint for the test."""

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack


def _account(case: Case) -> Account:
    return Account(case.drop.loss, "Nothing else accounts for what it has lost.")


def _hides(pack: FittedPack) -> Floats:
    return np.maximum(pack.limits.found_from, pack.limits.at_most)


SHORT = Explanation("leak", _account, _hides, "Its charge has fallen or scattered, but not beyond doubt.")
