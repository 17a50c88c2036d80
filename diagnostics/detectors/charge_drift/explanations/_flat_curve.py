"""A level is a voltage over a slope. Where the curve is flat or bends, a cell that differs from the rest is misplaced.

The error grows with how far the cell stands from the rest anyway, and averages out over days.
"""

import numpy as np

from diagnostics.arrays import Floats, highest, lowest, median, spread
from diagnostics.detectors.charge_drift.explanations._interface import Account, Case, Explanation, Pack
from diagnostics.detectors.charge_drift.leaks import SETTINGS as LEAK_SETTINGS

_AVERAGED = 4.0  # by which a whole day lessens the error, and several days again
_LATELY_DAYS = 20
_FIRST_DAYS = 7  # of use, over which an old imbalance in LFP can come to light bit by bit
_OLD_IMBALANCE = 0.07


def _misplaced(pack: Pack, oddness: float, *, whole_days: bool, several: float) -> float:
    test = pack.analysis.test
    return test.leeway(oddness) / _AVERAGED ** (several + (whole_days and not test.flat))


def _account(case: Case) -> Account:
    pack, cell, fall = case.pack, case.cell, case.fall
    analysis, daily = pack.analysis, fall.scale == "days"
    words = "It differs from the rest anyway, and can seem to lose this much where the voltage curve is flat or bends."
    if fall.scale == "minutes":
        return Account(fall.apart, words)  # at one bend, all of its distance from the rest can be misread
    several = fall.is_drawn_out if analysis.test.flat else fall.borne_out
    oddness = analysis.oddness(cell, analysis.fits_before(cell, fall))
    covers = LEAK_SETTINGS.min_loss + _misplaced(pack, oddness, whole_days=daily, several=several)
    if not analysis.test.flat:
        return Account(covers, words)
    levels = analysis.drift[:, cell]
    if not fall.is_drawn_out:
        # A day or two can misplace it by more than its whole distance from the rest, or than they have before.
        before = levels[max(fall.start - _LATELY_DAYS, 0) : fall.start + 1]
        swing = np.nan_to_num([1.5 * (highest(before) - lowest(before)), 2 * abs(median(before))]).max()
        covers = max(covers, LEAK_SETTINGS.min_loss + swing)
        if not levels[fall.start] - levels[fall.end] > 3 * np.sqrt(analysis.fits.covariance[cell][fall.end, fall.end]):
            covers = fall.loss  # it has gone round a knee of the curve that the rest have never reached
    # Days on the flat part shrink all levels alike, so a low cell seems to fall when they end.
    width = spread(analysis.drift[[fall.start, fall.end]]) + 1e-9
    covers = max(covers, case.as_the_others, -2 * levels[fall.end] * (1 - min(width[0] / width[1], 1.0)))
    if fall.start <= 1 and fall.end < _FIRST_DAYS:
        covers = max(covers, _OLD_IMBALANCE + 1.5 * oddness)
    return Account(covers, words)


def _hides(pack: Pack) -> Floats:
    cells, young = range(len(pack.days_seen)), pack.analysis.test.flat and len(pack.analysis.drift) <= _FIRST_DAYS
    misplaced = np.array([_misplaced(pack, pack.analysis.oddness(cell), whole_days=True, several=1) for cell in cells])
    return (LEAK_SETTINGS.min_loss + misplaced + young * _OLD_IMBALANCE) / pack.span_days


FLAT_CURVE = Explanation("flat_curve", _account, _hides, "The voltage curve places its charge poorly.")
