"""The fast check: whether the cells stand where the last few days predict. It costs a hundredth of the whole."""

import numpy as np

from diagnostics.arrays import Floats, Mask, median, robust_sigma
from diagnostics.detectors.charge_drift.parameters import DEFAULTS, Parameters
from diagnostics.features.blocks import Columns, has_blocks, has_current
from diagnostics.features.records import History


def is_surprising(history: History, since_s: float, parameters: Parameters = DEFAULTS) -> bool:
    """Whether a cell has sunk or gone unseen after `since_s`. Also where the days before cannot tell."""
    records = [record for _, record in history if has_blocks(record)]
    if any(not has_blocks(record) or "mixed" in record for span, record in history if span.end_s > since_s):
        return True
    if len({(record["deviation_v"].shape[1], has_current(record)) for record in records}) != 1:
        return True
    blocks, deviation_v = Columns.of(records), np.concatenate([each["deviation_v"] for each in records], dtype=float)
    is_new = blocks.time_s > since_s
    if np.count_nonzero(~is_new) < parameters.check_least_blocks:
        return True
    return bool(is_new.any()) and _departs_from_the_past(blocks, deviation_v, is_new, parameters)


def _departs_from_the_past(blocks: Columns, deviation_v: Floats, is_new: Mask, parameters: Parameters) -> bool:
    is_seen, rest_v = np.isfinite(deviation_v), blocks.median_v - parameters.check_load_v * blocks.c_rate
    if np.any(is_seen[~is_new][-parameters.check_least_blocks :].any(axis=0) & ~is_seen[is_new][-8:].any(axis=0)):
        return True
    low_v, high_v = rest_v[~is_new].min(), rest_v[~is_new].max()
    if (
        rest_v[is_new].min() < low_v - parameters.check_beyond_v
        or rest_v[is_new].max() > high_v + parameters.check_beyond_v
    ):
        return True
    usual_v = np.nan_to_num(median(deviation_v[~is_new], axis=0))
    terms, weight = (
        _terms(blocks, (rest_v - low_v) / (high_v - low_v + 1e-3), parameters),
        np.minimum(blocks.samples, 5) / 5,
    )
    left_v = _unexplained(terms, np.where(is_seen, deviation_v - usual_v, 0), is_seen, weight * ~is_new, parameters)
    # Weighted, so that one short block at the end of an upload counts for little.
    sums_v, lasting = np.cumsum(left_v * weight[:, None], axis=0), parameters.check_lasting_blocks
    sunk_v, is_new = (sums_v[:-lasting] - sums_v[lasting:]) / lasting, is_new[lasting:]
    least_v = np.hypot(parameters.check_least_v, parameters.check_sigmas * robust_sigma(sunk_v[~is_new], axis=0))
    return bool(np.any(sunk_v[is_new] > least_v + parameters.check_apart_share * np.abs(usual_v)))


def _terms(blocks: Columns, place: Floats, parameters: Parameters) -> Floats:
    """What a healthy cell's distance from the rest follows: the voltage, and the load by charge and warmth."""
    near = np.maximum(
        1 - np.abs(np.clip(place, 0, 1)[:, None] * (parameters.check_knots - 1) - np.arange(parameters.check_knots)), 0
    )
    warmth, c_rate = np.nan_to_num(blocks.temperature_c - median(blocks.temperature_c)) / 20, blocks.c_rate
    return np.column_stack([near, c_rate, blocks.fast_lag, blocks.slow_lag, c_rate * (place - 0.5), c_rate * warmth])


def _unexplained(terms: Floats, moved_v: Floats, is_seen: Mask, weight: Floats, parameters: Parameters) -> Floats:
    """What neither the terms nor the other cells predict, as the blocks with a weight teach it."""
    weighted = terms.T * weight
    fit = np.linalg.solve(weighted @ terms + 1e-3 * np.eye(len(weighted)), weighted @ moved_v)
    left_v = np.where(is_seen, moved_v - terms @ fit, 0)
    together = (left_v.T * weight) @ left_v / weight.sum()
    precision = np.linalg.inv(together + (2 * parameters.own_noise_v) ** 2 * np.eye(len(together)))
    return np.where(is_seen, left_v @ (precision / np.diag(precision)), 0)
