"""What else the fit shows: lost capacity, high resistance, imbalance, the pack's capacity, a current offset."""

from typing import Any

import numpy as np

from diagnostics import wording
from diagnostics.arrays import HOUR_S, Floats, median, starts_of
from diagnostics.detectors.base import Sign
from diagnostics.drift.analysis import Analysis
from diagnostics.drift.cell_fit import CellFits
from diagnostics.drift.neighbours import MIN_GROUP
from diagnostics.spec import PackSpec

_SIGMAS = 5.0
_RECENT_DAYS = 4
_OFFSET_C_RATE = 0.008
_MIN_CAPACITY_SWING = 0.2


def _recent(fits: CellFits) -> tuple[Floats, Floats]:
    """Each cell's level over the last days, and that figure's error."""
    levels, covariance = (
        fits.level[-_RECENT_DAYS:].T,
        np.array([each[-_RECENT_DAYS:, -_RECENT_DAYS:] for each in fits.covariance]),
    )
    weight = np.isfinite(levels) / np.diagonal(covariance, axis1=1, axis2=2)
    weight /= np.where(weight.any(axis=1), weight.sum(axis=1), np.nan)[:, None]
    return (weight * np.nan_to_num(levels)).sum(axis=1), np.sqrt(np.einsum("ci,cij,cj->c", weight, covariance, weight))


def look_alikes(analysis: Analysis, spec: PackSpec) -> list[Sign]:
    fits, noun, limits = analysis.fits, spec.element, spec.thresholds
    level, level_error = _recent(fits)
    lost, resistance = 1 - fits.capacity / median(fits.capacity), fits.resistance - median(fits.resistance)
    weak = (100 * lost >= limits.low_capacity_percent[0]) & (lost > _SIGMAS * fits.capacity_error)
    resistive = resistance > _SIGMAS * fits.resistance_error
    # A bad joint shows most in load steps, which leave diffusion out. Cells read at different moments
    # can seem to as well, so a step figure counts only as far as the slow fit bears it out.
    resistance = np.fmax(resistance, np.minimum(analysis.blocks.step_excess, 2.5 * resistance))
    resistive &= 100 * resistance >= limits.high_resistance_percent[0]
    # A cell of another capacity is level with the rest at one state of charge only, and that is no imbalance.
    offset = level - median(level)
    apart = np.abs(offset) - np.where(np.abs(lost) > 0.02, 0.5 * np.abs(lost), 0)
    unbalanced = (100 * apart >= limits.imbalance_percent[0]) & (np.abs(offset) > _SIGMAS * level_error)
    grouped = np.zeros(len(level), bool)
    signs = []
    drifting = [
        group for group in analysis.groups if 100 * np.abs(group.course[-3:]).mean() >= limits.imbalance_percent[0]
    ]
    for group in drifting:
        grouped[group.cells.start : group.cells.stop] = True
        unbalanced[group.cells.start : group.cells.stop] &= (
            np.abs(offset - median(offset[group.cells.start : group.cells.stop]))[group.cells.start : group.cells.stop]
            >= limits.imbalance_percent[0] / 100
        )
    if drifting:
        members = tuple((np.flatnonzero(grouped) + 1).tolist())
        size = 100 * max(float(np.abs(group.course[-3:]).mean()) for group in drifting)
        crossed = int(
            np.argmax(np.max([100 * np.abs(group.course) for group in drifting], axis=0) >= limits.imbalance_percent[0])
        )
        summary = (
            f"{wording.named(noun, members).capitalize()} have drifted from the rest as groups, by up to {size:.1f}% "
            "of their charge. Neighbours that move together point to a monitor board or its balancing, not to shorts."
        )
        signs.append(
            Sign("imbalance", None, fits.day_s[max(crossed - 1, 0)], fits.day_s[crossed], summary, size, cells=members)
        )

    kinds = (
        (
            "low_capacity",
            weak,
            lost,
            "holds {size:.0f}% less charge than the median {noun}",
            "hold up to {size:.0f}% less charge than the median {noun}",
        ),
        (
            "high_resistance",
            resistive,
            resistance,
            "has {size:.0f}% more resistance than the median {noun}",
            "have up to {size:.0f}% more resistance than the median {noun}",
        ),
        (
            "imbalance",
            unbalanced,
            offset,
            "stands {size:.1f}% of its charge {side} the median {noun}, with no sign of a leak",
            "stand up to {size:.1f}% of their charge from the median {noun}",
        ),
    )
    for kind, found, sizes, one, many in kinds:
        cells = np.flatnonzero(found).tolist()
        # Many cells with one ailment are one job for the workshop, unless one is far worse than the rest.
        crowd = (
            [cell for cell in cells if abs(sizes[cell]) < 2 * median(np.abs(sizes[cells]))]
            if len(cells) >= MIN_GROUP
            else []
        )
        for members in [[cell] for cell in cells if cell not in crowd] + [crowd] * bool(crowd):
            size, first_day = 100 * float(np.abs(sizes[members]).max()), analysis.restarts.get(members[0], 0)
            words = (one if len(members) == 1 else many).format(
                size=size, noun=noun, side="below" if sizes[members[0]] < 0 else "above"
            )
            numbers = tuple(cell + 1 for cell in members)
            since_s, detected_s = fits.day_s[first_day], fits.day_s[min(first_day + 3, len(fits.day_s) - 1)]
            cell, group_cells = (numbers[0], ()) if len(numbers) == 1 else (None, numbers)
            signs.append(
                Sign(
                    kind,
                    cell,
                    since_s,
                    detected_s,
                    f"{wording.named(noun, numbers).capitalize()} {words}.",
                    size,
                    cells=group_cells,
                )
            )
    return signs


def pack_capacity(analysis: Analysis, spec: PackSpec) -> dict[str, Any] | None:
    """Capacity from each wide segment, smoothed.

    In ampere-hours where the BMS's state of charge says how much of the whole a segment was. Otherwise
    the voltage can only say how it compares with the other segments.
    """
    blocks, curve = analysis.blocks, analysis.curve
    starts = starts_of(blocks.segment)
    wide = (
        np.maximum.reduceat(blocks.charge, starts) - np.minimum.reduceat(blocks.charge, starts) >= _MIN_CAPACITY_SWING
    )
    has_soc = bool(np.isfinite(blocks.soc).mean() > 0.8)
    slope_v = curve.at(curve.surface)[1]
    shown = blocks.soc if has_soc else blocks.charge + curve.residual_v / slope_v
    weight = np.isfinite(shown) * (1.0 if has_soc else np.minimum(slope_v, 1.0) ** 2) + 1e-12
    shown = np.nan_to_num(shown)
    centred = (
        blocks.charge
        - (np.add.reduceat(weight * blocks.charge, starts) / np.add.reduceat(weight, starts))[blocks.segment]
    )
    stretch = (
        np.add.reduceat(weight * centred * shown, starts) / (np.add.reduceat(weight * centred**2, starts) + 1e-30)
    )[wide]
    usable = (stretch > 0.3) & (stretch < 3)
    if usable.sum() < 3 or (not has_soc and spec.chemistry == "lfp"):
        return None
    each = (spec.capacity_ah or 1.0 if has_soc else 100.0) / stretch[usable]
    smooth = [float(np.median(each[max(0, end - 20) : end])) for end in range(3, len(each) + 1)]
    return {
        "unit": "Ah" if has_soc else "%",
        "time_s": blocks.time_s[starts][wide][usable],
        "each": each,
        "smooth": [np.nan, np.nan, *smooth],
    }


def current_offset(analysis: Analysis, spec: PackSpec) -> list[Sign]:
    """A current sensor's offset: charge that is counted, hour after hour, but that the voltage never shows."""
    blocks = analysis.blocks
    starts = starts_of(blocks.segment)
    hours = (np.maximum.reduceat(blocks.time_s, starts) - blocks.time_s[starts])[:-1] / HOUR_S
    slipped = (blocks.step[1:] - np.diff((analysis.curve.charge - blocks.charge)[starts]))[hours > 0.5]
    c_rates = slipped / hours[hours > 0.5]
    offset = float(median(c_rates))
    if len(c_rates) < 8 or abs(offset) < _OFFSET_C_RATE or np.mean(c_rates * offset > 0) < 0.8 or not spec.capacity_ah:
        return []
    summary = (
        f"The current sensor seems to read about {wording.figure(abs(offset) * spec.capacity_ah, 1)} A too "
        f"{'high' if offset > 0 else 'low'}: it counts charge that the voltages do not show. Cells are compared "
        "with each other, so leaks are still found."
    )
    return [Sign("sensor", None, blocks.time_s[0], analysis.fits.day_s[-1], summary, severity="watch")]
