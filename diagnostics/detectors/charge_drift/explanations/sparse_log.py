"""A sparse or coarse log misplaces a cell for days on end, where a rich one averages its errors out.

A prior OCV curve misreads a cell in proportion to how far it stands from the rest. A load that is not logged, or is
seen once an hour, leaves part of a cell's resistance in its deviation. A reading in coarse steps can sit one step off.
"""

import numpy as np

from diagnostics.arrays import Floats, median, robust_sigma
from diagnostics.detectors.charge_drift.explanations.interface import Account, Case, Explanation, FittedPack


def _misread(pack: FittedPack) -> Floats:
    analysis = pack.analysis
    blocks, curve, misread = analysis.blocks, analysis.curve, np.zeros(len(pack.days_seen))
    if blocks.step_v > pack.parameters.fine_v:
        is_dithered = robust_sigma(blocks.median_v) > 2 * blocks.step_v and blocks.samples.mean() > 3
        misread += (
            blocks.step_v
            * (pack.parameters.dithered_share if is_dithered else pack.parameters.undithered_share)
            / median(curve.at(curve.surface)[1])
        )
    if curve.error:
        apart = analysis.each_oddness
        misread += (
            pack.parameters.unseen_use
            + pack.parameters.curve_margin * curve.error * min(float(np.ptp(curve.charge)) / 0.4, 1.0) * apart
        )
    return misread


def _parting(pack: FittedPack) -> float:
    return (
        pack.parameters.parting_rate
        if pack.analysis.curve.error or pack.analysis.blocks.step_v > pack.parameters.fine_v
        else 0.0
    )


def _is_unchecked(case: Case) -> bool:
    """One reading can be a lie of any size, and a log with no neighbours in time has no way to check it.

    Coarse steps hide all of LFP's flat part, so a loss shows at once, whenever it came about.
    """
    analysis, drop = case.pack.analysis, case.drop
    if drop.is_drawn_out or analysis.test.flat:
        return not drop.is_drawn_out
    readings = np.bincount(analysis.blocks.day)[drop.start : drop.end + 1]
    return bool(analysis.curve.error) and not (
        drop.borne_out >= 0.5 and readings.min() >= case.parameters.checking_readings
    )


def _account(case: Case) -> Account | None:
    pack, words = case.pack, "It has lost no more than so sparse or coarse a log can seem to show."
    if not (covers := float(_misread(pack)[case.cell])):
        return None
    return Account(case.drop.loss if _is_unchecked(case) else covers + _parting(pack) * case.drop.days, words)


def _hides(pack: FittedPack) -> Floats:
    analysis = pack.analysis
    if analysis.curve.error and analysis.test.flat:
        return np.full(len(pack.days_seen), np.inf)  # no other pack's curve says where this one is flat
    return pack.parameters.curve_margin * _misread(pack) / pack.span_days + _parting(pack)


SPARSE_LOG = Explanation("thin_log", _account, _hides, "The log is too sparse or coarse to place its charge well.")
