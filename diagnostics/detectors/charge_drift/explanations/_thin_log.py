"""A sparse or coarse log misplaces a cell for days on end, where a rich one averages its errors out.

A borrowed curve misreads a cell in proportion to how far it stands from the rest. A load that is not logged, or is
seen once an hour, leaves part of a cell's resistance in its level. A reading in coarse steps can sit one step off.
"""

import numpy as np

from diagnostics.arrays import Floats, median, spread
from diagnostics.detectors.charge_drift.explanations._interface import Account, Case, Explanation, Pack

_UNSEEN_USE = 0.01  # of capacity: what changes of use and season can move a sound cell by, unmodelled
_PARTING = 0.0003  # a day: what self-discharge and balancing can truly take from a sound cell, on top of that
_FINE_V = 0.002
_CHECKING = 3  # readings in a day, of which two outvote a lie
_DITHERED = 0.25  # of a step, is left once the voltage moves across many


def _misread(pack: Pack) -> Floats:
    analysis = pack.analysis
    blocks, curve, misread = analysis.blocks, analysis.curve, np.zeros(len(pack.days_seen))
    if blocks.step_v > _FINE_V:
        is_dithered = spread(blocks.median_v) > 2 * blocks.step_v and blocks.samples.mean() > 3
        misread += blocks.step_v * (_DITHERED if is_dithered else 1.2) / median(curve.at(curve.surface)[1])
    if curve.error:
        apart = analysis.each_oddness
        misread += _UNSEEN_USE + 1.5 * curve.error * min(float(np.ptp(curve.charge)) / 0.4, 1.0) * apart
    return misread


def _parting(pack: Pack) -> float:
    return _PARTING if pack.analysis.curve.error or pack.analysis.blocks.step_v > _FINE_V else 0.0


def _is_unchecked(case: Case) -> bool:
    """One reading can be a lie of any size, and a log with no neighbours in time has no way to check it.

    Coarse steps hide all of LFP's flat part, so a loss shows at once, whenever it came about.
    """
    analysis, fall = case.pack.analysis, case.fall
    if fall.is_drawn_out or analysis.test.flat:
        return not fall.is_drawn_out
    readings = np.bincount(analysis.blocks.day)[fall.start : fall.end + 1]
    return bool(analysis.curve.error) and not (fall.borne_out >= 0.5 and readings.min() >= _CHECKING)


def _account(case: Case) -> Account | None:
    pack, words = case.pack, "It has lost no more than so sparse or coarse a log can seem to show."
    if not (covers := float(_misread(pack)[case.cell])):
        return None
    return Account(case.fall.loss if _is_unchecked(case) else covers + _parting(pack) * case.fall.days, words)


def _hides(pack: Pack) -> Floats:
    analysis = pack.analysis
    if analysis.curve.error and analysis.test.flat:
        return np.full(len(pack.days_seen), np.inf)  # no other pack's curve says where this one is flat
    return 1.5 * _misread(pack) / pack.span_days + _parting(pack)


THIN_LOG = Explanation("thin_log", _account, _hides, "The log is too sparse or coarse to place its charge well.")
