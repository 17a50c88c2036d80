"""Capacity from voltages: how far each period's curve must be stretched to be its chemistry's.

The cell's own curve is unknown, but is the same in all periods. So the change from one period to the next is sure, and
the level only as sure as the log shows the curve's ends and bends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from diagnostics.arrays import Floats, median
from diagnostics.chemistries import CURVE_SOC, KNOWN
from diagnostics.features.records import Record

_STEP = 0.0025
_GRID = np.arange(-0.15, 1.3, _STEP)
_WARPS, _RIPPLES = 6, 18
_SHAPES = _WARPS + _RIPPLES
_GIVEN_WITHIN = 0.005  # of capacity: how far a pack's bends may lie from those of its type's curve
_WINDOW_ERROR = 0.02  # of capacity: where a maker calls a cell empty and full
_LFP_STEP_SOC, _LFP_STEPS_SOC = 0.73, (0.6, 0.73)  # the step lies lower in a cell with more lithium
_ROUNDS = 20


@dataclass(frozen=True)
class Match:
    """One value a period. Errors are standard deviations of the logarithm."""

    capacity_ah: Floats
    own_error: Floats
    common_error: float
    empty_ah: Floats  # where on its curve the cell would be empty
    top_soc: Floats  # the highest charge that it was seen at


class _Prior(NamedTuple):
    """A curve, and the ways in which a cell that is like it may differ, each at its usual size."""

    rest_v: Floats
    warps: Floats  # move its bends along it
    ripples_v: Floats

    def shaped(self, shape: Floats) -> tuple[Floats, Floats]:
        """The curve with so much of each, and its derivatives."""
        warped = _GRID + self.warps @ shape[:_WARPS]
        slope_v = (np.interp(warped + 0.005, _GRID, self.rest_v) - np.interp(warped - 0.005, _GRID, self.rest_v)) / 0.01
        rest_v = np.interp(warped, _GRID, self.rest_v) + self.ripples_v @ shape[_WARPS:]
        return rest_v, np.column_stack([slope_v[:, None] * self.warps, self.ripples_v])


def _on_grid(soc: Sequence[float] | Floats, rest_v: Sequence[float]) -> Floats:
    from scipy.interpolate import PchipInterpolator

    inside, slopes_v = np.clip(_GRID, 0, 1), np.diff(rest_v) / np.diff(soc)
    return PchipInterpolator(soc, rest_v)(inside) + np.where(_GRID < 0, slopes_v[0], slopes_v[-1]) * (_GRID - inside)


@lru_cache(maxsize=32)
def _priors(chemistry: str, given_v: tuple[float, ...]) -> list[_Prior]:
    if given_v:
        return [_with_shapes(_on_grid(np.linspace(0, 1, len(given_v)), given_v), _GIVEN_WITHIN, 0.004, [])]
    known = KNOWN[chemistry]
    steps = _LFP_STEPS_SOC if chemistry == "lfp" else (_LFP_STEP_SOC,)
    places = [np.interp(CURVE_SOC, [0, _LFP_STEP_SOC, 0.94, 1], [0, step, 0.94, 1]) for step in steps]
    families = [[_on_grid(soc, curve_v) for curve_v in known.curves_v] for soc in places]
    return [_with_shapes(curve_v, known.bends_within, 0.02, family) for family in families for curve_v in family]


def _with_shapes(own_v: Floats, warp: float, offset_v: float, others_v: list[Floats]) -> _Prior:
    apart, away_v = _GRID[:, None] - _GRID, 0.25 * (np.array([own_v, *others_v]) - own_v)
    ripple_v = offset_v * (0.1 + own_v[np.searchsorted(_GRID, 0.85)] - own_v[np.searchsorted(_GRID, 0.4)])
    covariance = away_v.T @ away_v + offset_v**2 + 0.001**2 * np.exp(-((apart / 0.06) ** 2))
    covariance += ripple_v**2 * (np.exp(-((apart / 0.3) ** 2)) + 0.1 * np.exp(-((apart / 0.08) ** 2)))
    sizes, shapes = np.linalg.eigh(covariance[::3, ::3])
    ripples_v = covariance[:, ::3] @ shapes[:, -_RIPPLES:] / np.sqrt(sizes[-_RIPPLES:])
    orders = np.arange(1, _WARPS + 1)
    return _Prior(own_v, np.sin(np.pi * np.clip(_GRID, 0, 1)[:, None] * orders) * warp / orders**1.5, ripples_v)


class _Points:
    """All periods' curves, padded to one length. Charge is in rated capacities below each one's highest point."""

    def __init__(self, periods: Sequence[Record], rated_ah: float) -> None:
        table = np.zeros((len(periods), max(len(each["curve"]) for each in periods), 3))
        for row, each in zip(table, periods, strict=True):
            row[:] = each["curve"][-1] * (1, 1, 0)
            row[: len(each["curve"])] = each["curve"]
        self.top_ah = table[:, -1, 0]
        self.charge, self.rest_v = (table[..., 0] - self.top_ah[:, None]) / rated_ah, table[..., 1]
        self.is_seen = table[..., 2] > 0
        noise_v = np.array([each["noise_v"] for each in periods])[:, None]
        self.share = 0.5 + 3 / np.maximum(table[..., 2], 1)  # neighbouring points and blocks err together
        rise_v = np.array([np.ptp(each["curve"][:-3, 1]) for each in periods])
        # What is left of the load is not the same at both ends, and so tilts the curve.
        self.load_error = noise_v[:, 0] / np.maximum(rise_v, 0.02)
        self.variance = self.share * noise_v**2 + 0.001**2

    def start(self, curve_v: Floats) -> tuple[Floats, Floats]:
        """Each period's top and stretch, from a coarse search. Its latest periods find the stretch."""
        tops, stretches = np.arange(0.4, 1.2, 0.01), np.exp(np.arange(-0.35, 0.7, 0.05))

        def cost(rows: slice, stretch: float) -> Floats:
            soc = tops[:, None, None] + stretch * self.charge[rows, ::-3]
            left_v = (self.rest_v[rows, ::-3] - np.interp(soc, _GRID, curve_v)) * self.is_seen[rows, ::-3]
            return np.log1p((left_v / 0.02) ** 2).sum(axis=2)

        stretch = min(stretches, key=lambda each: cost(slice(-3, None), each).min(axis=0).sum() + 5 * np.log(each) ** 2)
        return tops[cost(slice(None), stretch).argmin(axis=0)], np.full(len(self.charge), np.log(stretch))


def _fit(points: _Points, prior: _Prior) -> tuple[float, Floats, Floats, Floats, float]:
    """Gauss-Newton on the shape and on each period's top, log stretch and offset, which are eliminated first."""
    own, shape = np.column_stack([*points.start(prior.rest_v), np.zeros(len(points.charge))]), np.zeros(_SHAPES)
    own_prior = np.array([1 / 0.5**2, 1 / 0.25**2, 1 / 0.003**2])
    usual = np.array([0.9, float(median(own[:, 1])), 0.0])
    for round_ in range(_ROUNDS):
        now_v, shapes_v = prior.shaped(shape)
        moved = np.exp(own[:, 1:2]) * points.charge
        soc = np.clip(own[:, :1] + moved, _GRID[0], _GRID[-1])
        slope_v = (np.interp(soc + 0.005, _GRID, now_v) - np.interp(soc - 0.005, _GRID, now_v)) / 0.01
        left_v = points.rest_v - np.interp(soc, _GRID, now_v) - own[:, 2:]
        variance = points.variance + points.share * (0.003 * slope_v) ** 2
        weight = points.is_seen / (variance + left_v**2 / 8)
        by_own = np.stack([slope_v, slope_v * moved, np.ones_like(soc)], axis=2)
        by_shape = shapes_v[np.rint((soc - _GRID[0]) / _STEP).astype(int)]
        weighted = (by_own * weight[..., None]).transpose(0, 2, 1)
        inverse = np.linalg.inv(weighted @ by_own + np.diag(own_prior))
        cross, pull = weighted @ by_shape, (weighted @ left_v[..., None])[..., 0] - own_prior * (own - usual)
        through, alone = inverse @ cross, (inverse @ pull[..., None])[..., 0]
        flat, flat_cross = by_shape.reshape(-1, _SHAPES), cross.reshape(-1, _SHAPES)
        flat_weighted = flat.T * weight.ravel()
        normal = flat_weighted @ flat + np.eye(_SHAPES) - flat_cross.T @ through.reshape(-1, _SHAPES)
        step = np.linalg.solve(normal, flat_weighted @ left_v.ravel() - shape - flat_cross.T @ alone.ravel())
        move = alone - through @ step
        damping = 1 / max(1, float(np.abs(median(move[:, :2], axis=0)).max()) / 0.04, np.abs(step[:_WARPS]).max())
        own, shape = own + np.clip(damping * move, -0.05, 0.05), shape + damping * step
        if round_ > 2 and np.abs(move[:, 1]).max() < 1e-3:
            break
    misfit = 8 * (points.is_seen * np.log1p(left_v**2 / (8 * variance))).sum()
    cost = misfit / np.sqrt(len(own)) + shape @ shape
    inflation = np.maximum((weight * left_v**2).sum(axis=1) / points.is_seen.sum(axis=1), 1)
    doubt = np.sqrt(inflation * inverse[:, 1, 1] + points.load_error**2)
    common = np.average(through[:, 1], axis=0, weights=1 / doubt**2)
    return cost, own[:, 0], own[:, 1], doubt, float(np.sqrt(common @ np.linalg.solve(normal, common)))


def match(periods: Sequence[Record], chemistry: str, rated_ah: float, given_v: tuple[float, ...] = ()) -> Match:
    """Each known curve is tried, and counts by how well it fits."""
    points = _Points(periods, rated_ah)
    fits = [_fit(points, prior) for prior in _priors(chemistry, given_v)]
    costs, tops, stretches, doubts, commons = (np.array(each) for each in zip(*fits, strict=True))
    weight = np.exp((costs.min() - costs) / 4)
    weight /= weight.sum()
    top_soc, stretch, own_error = weight @ tops, weight @ stretches, weight @ doubts
    apart = np.average(stretches - stretch, axis=1, weights=1 / own_error**2)
    common_error = np.sqrt(weight @ (commons**2 + apart**2) + (_GIVEN_WITHIN if given_v else _WINDOW_ERROR) ** 2)
    capacity_ah = rated_ah * np.exp(-stretch)
    return Match(capacity_ah, own_error, float(common_error), points.top_ah - top_soc * capacity_ah, top_soc)
