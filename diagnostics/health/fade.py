"""One capacity from two witnesses, the voltages and the BMS, and its trend over time. All is in logarithms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import DAY_S, Floats, median
from diagnostics.features.records import Record
from diagnostics.health.matching import match
from diagnostics.health.periods import Bms, Use
from diagnostics.spec import PackSpec

YEAR_S = 365.25 * DAY_S
_BMS_ERRORS, _BMS_SHARES = np.array([0.03, 0.09]), np.array([0.7, 0.3])  # assumed: most are near, and some far off
_LEAST_ERROR, _LEAST_BMS_ERROR = 0.003, 0.015  # of one period
_METHOD_ERROR = 0.009  # a current sensor's gain, and what the models of load and hysteresis lack
_PER_C_RATE2 = 0.015  # at a hard load, diffusion bends the curve in ways that no circuit has
_CHECKS_WITHIN = 0.08  # voltages that leave more open than this are no check on a BMS
_PER_C = 0.0004  # how far a season may move the figure
_BENDS_PER_YEAR2 = 0.01  # how far ageing may stray from a straight line, so that old periods count less
_SCATTERS = (0.0, 0.003, 0.006, 0.01, 0.015, 0.025, 0.04, 0.06, 0.1, 0.2)
_CLEAR_SIGMAS, _CLEAR_AFTER_S, _CLEAR_PERIODS = 3.0, 150 * DAY_S, 8


@dataclass(frozen=True)
class Series:
    time_s: Floats
    value: Floats  # log Ah
    error: Floats  # of each against the others
    heat_c: Floats
    common_error: float
    bms: str | None
    bms_over_voltages: float


@dataclass(frozen=True)
class CapacityTrend:
    now: float
    now_error: float
    per_year: float
    per_year_error: float
    scatter: float  # how far the periods stray beyond their stated errors
    is_clear: bool


def middle_s(period: Record) -> float:
    return float(period["use"][:2].mean())


def capacities(periods: Sequence[Record], spec: PackSpec, rated_ah: float) -> Series:
    """Each period has a curve."""
    matched = match(periods, spec.chemistry, rated_ah, spec.rest_curve_v)
    told = Bms(*np.array([each.get("bms", np.full(len(Bms._fields), np.nan)) for each in periods]).T)
    has_bms = np.isfinite(told.capacity_ah)
    # A maker's 100% lies at a voltage of its own choosing.
    shown_full = median(((told.full_ah - matched.empty_ah) / matched.capacity_ah)[has_bms])
    full = np.clip(shown_full, 0.85, 1.15) if has_bms.any() else max(float(median(matched.top_soc)), 1.0)
    value, weight = np.log(matched.capacity_ah * (1 if spec.rest_curve_v else full)), 1 / matched.own_error**2
    common_error, state, apart = matched.common_error, None, 0.0
    if has_bms.any():
        bms, bms_weight = np.log(told.capacity_ah), has_bms / np.nan_to_num(told.error**2 + _LEAST_BMS_ERROR**2, nan=1)
        both = bms_weight * weight / (bms_weight + weight)
        apart = float(both @ np.nan_to_num(bms - value) / both.sum())
        value = (weight * value + bms_weight * np.nan_to_num(bms - apart)) / (weight + bms_weight)
        shift, common_error, state = _with_the_bms(apart, 1 / both.sum(), matched.common_error)
        value, weight = value + shift, weight + bms_weight
    load_error = _PER_C_RATE2 * float(median(np.array([each["load"] for each in periods])))
    uses = [Use(*each["use"]) for each in periods]
    heat_c = np.array([use.degree_s / use.probed_s if use.probed_s else np.nan for use in uses])
    time_s, error = np.array([middle_s(each) for each in periods]), np.sqrt(1 / weight + _LEAST_ERROR**2)
    return Series(time_s, value, error, heat_c, math.hypot(common_error, _METHOD_ERROR, load_error), state, apart)


def _with_the_bms(apart: float, apart_variance: float, voltage_error: float) -> tuple[float, float, str]:
    """How far the BMS moves the voltages' figure, the error that is left, and what the voltages say of the BMS."""
    if voltage_error > _CHECKS_WITHIN:
        return apart, float(np.sqrt(_BMS_SHARES @ _BMS_ERRORS**2)), "unchecked"
    own = _BMS_ERRORS**2 + apart_variance
    total = own + voltage_error**2
    share = np.log(_BMS_SHARES) - (apart**2 / total + np.log(total)) / 2
    share = np.exp(share - share.max()) / np.exp(share - share.max()).sum()
    shifts = apart * voltage_error**2 / total
    shift = float(share @ shifts)
    error = np.sqrt(share @ (own * voltage_error**2 / total + (shifts - shift) ** 2))
    differs = abs(apart) > 2 * np.sqrt(voltage_error**2 + apart_variance + _LEAST_BMS_ERROR**2)
    return shift, float(error), "disagrees" if differs else "agrees"


def trend(series: Series, now_s: float) -> CapacityTrend:
    years, warmth_c = (series.time_s - now_s) / YEAR_S, np.nan_to_num(series.heat_c - median(series.heat_c))
    design = np.column_stack([np.ones(len(years)), years, warmth_c])
    prior, left = np.diag([0, 1 / 0.05**2, 1 / _PER_C**2]), np.zeros(len(years))
    stated = series.error**2 + (_BENDS_PER_YEAR2 * years**2) ** 2

    def fitted(scatter: float) -> tuple[float, float, Floats, Floats]:
        """The fit and its restricted likelihood. One odd period counts as if it lay four sigmas off."""
        variance = np.maximum(stated + scatter**2, left**2 / 16)
        covariance = np.linalg.inv(design.T / variance @ design + prior)
        fit = covariance @ (design.T / variance @ series.value)
        cost = ((series.value - design @ fit) ** 2 / variance + np.log(variance)).sum() + fit @ prior @ fit
        return cost - np.linalg.slogdet(covariance)[1], scatter, fit, covariance

    for _ in range(2):
        _, scatter, fit, covariance = min(map(fitted, _SCATTERS), key=lambda each: each[0])
        left = series.value - design @ fit
    now_error, per_year_error = np.sqrt(np.diag(covariance)[:2]).tolist()
    is_long = np.ptp(series.time_s) >= _CLEAR_AFTER_S and len(years) >= _CLEAR_PERIODS
    is_clear = bool(is_long and fit[1] < -_CLEAR_SIGMAS * per_year_error)
    return CapacityTrend(float(fit[0]), now_error, float(fit[1]), per_year_error, scatter, is_clear)
