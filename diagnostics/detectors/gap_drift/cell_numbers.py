"""What the numbers of the lowest and the highest cell tell: which cell is shorted, and what ails one that does not."""

from collections.abc import Iterator

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, Floats, Ints, Mask
from diagnostics.chart_data import SharesView
from diagnostics.detectors.gap_drift.parameters import Parameters
from diagnostics.features.gaps import Gaps
from diagnostics.interface import Evidence
from diagnostics.spec import PackSpec


def _share(numbers: Ints, rows: Mask, most: int) -> Floats:
    """The share of these rows in which each cell's number is logged. Rows with no number do not count."""
    counts = np.bincount(numbers[rows], minlength=most + 1).astype(float)
    counts[0] = 0
    return counts / max(counts.sum(), 1)


def dropping_cell(gaps: Gaps, since_s: float, until_s: float) -> int | None:
    """The cell that has taken over as the lowest while quiet, or else the one that was so all along."""
    time_s, most = gaps.blocks.time_s, int(gaps.lowest.max())
    until_s = min(until_s, time_s[-1])
    later = time_s >= (since_s + until_s) / 2
    late = _share(gaps.lowest, later & gaps.is_quiet if (later & gaps.is_quiet).any() else later, most)
    before = _share(gaps.lowest, gaps.is_quiet & (time_s < max(since_s, time_s[0] + 2 * DAY_S)), most)
    score = late - 0.8 * before
    return int(np.argmax(score)) if score.max() > 0.1 else None


def shares(gaps: Gaps, parameters: Parameters) -> SharesView | None:
    """How often each of the commonest cells has lately been the lowest."""
    time_s, charge, quiet, most = gaps.blocks.time_s, gaps.curve.charge, gaps.is_quiet, int(gaps.lowest.max())
    lately, middle = time_s > time_s[-1] - parameters.wear_days * DAY_S, np.median(charge[gaps.is_quiet])
    when = {
        "Quiet, fuller": quiet & (charge >= middle),
        "Quiet, emptier": quiet & (charge < middle),
        "Driving": ~quiet & (-gaps.discharging > gaps.charging),
        "Charging": ~quiet & (-gaps.discharging <= gaps.charging),
    }
    table = {name: _share(gaps.lowest, lately & rows, most) for name, rows in when.items()}
    if not (table := {name: share for name, share in table.items() if share.any()}):
        return None
    share = np.array(list(table.values()))
    cells = np.argsort(-share.sum(axis=0), kind="stable")[: min(5, share.any(axis=0).sum())]
    return {"when": list(table), "cells": cells.tolist(), "percent": 100 * share[:, cells].T}


def wear_of_extremes(
    gaps: Gaps, spec: PackSpec, shorted: set[int | None], parameters: Parameters
) -> Iterator[Evidence]:
    """A cell is measured against the pack's mean whenever it is an extreme.

    A weak cell is the lowest when empty and the highest when full. A resistive one is the lowest under load and the
    highest on charge. One that is only out of balance is the lowest throughout.
    """
    blocks, curve, above_v = gaps.blocks, gaps.curve, gaps.above_mean_v
    if curve.error or gaps.flat or not gaps.cells:
        return
    usable = np.isfinite(above_v) & (blocks.time_s > blocks.time_s[-1] - 2 * parameters.wear_days * DAY_S)
    c_rate, centred = gaps.charging + gaps.discharging, curve.charge - np.median(curve.charge)
    volts_per_c = float(blocks.c_rate @ curve.load_v / (blocks.c_rate @ blocks.c_rate))
    design = np.column_stack([gaps.slope_v, gaps.slope_v * centred, volts_per_c * c_rate])
    counts = np.bincount(np.append(gaps.lowest[usable], 0))
    for cell in sorted(set(np.flatnonzero(counts >= parameters.wear_least_blocks).tolist()) - shorted - {0}):
        rows = usable & ((gaps.lowest == cell) | (gaps.highest == cell))
        own_v = np.where(gaps.lowest == cell, above_v - gaps.gap_v, above_v)[rows]
        sizes = np.linalg.lstsq(design[rows], own_v)[0]
        noise_v = np.std(own_v - design[rows] @ sizes) * np.sqrt(5)  # neighbouring blocks share their errors
        errors = noise_v * np.sqrt(np.diag(np.linalg.pinv(design[rows].T @ design[rows])))
        on_both_sides = np.sum(usable & (gaps.highest == cell)) >= parameters.wear_least_blocks / 3
        deviation, stretch, resistance = np.where(np.abs(sizes) > parameters.wear_sigmas * errors, sizes, 0.0)
        deviation += parameters.pack_sensor_v / float(np.median(gaps.slope_v))
        found = {"high_resistance": resistance * on_both_sides, "low_capacity": stretch / (1 + abs(stretch))}
        found = {
            kind: size for kind, size in found.items() if 100 * size >= getattr(spec.thresholds, f"{kind}_percent")[0]
        }
        for kind, size in (found or {"imbalance": min(deviation, 0.0)}).items():
            summary = f"{spec.element.title()} {cell} {wording.wear(kind, 100 * size, spec.element)}."
            yield Evidence(
                kind,
                cell,
                blocks.time_s[rows][0],
                blocks.time_s[rows][parameters.wear_least_blocks - 1],
                summary,
                100 * abs(size),
            )
