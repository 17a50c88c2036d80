"""A pack's use in words. It needs no database."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from diagnostics import wording
from diagnostics.health.tallies import COLD_C, FAST_C_RATE, FULL_SOC, HOT_C
from diagnostics.results import UseJson

_ROWS = {  # its name, its unit, and what the log must have
    "full_cycles": ("Full cycles", "", "the current"),
    "cycles_per_week": ("Full cycles a week", "", "the current, and a week"),
    "energy_out_kwh": ("Energy given", " kWh", "the current and the pack's voltage"),
    "energy_charged_kwh": ("Energy charged", " kWh", "the current and the pack's voltage"),
    "distance_km": ("Distance", " km", "an odometer"),
    "kwh_per_100_km": ("Consumption", " kWh in 100 km", "an odometer and the current"),
    "fast_charging_percent": (f"Charge taken faster than {FAST_C_RATE:g}C", "%", "logged charges"),
    "depth_of_discharge_percent": ("Depth of discharge between charges", "%", "the current"),
    "time_full_percent": (f"Time at {100 * FULL_SOC:g}% or more, parked time too", "%", "the state of charge"),
    "time_hot_percent": (f"Logged time above {HOT_C:g} \u00b0C", "%", "temperatures"),
    "cold_charging_percent": (f"Charging time below {COLD_C:g} \u00b0C", "%", "temperatures and logged charges"),
}


@dataclass(frozen=True)
class UseRow:
    name: str
    value: str
    needs: str
    peers: str
    usual: str
    stands_out: bool


def use_rows(use: UseJson, peers: Mapping[str, Any] | None = None, habit: str | None = None) -> list[UseRow]:
    rows = []
    for key, (name, unit, needs) in _ROWS.items():
        value, others = dict[str, Any](use)[key], (peers or {}).get(key)

        def shown(number: float, unit: str = unit) -> str:
            return f"{number:.0f}" if unit == "%" else wording.figure(number, 3)

        usual = " to ".join(map(shown, others["usual"])) + unit if others else ""
        own = "" if value is None else shown(value) + unit
        rows.append(UseRow(name, own, needs, shown(others["median"]) + unit if others else "", usual, key == habit))
    return rows
