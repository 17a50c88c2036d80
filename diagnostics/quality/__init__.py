"""Which readings to trust, and why not. Stored readings are never altered: this works on a copy."""

from dataclasses import dataclass, field, replace

import numpy as np

from diagnostics.arrays import Floats, Mask, highest, hold, lowest, median, quantile, robust_sigma, runs
from diagnostics.kernels.filters import mark_stuck, repeats
from diagnostics.kernels.screening import common_step, opposed_jumps, ranges
from diagnostics.quality.garbling import is_contradicted, unscrambled
from diagnostics.quality.probes import HOT_FROM_C, Heat, untrue_heat
from diagnostics.spec import PackSpec
from diagnostics.telemetry import READINGS, Telemetry

GAP_S = 600.0  # a longer silence means that the logger slept
REASONS = {
    "marker": "missing-value markers or impossible values",
    "blip": "brief jumps that came straight back",
    "wire": "neighbours moved by equal and opposite amounts, as with a loose sense wire",
    "frozen": "values that stood still while the pack moved",
    "probe": "a probe that jumped to a high temperature and stood still, with nothing to confirm it",
    "sorted": "cells sorted by their voltage, of which only the lowest and the highest are used",
    "mixed": "rows of two packs in one log",
    "contradicted": "a current that the voltage contradicts",
}
_VOLTAGE_MARKERS = (65.534, 65.535)  # a module can truly be near these
_TEMPERATURE_MARKERS = (214.0, 215.0, 254.0, 255.0, 471.0, 511.0)  # all bits set, less 40 or not
_BLIP_SAMPLES = 3
_CONFIRMING_RISE_C = 10.0
_MISSED_TURNS = 3
_SLOWEST_TURN_S = 30.0


@dataclass(frozen=True)
class Screened:
    log: Telemetry  # untrusted readings are blank
    left_out: dict[tuple[str, str], Mask] = field(default_factory=dict)  # by (reading, reason)
    median_v: Floats | None = None  # of each sample, where screening found it on its way and no voltage is missing


def possible_current_a(current_a: Floats, spec: PackSpec) -> Floats:
    """Blank what no pack carries, such as the markers 3,276.7 A and 5,553.5 A."""
    most_a = min(3000.0, 50 * spec.capacity_ah) if spec.capacity_ah else 3000.0
    return np.where(np.abs(current_a) <= most_a, current_a, np.nan)


def screen(raw: Telemetry, spec: PackSpec) -> Screened:
    raw, scrambled = unscrambled(raw, spec)
    screened = _screened_whole(raw, spec)
    return replace(screened, left_out=screened.left_out | scrambled) if scrambled else screened


def _screened_whole(raw: Telemetry, spec: PackSpec) -> Screened:
    has_extremes = raw.has_extremes
    if has_extremes and not raw.has("voltage_v"):
        # Blank lists must count as none, or the result would depend on which other samples were loaded with these.
        raw = replace(raw, voltage_v=raw.voltage_v[:, :0], balancing=raw.balancing[:, :0])
    # Lists that come now and then among extremes have blanks too, but these are no unchanged values.
    lists = _screened(raw if has_extremes else _unchanged_filled_in(raw), spec)
    return _with_extremes(lists, spec) if has_extremes or raw.has("t_max") or raw.has("t_min") else lists


def _with_extremes(lists: Screened, spec: PackSpec) -> Screened:
    """The extremes are screened as a log of two cells and two probes."""
    log = lists.log
    pair_v = [log.v_min, log.v_max] if log.has_extremes else [lowest(log.voltage_v), highest(log.voltage_v)]
    as_cells = replace(log, voltage_v=np.column_stack(pair_v), temperature_c=np.column_stack([log.t_max, log.t_min]))
    as_cells = as_cells if log.cell_count else _unchanged_filled_in(as_cells)
    pair = _screened(as_cells, spec, are_extremes=True, beside_lists=bool(log.cell_count))
    t_max, t_min = pair.log.temperature_c.T
    log, left_out = replace(log if log.cell_count else pair.log, t_min=t_min, t_max=t_max), dict(lists.left_out)
    names = {"temperature_c": "extreme_c"} | ({} if lists.log.cell_count else {"current_a": "current_a"})
    if log.has_extremes:
        names["voltage_v"], (v_min, v_max) = "extreme_v", pair.log.voltage_v.T
        pack_v = np.where((log.pack_v > 0) & (log.pack_v < 2000), log.pack_v, np.nan)
        log = replace(log, v_min=v_min, v_max=v_max, pack_v=pack_v)
    left_out |= {(names[name], why): mask for (name, why), mask in pair.left_out.items() if name in names}
    log = replace(log, voltage_v=lists.log.voltage_v, temperature_c=lists.log.temperature_c)
    return Screened(log, left_out, lists.median_v)


def _screened(log: Telemetry, spec: PackSpec, *, are_extremes: bool = False, beside_lists: bool = False) -> Screened:
    readings = {name: getattr(log, name).copy() for name in ("current_a", "voltage_v", "temperature_c")}
    current_a, voltage_v, temperature_c = readings.values()
    left_out: dict[tuple[str, str], Mask] = {}

    def leave_out(name: str, reason: str, mask: Mask) -> None:
        if mask.any() and (mask := mask & ~np.isnan(readings[name])).any():
            readings[name][mask] = np.nan
            left_out[name, reason] = left_out.get((name, reason), False) | mask

    in_series = spec.cells_per_voltage(float(median(voltage_v[voltage_v > 0]))) if spec.layout == "modules" else 1
    out_of_range = (voltage_v < 0.005 * in_series) | (voltage_v >= 4.999 * in_series)
    leave_out(
        "voltage_v", "marker", out_of_range | np.isin(voltage_v, _VOLTAGE_MARKERS) if in_series > 1 else out_of_range
    )
    leave_out("current_a", "marker", np.isnan(possible_current_a(current_a, spec)))
    impossible_c = (temperature_c <= -40) | (temperature_c > 1200)
    if highest(temperature_c.ravel()) >= min(_TEMPERATURE_MARKERS):
        impossible_c |= np.isin(temperature_c, _TEMPERATURE_MARKERS)
    leave_out("temperature_c", "marker", impossible_c)
    soc_percent = np.where((log.soc_percent >= 0) & (log.soc_percent <= 101), log.soc_percent, np.nan)

    # Zero is what a BMS sends while it does not measure, and the largest counts are markers.
    unmeasured = (log.insulation_kohm <= 0) | np.isin(log.insulation_kohm, (65534.0, 65535.0))
    log = replace(log, insulation_kohm=np.where(unmeasured, np.nan, log.insulation_kohm))

    if len(log) > 1:
        woke = np.concatenate(([True], np.diff(log.time_s) > GAP_S))
        leave_out("temperature_c", "blip", _blips(temperature_c, 15.0, woke))
        pack_v = median(voltage_v)
        if (jumped := _blips(pack_v[:, None], 0.4 * in_series, woke)).any():
            unexplained = jumped & _load_is_steady(current_a, spec)[:, None]
            leave_out("voltage_v", "blip", np.broadcast_to(unexplained, voltage_v.shape))
        fell = np.zeros(len(log), bool)
        heated = (temperature_c - lowest(temperature_c, axis=0) >= 2 * _CONFIRMING_RISE_C).any(axis=1)
        heated &= highest(temperature_c) >= 50
        if are_extremes:
            gap_v = np.diff(voltage_v)
            if log.has_extremes or not beside_lists:
                leave_out("voltage_v", "blip", np.repeat(_blips(gap_v, 0.15, woke) & ~heated[:, None], 2, axis=1))
                leave_out("voltage_v", "wire", np.repeat((_pulled_apart(log, spec) & ~heated)[:, None], 2, axis=1))
                leave_out("voltage_v", "frozen", _one_frozen(voltage_v, spec))
            fell = gap_v[:, 0] > 0.5
        elif log.cell_count >= 3:
            leave_out("voltage_v", "frozen", _frozen(log.time_s, voltage_v, pack_v, current_a, spec, in_series))
            deviation_v = voltage_v - pack_v[:, None]
            leave_out("voltage_v", "blip", _blips(deviation_v, 0.15, woke) & ~heated[:, None])
            off_scale = (log.voltage_v >= 4.999 * in_series) & (log.voltage_v < 9 * in_series)
            loose = _loose_wires(voltage_v - pack_v[:, None], off_scale, resolution_of(voltage_v)) & ~heated[:, None]
            leave_out("voltage_v", "wire", loose)
            if (pushed := loose & off_scale).any():  # out of range, but by the wire's doing
                left_out["voltage_v", "marker"] &= ~pushed
                left_out["voltage_v", "wire"] = left_out.get(("voltage_v", "wire"), False) | pushed
            fell = (deviation_v < -0.5).any(axis=1)
        if highest(temperature_c.ravel()) > HOT_FROM_C:
            heat = Heat(log.time_s, temperature_c, pack_v / in_series, fell)
            leave_out("temperature_c", "probe", untrue_heat(heat, spec.thresholds.runaway_c))
        if beside_lists:  # by which the current is judged
            return Screened(replace(log, **readings), left_out)
        leave_out("current_a", "blip", _unanswered_current(current_a, pack_v, spec, woke, in_series))
        # A single cell's voltage can truly fall while it is charged: that is a short.
        is_pack = (are_extremes or log.cell_count >= 3) and not fell.any() and not heated.any()
        if (
            is_pack
            and spec.capacity_ah
            and is_contradicted(log.time_s, current_a, pack_v / in_series, spec.capacity_ah, GAP_S)
        ):
            leave_out("current_a", "contradicted", np.ones(len(log), bool))
    elif len(log):  # as in sparse telemetry
        fell = highest(voltage_v) - lowest(voltage_v) > 0.5 * in_series
        heat = Heat(log.time_s, temperature_c, median(voltage_v) / in_series, fell)
        leave_out("temperature_c", "probe", untrue_heat(heat, spec.thresholds.runaway_c))
    whole = len(log) > 1 and not np.isnan(voltage_v).any()
    return Screened(replace(log, soc_percent=soc_percent, **readings), left_out, pack_v if whole else None)


def _unchanged_filled_in(log: Telemetry) -> Telemetry:
    """Some loggers send only what changed. They show by their blanks, and by never repeating a value."""
    voltage_v = log.voltage_v
    missing = np.isnan(voltage_v)
    if len(log) < 4 or not missing.any():
        return log
    live = ~missing.all(axis=0)
    resumed = (missing[:-1] & ~missing[1:]).sum()
    if not live.any() or missing[:, live].mean() < 0.03 or resumed < 5:
        return log
    held = hold(voltage_v)
    if (voltage_v[1:] == held[:-1]).sum() > 0.002 * (~missing).sum():
        return log
    # A cell that is silent while the others move far has stopped reading: the frozen check takes it out again.
    return replace(log, **{name: hold(getattr(log, name)) for name in READINGS})


def _blips(values: Floats, jump: float, woke: Mask) -> Mask:
    """Jumps that are undone within a few samples, and nonsense just after waking."""
    mask = np.zeros(values.shape, bool)
    for column in np.flatnonzero(ranges(np.ascontiguousarray(values)) > jump):
        rows = np.flatnonzero(np.isfinite(values[:, column]))
        series, session = values[rows, column], np.cumsum(woke)[rows]
        for after in (np.flatnonzero(np.abs(np.diff(series)) > jump) + 1).tolist():
            if session[after] != session[after - 1]:
                continue
            for first in range(after - 1, max(after - 1 - _BLIP_SAMPLES, -1), -1):
                if abs(series[first] - series[after]) <= jump:
                    break
                if first == 0 or session[first - 1] != session[first]:
                    # Which side of the jump is the nonsense? The one further from the other columns.
                    usual = median(values[rows[after]])
                    if abs(series[first] - usual) > abs(series[after] - usual):
                        mask[rows[first:after], column] = True
                    break
                if abs(series[first - 1] - series[after]) < abs(series[first] - series[after]) / 3:
                    mask[rows[first:after], column] = True
                    break
    return mask


def _load_is_steady(current_a: Floats, spec: PackSpec) -> Mask:
    swings = np.zeros(len(current_a) + 1, bool)
    swings[1:-1] = np.abs(current_a[1:] - current_a[:-1]) > (spec.capacity_ah or 1.0)
    return ~(swings[1:] | swings[:-1])


def _unanswered_current(current_a: Floats, pack_v: Floats, spec: PackSpec, woke: Mask, in_series: int) -> Mask:
    """A spike of several C that the voltage knows nothing of."""
    if not spec.capacity_ah:
        return np.zeros(len(current_a), bool)
    spikes = _blips(current_a[:, None], 4 * spec.capacity_ah, woke)[:, 0]
    for first, stop in runs(spikes):
        around_v = pack_v[max(first - 1, 0) : stop + 1]
        spikes[first:stop] = not highest(around_v) - lowest(around_v) > 0.05 * in_series
    return spikes


def _frozen(
    time_s: Floats, voltage_v: Floats, pack_v: Floats, current_a: Floats, spec: PackSpec, in_series: int
) -> Mask:
    moves_v = np.abs(np.diff(voltage_v[:, :: max(1, voltage_v.shape[1] // 12)], axis=0))
    resolution_v = min(float(moves_v[moves_v > 0].min(initial=1.0)), 0.02)
    mask, still = np.zeros(voltage_v.shape, bool), repeats(voltage_v, 8)
    # A BMS may refresh its cells in turn, or less often than it is logged. A frozen cell has missed its turns.
    moved = (moves_v > 0).mean(axis=1)
    turns = np.append(0, np.cumsum(moved))
    missed = turns[still[:, 1] - 1] - turns[still[:, 0]] >= _MISSED_TURNS
    least_rows = _MISSED_TURNS * _rows_in_a_turn(moves_v) if len(still) else 0
    lasts = (still[:, 1] - still[:, 0] >= least_rows) & (
        time_s[still[:, 1] - 1] - time_s[still[:, 0]] >= _SLOWEST_TURN_S
    )
    still = still[missed | lasts]
    mark_stuck(mask, still, pack_v, max(0.02 * in_series, 5 * resolution_v), 8)
    # At rest nothing moves far, but live readings flicker.
    flickers = np.cumsum(np.append(False, moved > 0.5))
    mark_stuck(mask, still, flickers.astype(float), 40.0, 40)
    # When most cells freeze, the median freezes with them, but the load still tells.
    if spec.capacity_ah and resolution_v < 0.01:
        mark_stuck(mask, still, current_a, 0.4 * spec.capacity_ah, 12)
    # A logger that repeats its last frame freezes the current too. No cell carries a load for long unmoved.
    repeated = (voltage_v[1:] == voltage_v[:-1]).all(axis=1) & (
        np.abs(current_a[1:]) > 0.05 * (spec.capacity_ah or np.inf)
    )
    for first, stop in runs(repeated):
        if stop - first >= max(30, least_rows) and resolution_v < 0.01 and spec.chemistry != "lfp":
            mask[first + 1 : stop + 1] = True
    # A missing reading does not end a freeze, though what follows it may be too brief to show one.
    for cell in np.flatnonzero(mask.any(axis=0)):
        rows = np.flatnonzero(np.isfinite(voltage_v[:, cell]))
        run = np.cumsum(np.diff(voltage_v[rows, cell], prepend=np.nan) != 0)
        mask[rows, cell] = np.isin(run, run[mask[rows, cell]])
    return mask


def _rows_in_a_turn(moves_v: Floats) -> float:
    """How long cells hold a value when they change most often."""
    cells, rows = np.nonzero(moves_v.T > 0)
    held = np.diff(rows)[np.diff(cells) == 0]
    return quantile(held, 0.25) if len(held) >= 2 * moves_v.shape[1] else 1.0


def _loose_wires(deviation_v: Floats, off_scale: Mask, step_v: float) -> Mask:
    """Two neighbours share a sense wire. When it floats, one gains what the other loses."""
    mask = np.zeros(deviation_v.shape, bool)
    opposed, is_suspect = opposed_jumps(deviation_v, 0.015, 0.3, 0.3)
    for cell in np.flatnonzero(is_suspect):
        columns = slice(cell, cell + 2)
        pair = deviation_v[:, columns]
        apart_v = (pair[:, 0] - pair[:, 1]) / 2
        loose = (np.abs(apart_v) > 0.3) & (np.abs(pair.sum(axis=1)) < 0.25 * np.abs(apart_v))
        loose |= (off_scale[:, columns] & (pair[:, ::-1] < -0.5)).any(axis=1)  # one half is past the converter's range
        # A smaller offset looks like two unequal cells, so it must be seen to jump, and then to stay.
        offset_v = np.zeros(len(pair))
        for row in np.flatnonzero(opposed[:, cell])[:200] + 1:
            before, after = pair[max(row - 6, 0) : row], pair[row : row + 6]
            moved_v = np.array([median(after[:, side]) - median(before[:, side]) for side in (0, 1)])
            if not (len(before) > 2 and abs(moved_v[0]) > 0.015 and abs(moved_v.sum()) < 0.3 * abs(moved_v[0])):
                continue
            noise_v = highest(np.concatenate([robust_sigma(before, axis=0), robust_sigma(after, axis=0), [step_v / 2]]))
            # At a knee of the voltage curve all cells fan out, and two of them are bound to go opposite ways.
            every_v = median(deviation_v[row : row + 6], axis=0) - median(deviation_v[max(row - 6, 0) : row], axis=0)
            if not abs(moved_v[0]) <= 6 * np.fmax(noise_v, robust_sigma(np.delete(every_v, columns))):
                offset_v[row:] += moved_v[0]
        if offset_v.any():
            levels_v = np.unique(offset_v)
            # The wire is sound at the level where the two cells agree best.
            apart_by_level = [np.nan_to_num(median(np.abs(apart_v[offset_v == level])), nan=9) for level in levels_v]
            loose |= np.abs(offset_v - levels_v[np.argmin(apart_by_level)]) > max(0.012, 0.25 * np.ptp(levels_v))
        mask[loose, columns] = True
    return mask


def _pulled_apart(log: Telemetry, spec: PackSpec) -> Mask:
    """A loose wire makes two neighbours the lowest and the highest cell, equally far from the pack's mean."""
    mean_v = log.pack_v / (spec.cells or np.nan)
    below_v, above_v, apart = mean_v - log.v_min, log.v_max - mean_v, np.abs(log.v_max_cell - log.v_min_cell)
    # With no numbers, only a distance that no sound pack shows can tell.
    least_v = np.where(apart == 1, 0.03, np.where(np.isnan(apart), 0.25, np.inf))
    return (np.minimum(below_v, above_v) > least_v) & (np.abs(below_v - above_v) < 0.3 * (below_v + above_v))


def _one_frozen(pair_v: Floats, spec: PackSpec) -> Mask:
    """A frozen cell soon becomes an extreme, and then that one stands still while the other moves."""
    mask, still = np.zeros(pair_v.shape, bool), repeats(pair_v, 8)
    # At LFP's ends, one cell does run away from the rest.
    moving_v = np.clip(pair_v, 3.15, 3.4) if spec.chemistry == "lfp" else pair_v
    least_v = max(0.03, 5 * resolution_of(pair_v))
    for side in (0, 1):
        if np.isfinite(other_v := np.ascontiguousarray(moving_v[:, 1 - side])).any():
            mark_stuck(
                mask,
                still[still[:, 2] == side],
                np.nan_to_num(hold(other_v), nan=other_v[~np.isnan(other_v)][0]),
                least_v,
                8,
            )
    return mask


def resolution_of(voltage_v: Floats) -> float:
    """The step in which voltages are logged, up to 25 mV; 0 where all are the same."""
    some_v = np.array(voltage_v[:: max(1, len(voltage_v) // 50)], float).reshape(1, -1)
    step_v = common_step(some_v, 1e5) / 1e5
    return step_v if step_v <= 0.025 else 0.0


def describe(counts: dict[tuple[str, str], int]) -> list[str]:
    """What was left out and why, for people."""
    names = {"voltage_v": "voltage", "current_a": "current", "temperature_c": "temperature"}
    names |= {"extreme_v": "lowest or highest voltage", "extreme_c": "lowest or highest temperature"}
    names |= {"cells": "lists of cell"}
    return [
        f"{count:,} {names[name]} readings are not trusted: {REASONS[reason]}."
        for (name, reason), count in counts.items()
        if count
    ]


def lowest_v_and_hottest_c(log: Telemetry) -> tuple[np.ndarray, np.ndarray]:
    heat_c = np.column_stack([log.temperature_c, log.t_max])
    return np.fmin(lowest(log.voltage_v), log.v_min), highest(
        np.where(np.isin(heat_c, _TEMPERATURE_MARKERS), np.nan, heat_c)
    )
