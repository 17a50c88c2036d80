"""The OCV curve for a log that cannot teach its own: that of its pack type, or else of its chemistry."""

from functools import cache

import numpy as np

from diagnostics.arrays import Floats, starts_of
from diagnostics.chemistries import KNOWN, TYPICAL_SOC, TYPICAL_V
from diagnostics.features.blocks import Blocks
from diagnostics.features.ocv_fit import TABLE_STEP, OcvFit, fit_ocv
from diagnostics.spec import PackSpec

TYPE_ERROR, CHEMISTRY_ERROR = 0.08, 0.2  # of the slope, and so of every rate
_GRID = np.arange(0, 1 + TABLE_STEP / 2, TABLE_STEP)
_PRIOR_POINTS = 51
_USUAL_V_PER_C = 0.1
_LEAST_SWING = 0.1  # of capacity: less does not show the curve's slope


def ocv_for(blocks: Blocks, spec: PackSpec) -> OcvFit:
    """The pack's own OCV fit if enough charge was counted and the log is not mostly sparse, and else the prior."""
    starts = starts_of(blocks.segment)
    swing = (np.maximum.reduceat(blocks.charge, starts) - np.minimum.reduceat(blocks.charge, starts)).sum()
    in_company = np.bincount(blocks.segment)[blocks.segment] > 1
    if blocks.has_current and swing >= 3 * _LEAST_SWING and in_company.mean() > 0.5:
        own = fit_ocv(blocks, spec.chemistry)
        if np.ptp(own.grid) >= _LEAST_SWING:
            return own
    return _prior(blocks, spec)


@cache
def _table(points_v: tuple[float, ...], chemistry: str) -> tuple[Floats, Floats]:
    from scipy.interpolate import PchipInterpolator

    soc, rest_v = (np.linspace(0, 1, len(points_v)), points_v) if points_v else (TYPICAL_SOC, TYPICAL_V[chemistry])
    rest_v = PchipInterpolator(soc, rest_v)(_GRID)
    return rest_v, np.maximum(np.gradient(rest_v, TABLE_STEP), KNOWN[chemistry].least_slope_v)


def _prior(blocks: Blocks, spec: PackSpec) -> OcvFit:
    """Each block is placed by its voltage. On LFP's flat part only the BMS's state of charge can place it."""
    rest_v, slope_v = _table(spec.type_curve_v, spec.chemistry)
    load_v = _USUAL_V_PER_C * blocks.c_rate
    charge = np.interp(blocks.median_v - load_v, rest_v, _GRID)
    if spec.chemistry == "lfp":
        charge = np.where(np.isfinite(blocks.soc), np.clip(blocks.soc, 0, 1), charge)
    left_v = blocks.median_v - load_v - np.interp(charge, _GRID, rest_v)
    error = TYPE_ERROR if spec.type_curve_v else CHEMISTRY_ERROR
    if np.ptp(charge) < 0.2:
        error *= 2  # at one spot of the curve, nothing averages out
    return OcvFit(charge, charge, load_v, left_v, _GRID, rest_v, slope_v, error)


def as_prior(curve: OcvFit, chemistry: str) -> Floats | None:
    """A learnt curve as `PackSpec.type_curve_v` takes it. Beyond what its log has shown, it is the chemistry's."""
    low, high = np.quantile(curve.surface, [0.02, 0.98])
    if curve.error or high - low < 0.4:
        return None
    soc = np.linspace(0, 1, _PRIOR_POINTS)
    inside, typical_v = np.clip(soc, low, high), _table((), chemistry)[0]
    beyond_v = np.interp(soc, _GRID, typical_v) - np.interp(inside, _GRID, typical_v)
    return np.maximum.accumulate(curve.at(inside)[0] + beyond_v)
