"""A level is a voltage over a slope. Where the curve is flat or bends, a cell that differs from the rest is misplaced.

The error grows with how far the cell stands from the rest anyway, and averages out over days.
"""

import numpy as np

from diagnostics.arrays import Floats, highest, lowest, median, robust_sigma
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack


def _misplaced(pack: FittedPack, oddness: float, *, whole_days: bool, several: float) -> float:
    test = pack.analysis.test
    return test.leeway(oddness) / pack.parameters.averaged_by ** (several + (whole_days and not test.flat))


def _account(case: Case) -> Account:
    pack, cell, fall = case.pack, case.cell, case.fall
    analysis, daily = pack.analysis, fall.scale == "days"
    words = "It differs from the rest anyway, and can seem to lose this much where the voltage curve is flat or bends."
    if fall.scale == "minutes":
        return Account(fall.apart, words)  # at one bend, all of its distance from the rest can be misread
    several = fall.is_drawn_out if analysis.test.flat else fall.borne_out
    oddness = analysis.oddness(cell, analysis.fits_before(cell, fall))
    covers = case.parameters.min_loss + _misplaced(pack, oddness, whole_days=daily, several=several)
    if not analysis.test.flat:
        return Account(covers, words)
    levels = analysis.drift[:, cell]
    if not fall.is_drawn_out:
        # A day or two can misplace it by more than its whole distance from the rest, or than they have before.
        before = levels[max(fall.start - case.parameters.swing_days, 0) : fall.start + 1]
        swing = np.nan_to_num([1.5 * (highest(before) - lowest(before)), 2 * abs(median(before))]).max()
        covers = max(covers, case.parameters.min_loss + swing)
        if not levels[fall.start] - levels[fall.end] > 3 * np.sqrt(analysis.fits.covariance[cell][fall.end, fall.end]):
            covers = fall.loss  # it has gone round a knee of the curve that the rest have never reached
    # Days on the flat part shrink all levels alike, so a low cell seems to fall when they end.
    width = robust_sigma(analysis.drift[[fall.start, fall.end]]) + 1e-9
    covers = max(covers, case.as_the_others, -2 * levels[fall.end] * (1 - min(width[0] / width[1], 1.0)))
    if fall.start <= 1 and fall.end < case.parameters.first_days:
        covers = max(covers, case.parameters.old_imbalance + 1.5 * oddness)
    return Account(covers, words)


def _hides(pack: FittedPack) -> Floats:
    cells, young = (
        range(len(pack.days_seen)),
        pack.analysis.test.flat and len(pack.analysis.drift) <= pack.parameters.first_days,
    )
    misplaced = np.array([_misplaced(pack, pack.analysis.oddness(cell), whole_days=True, several=1) for cell in cells])
    return (pack.parameters.min_loss + misplaced + young * pack.parameters.old_imbalance) / pack.span_days


FLAT_CURVE = Explanation("flat_curve", _account, _hides, "The voltage curve places its charge poorly.")
