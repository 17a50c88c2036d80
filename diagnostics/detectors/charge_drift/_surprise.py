"""Whether the cells stand where the last few days say that they should. A hundredth of the work of judging them."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats, Mask, median, spread
from diagnostics.interface import History


@dataclass(frozen=True)
class Settings:
    least_blocks: int = 40  # to learn from: about two days of use
    knots: int = 12  # along the voltage
    load_v: float = 0.1  # at 1C, roughly
    beyond_v: float = 0.03  # of the voltages that were learnt, past which nothing is expected
    own_noise_v: float = 0.0004  # what no other cell can predict
    lasting_blocks: int = 3
    least_v: float = 0.0012  # half of what the smallest loss that is ever reported reads as
    sigmas: float = 4.0  # of the cell's own scatter; a finding within hours takes ten
    apart_share: float = 0.05  # of a cell's distance from the rest, as it meets each bend of the curve alone


SETTINGS = Settings()
_ARRAYS = ("pack", "deviation_v")


def is_surprising(history: History, since_s: float) -> bool:
    """Whether a cell has sunk or gone unseen after `since_s`. Also where the days before cannot tell."""
    records = [record for _, record in history if "pack" in record]
    if any("pack" not in record or "mixed" in record for span, record in history if span.end_s > since_s):
        return True
    if len({(record["deviation_v"].shape[1], bool(record["log"][0])) for record in records}) != 1:
        return True
    pack, deviation_v = (np.concatenate([each[name] for each in records], dtype=float) for name in _ARRAYS)
    is_new, is_seen = pack[:, 0] > since_s, np.isfinite(deviation_v)
    rest_v = pack[:, 1] - SETTINGS.load_v * pack[:, 3]
    if np.count_nonzero(~is_new) < SETTINGS.least_blocks:
        return True
    if not is_new.any():
        return False
    if np.any(is_seen[~is_new][-SETTINGS.least_blocks :].any(axis=0) & ~is_seen[is_new][-8:].any(axis=0)):
        return True
    low_v, high_v = rest_v[~is_new].min(), rest_v[~is_new].max()
    if rest_v[is_new].min() < low_v - SETTINGS.beyond_v or rest_v[is_new].max() > high_v + SETTINGS.beyond_v:
        return True
    usual_v = np.nan_to_num(median(deviation_v[~is_new], axis=0))
    terms, weight = _terms(pack, (rest_v - low_v) / (high_v - low_v + 1e-3)), np.minimum(pack[:, -1], 5) / 5
    left_v = _unexplained(terms, np.where(is_seen, deviation_v - usual_v, 0), is_seen, weight * ~is_new)
    # Weighted, so that one short block at the end of an upload counts for little.
    sums_v, lasting = np.cumsum(left_v * weight[:, None], axis=0), SETTINGS.lasting_blocks
    sunk_v, is_new = (sums_v[:-lasting] - sums_v[lasting:]) / lasting, is_new[lasting:]
    least_v = np.hypot(SETTINGS.least_v, SETTINGS.sigmas * spread(sunk_v[~is_new], axis=0))
    return bool(np.any(sunk_v[is_new] > least_v + SETTINGS.apart_share * np.abs(usual_v)))


def _terms(pack: Floats, place: Floats) -> Floats:
    """What a sound cell's distance from the rest follows: the voltage, and the load by charge and warmth."""
    near = np.maximum(1 - np.abs(np.clip(place, 0, 1)[:, None] * (SETTINGS.knots - 1) - np.arange(SETTINGS.knots)), 0)
    warmth = np.nan_to_num(pack[:, 7] - median(pack[:, 7])) / 20
    return np.column_stack([near, pack[:, 3:6], pack[:, 3] * (place - 0.5), pack[:, 3] * warmth])


def _unexplained(terms: Floats, moved_v: Floats, is_seen: Mask, weight: Floats) -> Floats:
    """What neither the terms nor the other cells predict, as the blocks with a weight teach it."""
    weighted = terms.T * weight
    fit = np.linalg.solve(weighted @ terms + 1e-3 * np.eye(len(weighted)), weighted @ moved_v)
    left_v = np.where(is_seen, moved_v - terms @ fit, 0)
    together = (left_v.T * weight) @ left_v / weight.sum()
    precision = np.linalg.inv(together + (2 * SETTINGS.own_noise_v) ** 2 * np.eye(len(together)))
    return np.where(is_seen, left_v @ (precision / np.diag(precision)), 0)
