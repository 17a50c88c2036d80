"""Where each cell should stand against the others, by its last days. The fast path holds new rows against that."""

from typing import NamedTuple

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, highest, lowest, median, robust_sigma, zeroed
from diagnostics.features.blocks import BLOCK_S, MIN_DAYS, Columns, has_blocks, highest_deviation_v
from diagnostics.features.records import Feature, History, Record
from diagnostics.features.segments import Segment
from diagnostics.quality import GAP_S
from diagnostics.spec import PackSpec

WINDOW_S = 480.0  # over which a cell's voltage is averaged, so that one noisy minute wakes nobody
_KNOTS = np.arange(24)  # along the voltage
_LEAST_BLOCKS, _MOST_BLOCKS, _LEARNT_S = 40, 800, 14 * DAY_S
_LATEST_S = 3600.0  # These teach nothing yet, or a short that has just opened would pass for usual.
_STANDING_BLOCKS = 12  # before those, which show where each cell stands now
_OUTLIER_V, _OWN_NOISE_V = 0.01, 0.0008


class Sinking(NamedTuple):
    """How far below its prediction a cell must stand. The three parts add up."""

    least_v: float
    sigmas: float  # of the cell's own scatter
    apart_share: float  # of its distance from the rest, as it meets each bend of the curve alone


class _Axes(NamedTuple):
    """Where the learnt blocks lie. Beyond them, a cell is predicted as at their edge."""

    v_per_c: float  # what the load adds to the pack's voltage at once
    slow_v_per_c: float
    low_v: float  # without the load
    span_v: float
    coldest_c: float
    hottest_c: float
    last_s: float

    @classmethod
    def of(cls, blocks: Columns) -> "_Axes":
        is_unbroken = np.diff(blocks.time_s) < 2 * BLOCK_S
        changes = np.diff(np.column_stack([blocks.c_rate, blocks.slow_lag, blocks.median_v]), axis=0)[is_unbroken]
        # The charge moves the voltage too, by about the load times the time.
        causes = np.column_stack([changes[:, :2], (blocks.c_rate[1:] * np.diff(blocks.time_s) / HOUR_S)[is_unbroken]])
        per_c = np.linalg.solve(causes.T @ causes + 1e-3 * np.eye(3), causes.T @ changes[:, 2])[:2].clip(0, 0.3)
        rest_v = blocks.median_v - per_c[0] * blocks.c_rate - per_c[1] * blocks.slow_lag
        heat_c = zeroed(np.array([lowest(blocks.temperature_c), highest(blocks.temperature_c)]))
        return cls._make([*per_c, rest_v.min(), np.ptp(rest_v) + 0.01, *heat_c, blocks.time_s[-1]])

    def terms(self, blocks: Columns) -> Floats:
        """What a cell's distance from the rest follows: the voltage, the load by charge and warmth, and its drift."""
        c_rate, heat_c = blocks.c_rate, blocks.temperature_c.clip(self.coldest_c, self.hottest_c)
        warmth = zeroed(heat_c - (self.coldest_c + self.hottest_c) / 2) / 20
        rest_v = blocks.median_v - self.v_per_c * c_rate - self.slow_v_per_c * blocks.slow_lag
        place = np.clip((rest_v - self.low_v) / self.span_v, 0, 1)
        near = np.maximum(1 - np.abs(place[:, None] * _KNOTS[-1] - _KNOTS), 0)
        loads = [c_rate, np.abs(c_rate), blocks.fast_lag, blocks.slow_lag, c_rate * (place - 0.5), c_rate * warmth]
        return np.column_stack([near, *loads, (blocks.time_s - self.last_s) / _LEARNT_S])


def learn_prediction(history: History, columns: slice = slice(None)) -> Record:
    """From records of blocks. It is empty where the next day is still too early for any trend to be evaluated."""
    dated = [(span.end_s, record) for span, record in history if has_blocks(record)]
    if len({end_s // DAY_S for end_s, _ in dated}) < MIN_DAYS - 1:
        return {}
    width = dated[-1][1]["deviation_v"].shape[1]
    records = [own for end_s, own in dated if end_s > dated[-1][0] - _LEARNT_S and own["deviation_v"].shape[1] == width]
    every = Columns.of(records)
    stop = int(np.searchsorted(every.time_s, every.time_s[-1] - _LATEST_S))
    rows = slice(max(stop - _MOST_BLOCKS, 0), stop)
    blocks = Columns._make(values[rows] for values in every)
    if len(blocks.time_s) < _LEAST_BLOCKS:
        return {"cannot_tell": np.array(True)}
    deviation_v = np.concatenate([each["deviation_v"] for each in records], dtype=float)[rows, columns]
    axes, usual_v = _Axes.of(blocks), zeroed(median(deviation_v, axis=0))
    terms, weight = axes.terms(blocks), np.minimum(blocks.samples, 5) / 5
    weighted = terms.T * weight
    sizes = np.linalg.solve(weighted @ terms + 1e-3 * np.eye(len(weighted)), weighted @ zeroed(deviation_v - usual_v))
    left_v = deviation_v - usual_v - terms @ sizes
    quiet_v = zeroed(left_v).clip(-_OUTLIER_V, _OUTLIER_V)
    together = (quiet_v.T * weight) @ quiet_v / weight.sum()
    precision = np.linalg.inv(together + _OWN_NOISE_V**2 * np.eye(len(together)))
    unshared = precision / np.diag(precision)  # It takes out of each cell what the others predict of it.
    return {
        "axes": np.array(axes),
        "usual_v": usual_v + zeroed(median(left_v[-_STANDING_BLOCKS:], axis=0)),
        "sizes": sizes.astype(np.float32),
        "unshared": unshared.astype(np.float32),
        "sigma_v": zeroed(robust_sigma(np.where(np.isnan(left_v), np.nan, quiet_v @ unshared), axis=0)),
        "samples": median(blocks.samples),
    }


def lately(feature: Feature, segment: Segment, spec: PackSpec) -> Record:
    """The blocks of an upload's rows, and of the window before them."""
    awake_s = segment.span.start_s - segment.log.time_s[np.diff(segment.log.time_s, prepend=-np.inf) > GAP_S][-1]
    return feature.extract(segment.from_earlier(min(WINDOW_S, awake_s)), spec) or {}


def has_sunk(record: Record, prediction: Record, by: Sinking, columns: slice = slice(None)) -> bool:
    """Whether a cell stands that far below its prediction in these blocks, or the prediction cannot tell."""
    if not prediction or not has_blocks(record):
        return False
    blocks, deviation_v = Columns.of([record]), highest_deviation_v(record)[:, columns]
    if "cannot_tell" in prediction or deviation_v.shape[1] != len(prediction["usual_v"]):
        return True
    predicted_v = prediction["usual_v"] + _Axes(*prediction["axes"]).terms(blocks) @ prediction["sizes"]
    left_v = zeroed(deviation_v - predicted_v)
    quiet_v = left_v.clip(-_OUTLIER_V, _OUTLIER_V)
    own_v = left_v - quiet_v + quiet_v @ prediction["unshared"]
    age_s = blocks.time_s[:, None] - blocks.time_s
    weight = ((age_s >= 0) & (age_s <= WINDOW_S)) * blocks.samples
    samples = weight @ np.isfinite(deviation_v) + 1e-9
    sunk_v = -(weight @ np.where(np.isnan(deviation_v), 0, own_v)) / samples
    sigma_v = prediction["sigma_v"] * np.sqrt(np.maximum(prediction["samples"] / samples, 1))
    least_v = np.hypot(by.least_v, by.sigmas * sigma_v) + by.apart_share * np.abs(predicted_v)
    has_a_window = blocks.time_s >= min(blocks.time_s[0] + WINDOW_S / 2, blocks.time_s[-1])  # The last always counts.
    return bool((sunk_v > least_v)[has_a_window].any())
