"""A network for the cell or the string in a user's own healthy logs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diagnostics import pipeline, wording
from diagnostics.arrays import median, runs
from diagnostics.detectors import DETECTORS
from diagnostics.health.capacity import estimate_capacity_ah
from diagnostics.networks.cards import Weights
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from simulator.cells import Thermal
from simulator.checks import ParameterError, require_range
from simulator.progress import Progress, silently
from simulator.training._cell_fit import Session, fit_cell, sessions_of
from simulator.training._heat_fit import fit_heat
from simulator.training.discharges import tested_ah
from simulator.training.parameters import Fit, Parameters

__all__ = ["Fitted", "fit_like", "on_sound_logs", "train_like"]
# Enough, from the shipped weights: examples and epochs
SIZES = {"voltage_cnn": (24_000, 6), "thermal_cnn": (30_000, 12)}
_MOST_ERROR_V = 0.05


class Fitted(NamedTuple):
    parameters: Parameters
    words: list[str]  # how well it fits


def fit_like(network: str, logs: Sequence[Telemetry], spec: PackSpec) -> Fitted:
    """Raises `ParameterError` with what the logs lack."""
    if network == "thermal_cnn":
        spec = replace(spec, layout="parallel")
    guesses_ah = (estimate_capacity_ah(log, spec.for_telemetry(log)) for log in logs)
    if not (capacity_ah := spec.capacity_ah or spec.measured_capacity_ah or max(filter(None, guesses_ah), default=0)):
        raise ParameterError("The logs do not show the capacity. Give --capacity-ah.")
    sessions, name = sessions_of(logs, spec := replace(spec, capacity_ah=capacity_ah)), spec.cell_type or "fitted"
    return (_cell if network == "voltage_cnn" else _string)(sessions, spec, name, capacity_ah)


def _steady_discharges(sessions: list[Session], capacity_ah: float) -> list[tuple[float, float]]:
    """The load and the ampere-hours of each that is from near full to near empty."""
    found = []
    for own in sessions:
        for first, stop in runs(own.current_a < 0):
            current_a, given_ah = own.current_a[first:stop], own.charge_ah[first] - own.charge_ah[stop - 1]
            if given_ah > 0.55 * capacity_ah and np.mean(np.abs(current_a / median(current_a) - 1) < 0.03) > 0.95:
                found.append((float(-median(current_a)), float(given_ah)))
    return sorted(found)


def _require_a_fit(error_v: float) -> None:
    if error_v > _MOST_ERROR_V:
        raise ParameterError(
            f"No one cell fits these logs: the best is {1000 * error_v:.0f} mV off. Are they all of one healthy type, "
            "at about one temperature, with the right chemistry and capacity?"
        )


def _cell(sessions: list[Session], spec: PackSpec, name: str, rated_ah: float) -> Fitted:
    fit = fit_cell(sessions, spec, name, is_whole=True)
    _require_a_fit(fit.error_v)
    cell, steady = fit.cell, _steady_discharges(sessions, rated_ah)
    loads = [amps / cell.capacity_ah for amps, _ in steady] or [
        float(np.quantile(np.abs(np.concatenate([each.current_a for each in sessions])), 0.75)) / cell.capacity_ah
    ]
    made_ah = [tested_ah(cell, load) for load in loads]
    misses = [made / given - 1 for made, (_, given) in zip(made_ah, steady, strict=False)]
    error = float(np.std(misses)) if len(misses) > 1 else 0.005  # what all loads share cancels against a capacity test
    words = [
        f"The cell holds {wording.figure(cell.capacity_ah, 3)} Ah from {cell.full_v:.2f} to {cell.empty_v:.2f} V, "
        f"and has {wording.figure(1000 * (cell.r0_ohm + cell.r1_ohm + cell.r2_ohm))} milliohm.",
        f"Its voltage in discharge is fitted to {wording.figure(1000 * fit.error_v)} mV RMS, without the steep end.",
        *(
            f"At {wording.figure(amps / rated_ah)}C it gave {given:.4g} Ah, and the fit gives {made:.4g}."
            for (amps, given), made in list(zip(steady, made_ah, strict=False))[:: -(-len(steady) // 6) or 1]
        ),
    ]
    return Fitted(Parameters(cell, fit=Fit(rated_ah, fit.error_v, error, min(loads), max(loads))), words)


def _string(sessions: list[Session], spec: PackSpec, name: str, rated_ah: float) -> Fitted:
    cells = max(each.temperature_c.shape[1] for each in sessions)
    require_range("The number of temperatures, one for each cell of the string,", cells, 3, 32)
    whole = fit_cell(sessions, spec, name, is_whole=False)
    _require_a_fit(whole.error_v)
    heats_w = [own.current_a * over_v / cells for own, over_v in zip(sessions, whole.overvoltage_v, strict=True)]
    heat = fit_heat(sessions, heats_w, Thermal.scaled_to(rated_ah / cells))
    cell = replace(whole.cell.resized(name, rated_ah / cells), thermal=heat.thermal, resistance_per_c=-0.025)
    words = [
        f"The string's voltage is fitted to {wording.figure(1000 * whole.error_v)} mV RMS, and its {cells} probes to "
        f"{wording.figure(heat.error_c)} C.",
        f"A cell stands {wording.figure(heat.thermal.surface_to_coolant_k_per_w, 3)} C above its coolant for each "
        f"watt. By the scatter alone, that may be {wording.figure(165 * heat.cooling_error)}% off, and every short's "
        "ohms with it.",
    ]
    return Fitted(Parameters(cell, cells, heat.coolant_warming, fit=Fit(rated_ah, whole.error_v)), words)


def train_like(
    network: str, fitted: Fitted, seed: int, command: str, checkpoint: Path | None = None, progress: Progress = silently
) -> Weights:
    from simulator.training import thermal, voltage  # These load torch.

    recipe = voltage if network == "voltage_cnn" else thermal
    return recipe.train(fitted.parameters, seed, *SIZES[network], command, checkpoint, progress)


def on_sound_logs(weights: Weights, logs: Sequence[tuple[Telemetry, PackSpec]]) -> dict[str, Any]:
    """What the network makes of logs that have no short. With no measured capacity, a cell has the fitted one's."""
    name, judged, alarms, skipped = weights.card.network, 0, 0, []
    for log, spec in logs:
        known_ah = spec.measured_capacity_ah or weights.card.constants.get("tested_ah")
        own = replace(spec, weights=weights, measured_capacity_ah=known_ah)
        diagnosis = pipeline.diagnose(log, own, [each for each in DETECTORS if each.name == name])
        state, view = diagnosis.detectors[name], dict[str, Any](diagnosis.views).get(name)
        judged, alarms = judged + (len(view["time_s"]) if view else 0), alarms + bool(state["flagged"])
        skipped += [state["reason"]] if state["state"] != "ran" else []
    return {"logs": len(logs), "judged": judged, "false_alarms": alarms, "skipped": skipped}
