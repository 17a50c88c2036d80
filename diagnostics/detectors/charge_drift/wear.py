"""What else the fit shows: lost capacity, high resistance, imbalance, the pack's capacity, a current offset."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diagnostics import wording
from diagnostics.arrays import HOUR_S, Floats, Mask, median, robust_sigma, starts_of
from diagnostics.chart_data import CapacityView
from diagnostics.detectors.charge_drift.analysis import Analysis
from diagnostics.features.cell_fit import CellFits
from diagnostics.features.neighbours import MIN_GROUP, Group
from diagnostics.interface import Evidence
from diagnostics.spec import PackSpec

_RECENT_DAYS = 4
_MIN_CAPACITY_SWING = 0.2


def _recent(fits: CellFits) -> tuple[Floats, Floats]:
    """Each cell's deviation over the last days, and that figure's error."""
    deviations, covariance = (
        fits.level[-_RECENT_DAYS:].T,
        np.array([each[-_RECENT_DAYS:, -_RECENT_DAYS:] for each in fits.covariance]),
    )
    weight = np.isfinite(deviations) / np.diagonal(covariance, axis1=1, axis2=2)
    weight /= np.where(weight.any(axis=1), weight.sum(axis=1), np.nan)[:, None]
    return (weight * np.nan_to_num(deviations)).sum(axis=1), np.sqrt(
        np.einsum("ci,cij,cj->c", weight, covariance, weight)
    )


def wear_evidence(analysis: Analysis, spec: PackSpec, drained: Sequence[int] = ()) -> list[Evidence]:
    """The `drained` cells are low for a known reason."""
    fits, limits = analysis.fits, spec.thresholds
    lost = 1 - fits.capacity / median(fits.capacity)
    weak = (100 * lost >= limits.low_capacity_percent[0]) & (
        lost > analysis.parameters.wear_sigmas * fits.capacity_error
    )

    resistance = fits.resistance - median(fits.resistance)
    resistive = resistance > analysis.parameters.wear_sigmas * fits.resistance_error
    # A bad joint shows most in load steps, which leave diffusion out. Cells read at different moments
    # can seem to as well, so a step figure counts only as far as the slow fit bears it out.
    # A weak cell's steps also hold its quicker fall along the curve.
    in_steps = analysis.blocks.step_excess - np.where(weak, lost, 0)
    resistance = np.fmax(resistance, np.minimum(in_steps, analysis.parameters.most_step_ratio * resistance))
    resistive &= 100 * resistance >= limits.high_resistance_percent[0]

    deviation, day_error = _recent(fits)
    # A prior OCV curve stretches a low cell's distance as lost capacity would, and so does a load that is not logged.
    weak &= (
        lost > analysis.parameters.weak_curve_errors * analysis.curve.error * np.abs(np.nan_to_num(deviation))
    ) & analysis.blocks.has_current
    offset, least = deviation - median(deviation), limits.imbalance_percent[0] / 100
    # A cell of another capacity is level with the rest at one state of charge only, and that is no imbalance.
    apart = np.abs(offset) - np.where(np.abs(lost) > 0.02, 0.5 * np.abs(lost), 0)
    unbalanced = (apart >= least) & (np.abs(offset) > analysis.parameters.wear_sigmas * day_error)
    drifting = [group for group in analysis.groups if np.abs(group.course[-3:]).mean() >= least]
    for group in drifting:
        unbalanced[group.cells] &= np.abs(offset[group.cells] - median(offset[group.cells])) >= least
    unbalanced[list(drained)] = False
    drifting = [group for group in drifting if not set(group.cells) & set(drained)]
    return [
        *([_group_evidence(analysis, drifting, spec)] if drifting else []),
        *_cell_evidence(analysis, "low_capacity", weak, lost, spec),
        *_cell_evidence(analysis, "high_resistance", resistive, resistance, spec),
        *_cell_evidence(analysis, "imbalance", unbalanced, offset, spec),
    ]


def _group_evidence(analysis: Analysis, groups: list[Group], spec: PackSpec) -> Evidence:
    members, day_s = tuple(cell + 1 for group in groups for cell in group.cells), analysis.fits.day_s
    percent = 100 * np.abs([group.course for group in groups])
    size = float(percent[:, -3:].mean(axis=1).max())
    crossed = int(np.argmax(percent.max(axis=0) >= spec.thresholds.imbalance_percent[0]))
    summary = (
        f"{wording.named(spec.element, members).capitalize()} have drifted from the rest as groups, by up to "
        f"{size:.1f}% of their charge. Neighbours that move together point to a monitor board or its balancing."
    )
    return Evidence("imbalance", None, day_s[max(crossed - 1, 0)], day_s[crossed], summary, size, cells=members)


def wear_in_words(kind: str, size: float, noun: str) -> str:
    """`wording.wear` for a size that is a share. Programs may call it."""
    return wording.wear(kind, 100 * size, noun)


def _cell_evidence(analysis: Analysis, kind: str, found: Mask, sizes: Floats, spec: PackSpec) -> Iterator[Evidence]:
    cells, day_s = np.flatnonzero(found).tolist(), analysis.fits.day_s
    # Many cells with one ailment are one job for the workshop, unless one is far worse than the rest.
    crowd = [cell for cell in cells if 0 < sizes[cell] * median(sizes[cells]) < 2 * median(sizes[cells]) ** 2]
    crowd = crowd if len(crowd) >= MIN_GROUP else []
    for members in [[cell] for cell in cells if cell not in crowd] + [crowd] * bool(crowd):
        size, first_day = 100 * float(np.abs(sizes[members]).max()), analysis.restarts.get(members[0], 0)
        numbers = tuple(cell + 1 for cell in members)
        words = wording.wear(kind, np.copysign(size, sizes[members[0]]), spec.element, several=len(members) > 1)
        summary = f"{wording.named(spec.element, numbers).capitalize()} {words}."
        cell, group = (numbers[0], ()) if len(numbers) == 1 else (None, numbers)
        yield Evidence(
            kind, cell, day_s[first_day], day_s[min(first_day + 3, len(day_s) - 1)], summary, size, cells=group
        )


def usable_room(analysis: Analysis) -> Floats | None:
    """What each cell can take in and give from the usual state of charge, in capacities of the median cell."""
    fits, curve = analysis.fits, analysis.curve
    deviation, day_error = _recent(fits)
    if curve.error or not max(median(fits.capacity_error), median(day_error)) < analysis.parameters.usable_error:
        return None
    # The fit's own centre: where the voltage tells most
    information = curve.at(curve.surface)[1] ** 2
    centre = float(np.clip(information @ curve.charge / information.sum(), 0.05, 0.95))
    capacity = 1 + _believed(fits.capacity / median(fits.capacity) - 1, fits.capacity_error)
    deviation = _believed(deviation - median(deviation), day_error)
    return np.array([(1 - centre) * capacity - deviation, centre * capacity + deviation])


def _believed(values: Floats, errors: Floats) -> Floats:
    """The least of many noisy figures is too low. So each is drawn to zero as far as it may be noise."""
    values, errors = np.nan_to_num(values), np.nan_to_num(errors, nan=1.0)
    real = np.maximum(float(robust_sigma(values)) ** 2 - float(median(errors)) ** 2, values**2 - 9 * errors**2).clip(0)
    return values * real / (real + errors**2 + 1e-12)


def pack_capacity(analysis: Analysis, spec: PackSpec) -> CapacityView | None:
    """Capacity from each wide segment, smoothed. Programs may call it; the diagnosis has `health`, which is surer.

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
    smooth = median(sliding_window_view(np.pad(each, (19, 0), constant_values=np.nan), 20))[2:].tolist()
    return {
        "unit": "Ah" if has_soc else "%",
        "time_s": blocks.time_s[starts][wide][usable],
        "each": each,
        "smooth": [np.nan, np.nan, *smooth],
    }


def current_offset(analysis: Analysis, spec: PackSpec) -> list[Evidence]:
    """A current sensor's offset: charge that is counted, hour after hour, but that the voltage never shows."""
    if analysis.curve.error:
        return []
    blocks = analysis.blocks
    starts = starts_of(blocks.segment)
    hours = (np.maximum.reduceat(blocks.time_s, starts) - blocks.time_s[starts])[:-1] / HOUR_S
    slipped = (blocks.step[1:] - np.diff((analysis.curve.charge - blocks.charge)[starts]))[hours > 0.5]
    c_rates = slipped / hours[hours > 0.5]
    offset = float(median(c_rates))
    if (
        len(c_rates) < analysis.parameters.offset_least_count
        or abs(offset) < analysis.parameters.offset_c_rate
        or np.mean(c_rates * offset > 0) < analysis.parameters.offset_agreeing_share
        or not spec.capacity_ah
    ):
        return []
    summary = (
        f"The current sensor seems to read about {wording.figure(abs(offset) * spec.capacity_ah, 1)} A too "
        f"{'high' if offset > 0 else 'low'}: it counts charge that the voltages do not show. Cells are compared "
        "with each other, so shorts are still found."
    )
    return [
        Evidence(
            "sensor",
            None,
            blocks.time_s[0],
            analysis.fits.day_s[-1],
            summary,
            severity="watch",
            parts=("current sensor",),
        )
    ]
