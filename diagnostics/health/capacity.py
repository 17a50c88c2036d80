"""A pack's capacity from its log, for when nobody has said it."""

import numpy as np

from diagnostics.arrays import Floats, hold, median, running_integral, runs
from diagnostics.chemistries import TYPICAL_SOC, TYPICAL_V
from diagnostics.quality import GAP_S, possible_current_a
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry


def typical_soc(voltage_v: Floats, chemistry: str) -> Floats:
    return np.interp(voltage_v, TYPICAL_V[chemistry], TYPICAL_SOC)


def _cell_v(voltage_v: Floats, spec: PackSpec) -> Floats:
    usual_v = median(np.where((voltage_v > 0.5) & (voltage_v != 65.535), voltage_v, np.nan))
    return usual_v / spec.cells_per_voltage(float(median(usual_v)))


def estimate_capacity_ah(log: Telemetry, spec: PackSpec) -> float | None:
    """Charge moved over the change in state of charge: the BMS's if it is logged, else the voltage's."""
    current_a = np.nan_to_num(hold(possible_current_a(log.current_a, spec)))
    has_soc = np.isfinite(log.soc_percent).mean() > 0.5
    levels = log.soc_percent / 100 if has_soc else _cell_v(log.some_cells_v, spec)
    estimates_ah, swings = [], []
    for first, stop in runs(np.diff(log.time_s) <= GAP_S):
        rows = slice(first, stop + 1)
        charge_ah, amps = running_integral(log.time_s[rows], current_a[rows]), current_a[rows]
        level: Floats = levels[rows]
        known = np.isfinite(level) & (level <= (1.01 if has_soc else 5))
        if known.sum() < 20 or not np.ptp(charge_ah[known]):
            continue
        charge_ah, amps, level = charge_ah[known], amps[known], level[known]
        if not has_soc:
            steps_a = np.diff(amps)
            ohm = max(float(steps_a @ np.diff(level) / (steps_a @ steps_a + 1e-9)), 0.0)
            level = typical_soc(level - amps * ohm, spec.chemistry)
        swing = float(np.ptp(np.quantile(level, [0.01, 0.99])))
        # LFP's voltage is too flat to place anything but a nearly full cycle.
        if swing >= (0.1 if has_soc else 0.85 if spec.chemistry == "lfp" else 0.25):
            estimates_ah.append(np.ptp(np.quantile(charge_ah, [0.01, 0.99])) / swing)
            swings.append(swing)
    if not swings:
        return None
    estimate_ah = float(median(np.array(estimates_ah)[np.array(swings) >= np.median(swings)]))
    return float(f"{estimate_ah:.3g}") if 1e-4 <= estimate_ah <= 1e6 else None
