"""Which readings to trust, and why not. Stored readings are never altered: this works on a copy.

No check reads a pack's own thresholds, so that a change to one leaves all trusted readings as they are.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from diagnostics.arrays import Floats, Mask, highest, hold, lowest, median
from diagnostics.quality.frozen import frozen_cells, frozen_extreme, resolution_of
from diagnostics.quality.garbling import is_contradicted, unscrambled
from diagnostics.quality.glitches import blips, load_is_steady, unanswered_current
from diagnostics.quality.loose_wires import loose_cells, loose_extremes
from diagnostics.quality.probes import HOT_FROM_C, Heat, untrue_heat
from diagnostics.spec import PackSpec, Thresholds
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
_CONFIRMING_RISE_C = 10.0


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


class _Screening:
    """Copies of a log's readings, from which one check after another takes out what it does not trust."""

    def __init__(self, log: Telemetry, spec: PackSpec) -> None:
        self.log, self.spec, self.left_out = log, spec, dict[tuple[str, str], Mask]()
        self.readings = {name: getattr(log, name).copy() for name in ("current_a", "voltage_v", "temperature_c")}
        self.current_a, self.voltage_v, self.temperature_c = self.readings.values()
        is_modules = spec.layout == "modules"
        self.in_series = spec.cells_per_voltage(float(median(log.voltage_v[log.voltage_v > 0]))) if is_modules else 1
        self.woke = np.concatenate(([True], np.diff(log.time_s) > GAP_S))

    def leave_out(self, name: str, reason: str, mask: Mask) -> None:
        if mask.any() and (mask := mask & ~np.isnan(self.readings[name])).any():
            self.readings[name][mask] = np.nan
            self.left_out[name, reason] = self.left_out.get((name, reason), False) | mask

    def markers(self) -> None:
        voltage_v, heat_c, in_series = self.voltage_v, self.temperature_c, self.in_series
        untrue = (voltage_v < 0.005 * in_series) | (voltage_v >= 4.999 * in_series)
        self.leave_out(
            "voltage_v", "marker", untrue | np.isin(voltage_v, _VOLTAGE_MARKERS) if in_series > 1 else untrue
        )
        self.leave_out("current_a", "marker", np.isnan(possible_current_a(self.current_a, self.spec)))
        impossible_c = (heat_c <= -40) | (heat_c > 1200)
        if highest(heat_c.ravel()) >= min(_TEMPERATURE_MARKERS):
            impossible_c |= np.isin(heat_c, _TEMPERATURE_MARKERS)
        self.leave_out("temperature_c", "marker", impossible_c)

    def jumps_of_the_pack(self) -> Floats:
        """Returns the median cell's voltage."""
        self.leave_out("temperature_c", "blip", blips(self.temperature_c, 15.0, self.woke))
        pack_v = median(self.voltage_v)
        if (jumped := blips(pack_v[:, None], 0.4 * self.in_series, self.woke)).any():
            unexplained = jumped & load_is_steady(self.current_a, self.spec)[:, None]
            self.leave_out("voltage_v", "blip", np.broadcast_to(unexplained, self.voltage_v.shape))
        return pack_v

    def extremes(self, heated: Mask, are_read: bool) -> Mask:
        """Screens the extremes. Like `cells`, it returns the rows in which some cell stands far under the others."""
        gap_v = np.diff(self.voltage_v)
        if are_read:
            self.leave_out("voltage_v", "blip", np.repeat(blips(gap_v, 0.15, self.woke) & ~heated[:, None], 2, axis=1))
            loose = loose_extremes(self.log, self.spec) & ~heated
            self.leave_out("voltage_v", "wire", np.repeat(loose[:, None], 2, axis=1))
            self.leave_out("voltage_v", "frozen", frozen_extreme(self.voltage_v, self.spec))
        return gap_v[:, 0] > 0.5

    def cells(self, heated: Mask, pack_v: Floats) -> Mask:
        log, voltage_v, in_series = self.log, self.voltage_v, self.in_series
        self.leave_out(
            "voltage_v", "frozen", frozen_cells(log.time_s, voltage_v, pack_v, self.current_a, self.spec, in_series)
        )
        deviation_v = voltage_v - pack_v[:, None]
        self.leave_out("voltage_v", "blip", blips(deviation_v, 0.15, self.woke) & ~heated[:, None])
        off_scale = (log.voltage_v >= 4.999 * in_series) & (log.voltage_v < 9 * in_series)
        loose = loose_cells(voltage_v - pack_v[:, None], off_scale, resolution_of(voltage_v)) & ~heated[:, None]
        self.leave_out("voltage_v", "wire", loose)
        if (pushed := loose & off_scale).any():  # out of range, but by the wire's doing
            self.left_out["voltage_v", "marker"] &= ~pushed
            self.left_out["voltage_v", "wire"] = self.left_out.get(("voltage_v", "wire"), False) | pushed
        return (deviation_v < -0.5).any(axis=1)

    def probes(self, pack_v: Floats, fell: Mask) -> None:
        if highest(self.temperature_c.ravel()) > HOT_FROM_C:
            unconfirmable = self.woke if self.spec.layout == "parallel" else None
            heat = Heat(self.log.time_s, self.temperature_c, pack_v / self.in_series, fell, unconfirmable)
            self.leave_out("temperature_c", "probe", untrue_heat(heat, Thresholds.runaway_c))

    def current(self, pack_v: Floats, is_a_calm_pack: bool) -> None:
        """A single cell's voltage can truly fall while it is charged: that is a short. A calm pack's cannot."""
        log, spec, current_a = self.log, self.spec, self.current_a
        self.leave_out("current_a", "blip", unanswered_current(current_a, pack_v, spec, self.woke, self.in_series))
        if is_a_calm_pack and spec.capacity_ah:
            is_untrue = is_contradicted(log.time_s, current_a, pack_v / self.in_series, spec.capacity_ah, GAP_S)
            self.leave_out("current_a", "contradicted", np.full(len(log), is_untrue))


def _screened(log: Telemetry, spec: PackSpec, *, are_extremes: bool = False, beside_lists: bool = False) -> Screened:
    # Zero is what a BMS sends while it does not measure, and the largest counts are markers.
    unmeasured = (log.insulation_kohm <= 0) | (log.insulation_kohm == 65534) | (log.insulation_kohm == 65535)
    soc_percent = np.where((log.soc_percent >= 0) & (log.soc_percent <= 101), log.soc_percent, np.nan)
    log = replace(log, insulation_kohm=np.where(unmeasured, np.nan, log.insulation_kohm), soc_percent=soc_percent)
    (own := _Screening(log, spec)).markers()
    if len(log) < 2:  # Sparse telemetry has segments of one sample.
        own.probes(median(own.voltage_v), highest(own.voltage_v) - lowest(own.voltage_v) > 0.5 * own.in_series)
        return Screened(replace(log, **own.readings), own.left_out)
    pack_v, heat_c, is_pack = own.jumps_of_the_pack(), own.temperature_c, are_extremes or log.cell_count >= 3
    heated = (heat_c - lowest(heat_c, axis=0) >= 2 * _CONFIRMING_RISE_C).any(axis=1) & (highest(heat_c) >= 50)
    if are_extremes:
        fell = own.extremes(heated, are_read=log.has_extremes or not beside_lists)
    else:
        fell = own.cells(heated, pack_v) if is_pack else np.zeros(len(log), bool)
    own.probes(pack_v, fell)
    if not beside_lists:  # Otherwise the current is checked against the lists.
        own.current(pack_v, is_pack and not fell.any() and not heated.any())
    return Screened(replace(log, **own.readings), own.left_out, None if np.isnan(own.voltage_v).any() else pack_v)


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
    return replace(log, **{name: hold(getattr(log, name)) for name in READINGS if name != "fault_codes"})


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
