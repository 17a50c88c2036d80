"""How well capacity is measured: aged packs of unlike cells, with a biased BMS and with none."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from diagnostics import pipeline
from diagnostics.chemistries import KNOWN
from diagnostics.detectors import DETECTORS
from diagnostics.health.periods import SOURCES
from diagnostics.telemetry import Telemetry
from simulator.cells import OCV_SOC, CellType
from simulator.fleets import Ageing, aged, logged_as, vehicle
from simulator.kernel import TABLE_SOC
from simulator.scenario import Scenario
from simulator.studies.report import Progress, Report, Table, in_parallel, silently

SIZE = 60  # packs of each chemistry
_DAYS, _CELLS = 42, 12
_WITHIN_POINTS = {"nmc": 2.0, "lfp": 4.0}
_DRIFT = [each for each in DETECTORS if each.name in SOURCES]


class _Result(NamedTuple):
    chemistry: str
    has_curve: bool
    has_bms: bool
    error_points: float | None  # None: it gave no capacity
    range_points: float
    holds: bool
    bms_error_points: float


def _bent(cell: CellType, random: np.random.Generator, shift: float, offset_v: float) -> CellType:
    """The same cell with its curve's bends moved along it, as another balance of electrodes would."""
    soc = np.array(OCV_SOC)
    moved = soc + np.clip(random.normal(0, shift), -0.1, 0.1) * np.sin(np.pi * soc)
    moved += np.clip(random.normal(0, shift / 3), -0.04, 0.04) * np.sin(2 * np.pi * soc)
    rest_v = np.interp(moved, TABLE_SOC, cell.ocv_table_v()) + random.normal(0, offset_v) * np.sqrt(
        np.sin(np.pi * soc).clip(0)
    )
    return replace(cell, ocv_v=tuple((np.maximum.accumulate(rest_v) + 1e-4 * soc).tolist()))


def _pack(chemistry: str, seed: int) -> tuple[Scenario, tuple[float, ...]]:
    """A pack, and the OCV curve that its maker would state for the type."""
    random = np.random.default_rng([seed, 20])
    kind = str(random.choice(["van", "bus", "storage"], p=[0.7, 0.2, 0.1]))
    scenario = vehicle(kind, seed, _DAYS, chemistry=chemistry, kind=kind, cells=_CELLS)
    curves_v = KNOWN[chemistry].curves_v
    of_type = _bent(replace(scenario.design.cell, ocv_v=curves_v[random.integers(len(curves_v))]), random, 0.04, 0.008)
    years = random.uniform(0, 8)
    ageing = Ageing(years, years * random.uniform(50, 300), random.uniform(0.015, 0.035))
    bms = {"logs_soc": True, "soc_gain": random.uniform(0.9, 1.1), "soc_wander": random.uniform(0, 0.02)}
    scenario = replace(
        aged(replace(scenario, design=replace(scenario.design, cell=_bent(of_type, random, 0.005, 0.002))), ageing),
        sensors=replace(scenario.sensors, **bms),  # type: ignore[arg-type]
    )
    stated_v = np.interp(np.linspace(0, 1, 51), TABLE_SOC, of_type.ocv_table_v()).round(3)
    return logged_as(scenario, "extremes") if random.random() < 0.3 else scenario, tuple(stated_v.tolist())


def _true_percent(scenario: Scenario) -> float:
    battery = scenario.battery()
    for _ in battery.play(scenario.steps(), scenario.duration_s):
        pass
    return 100 * float(np.median(battery.cells.capacity_ah)) / scenario.design.capacity_ah


def _judged(case: tuple[str, int]) -> list[_Result]:
    scenario, stated_v = _pack(*case)
    log, true, results = scenario.log(), _true_percent(scenario), []
    for has_bms, has_curve in product((True, False), repeat=2):
        own = log if has_bms else Telemetry.of(**vars(log) | {"soc_percent": None})
        spec = replace(scenario.spec, rest_curve_v=stated_v if has_curve else ())
        health = pipeline.diagnose(own, spec, _DRIFT).health
        percent = health and health["capacity"] and health["capacity"]["percent"]
        error, (low, high) = (percent["value"] - true, percent["range"]) if percent else (None, (0, 0))
        by_bms = true / scenario.sensors.soc_gain - true
        results.append(_Result(case[0], has_curve, has_bms, error, (high - low) / 2, low <= true <= high, by_bms))
    return results


def _row(results: list[_Result]) -> dict[str, Any]:
    first, given = results[0], [each for each in results if each.error_points is not None]
    errors = np.abs([each.error_points or 0 for each in given])
    return {
        "chemistry": first.chemistry,
        "rest_curve_given": first.has_curve,
        "bms": "biased" if first.has_bms else "none",
        "packs": len(results),
        "with_a_capacity": len(given),
        "within_points": _WITHIN_POINTS[first.chemistry],
        "within": int((errors <= _WITHIN_POINTS[first.chemistry]).sum()),
        "error_points_90": round(float(np.quantile(errors, 0.9)), 1) if given else None,
        "range_points": round(float(np.median([each.range_points for each in given])), 1) if given else None,
        "range_holds": sum(each.holds for each in given),
    }


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    cases = [
        (name, 100_000 * seed + 50_000 * place + n) for place, name in enumerate(_WITHIN_POINTS) for n in range(size)
    ]
    results = [each for own in in_parallel(_judged, cases, progress) for each in own]
    keys = product(_WITHIN_POINTS, (True, False), (True, False))
    rows = [_row([each for each in results if each[:3] == key]) for key in keys]
    trusting = round(float(np.quantile(np.abs([each.bms_error_points for each in results]), 0.9)), 1)
    columns = (
        "Cells",
        "OCV curve",
        "BMS",
        "Gave a capacity",
        "Within 2 (LFP: 4) points",
        "90% within",
        "Range",
        "Holds",
    )
    table = [
        [
            row["chemistry"].upper(),
            "given" if row["rest_curve_given"] else "not given",
            row["bms"],
            f"{row['with_a_capacity']} of {row['packs']}",
            str(row["within"]),
            *(f"{row[name]} points" if row[name] is not None else "" for name in ("error_points_90", "range_points")),
            f"{100 * row['range_holds'] / row['with_a_capacity']:.0f}%" if row["with_a_capacity"] else "",
        ]
        for row in rows
    ]
    line = f"Trusting the BMS would be within {trusting} points for 90% of these packs."
    return Report({"rows": rows, "bms_alone_error_points_90": trusting}, [Table("Capacity", columns, table)], [line])
