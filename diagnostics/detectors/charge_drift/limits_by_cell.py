"""Each cell's detection limit: the fastest steady self-discharge that it could have, for all that is known."""

import numpy as np

from diagnostics.detectors.charge_drift.explanations.balancing import BALANCING
from diagnostics.detectors.charge_drift.explanations.contest import EXPLANATIONS, Contest
from diagnostics.detectors.charge_drift.explanations.interface import FittedPack
from diagnostics.detectors.charge_drift.explanations.short import SHORT
from diagnostics.interface import DetectionLimit, ShortSize


def limits_by_cell(pack: FittedPack, set_aside: dict[int, Contest]) -> tuple[DetectionLimit, ...]:
    """`set_aside` has the drops that were seen and not reported. Each could be a short all the same."""
    hidden = {each: each.hides(pack) for each in EXPLANATIONS}
    # Balancing takes a short out of the deviations, so it adds to what they leave room for. The rest leave it in.
    masked, limits = hidden[BALANCING], []
    table = np.array(list(hidden.values()))
    unmasked = np.max([rates for each, rates in hidden.items() if each is not BALANCING], axis=0)
    for cell, rate in enumerate(unmasked.tolist()):
        cause = EXPLANATIONS[int(np.argmax(table[:, cell]))]
        words, contest = cause.why_unsure, set_aside.get(cell)
        if contest and np.isfinite(rate):
            drop = contest.drop
            # One that has stopped may come and go, so it counts by its mean.
            days = max(drop.days, pack.span_days if drop.ended else 1.0)
            seen = (1 + pack.parameters.set_aside_error) * drop.loss / days
            if not drop.ended or seen > rate:
                rate, cause = max(rate, seen), contest.winner
                words = SHORT.why_unsure if contest.is_short else contest.words
        rate = rate * (1 + pack.parameters.curve_margin * pack.analysis.curve.error) + float(masked[cell])
        ohm = pack.at_one_ohm / rate
        limits.append(
            DetectionLimit(
                ShortSize(ohm, (ohm, ohm), 100 * rate) if rate < pack.parameters.useful_rate else None,
                cause.name,
                words,
            )
        )
    return tuple(limits)
