"""Working vehicles judged at the end of every day, as in service: leaks found, ranges that hold, and false alarms."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from diagnostics import pipeline
from diagnostics.arrays import DAY_S
from diagnostics.detectors import DETECTORS
from diagnostics.segments import Segment, cut
from simulator.faults import LookAlike, Short
from simulator.fleets import vehicle, with_leak, with_look_alikes, with_lying_sensors
from simulator.scenario import EPOCH_S, Scenario
from simulator.studies.report import Progress, Report, Table, in_parallel, silently
from simulator.working_days import Use

SIZE = 40  # vehicles
DAYS = 75
LEAKS_PERCENT_PER_DAY = (0.02, 0.03, 0.05, 0.1, 0.2, 0.5, 1.0)
LOST_PERCENT = 2.5
RETIRED_PERCENT = 12.0  # a vehicle whose cell has lost this much is taken off the road
_LOOK_ALIKES = ("low_capacity", "high_resistance", "imbalance")
_PAPERS = ("ic_dtw", "short_resistance")


def case(seed: int) -> tuple[Scenario, float]:
    """A vehicle, and its leak in percent a day. Half have a leak; false alarms count on every other cell."""
    random = np.random.default_rng([seed, 8])
    chemistry, kind = (
        ("lfp" if random.random() < 0.25 else "nmc"),
        str(random.choice(["van", "bus", "storage"], p=[0.85, 0.1, 0.05])),
    )
    scenario = vehicle(
        f"{kind}-{seed}", seed, DAYS, chemistry=chemistry, kind=kind, bleed_ohm=33.0 if random.random() < 0.3 else None
    )
    use = scenario.duty
    assert isinstance(use, Use)
    if scenario.design.bleed_ohm:
        scenario = replace(scenario, sensors=replace(scenario.sensors, logs_balancing=bool(random.random() < 0.6)))
    elif kind == "van" and scenario.sensors.logs_soc and random.random() < 0.3:
        scenario = replace(scenario, duty=replace(use, logs_charges=False))
    if random.random() < 0.6:
        scenario = with_look_alikes(scenario)
    if random.random() < 0.3:
        scenario = with_lying_sensors(scenario)
    if seed % 2 == 0:
        return scenario, 0.0
    leak = LEAKS_PERCENT_PER_DAY[seed // 2 % len(LEAKS_PERCENT_PER_DAY)]
    onset_s = random.uniform(5, 30) * DAY_S
    return replace(
        with_leak(scenario, leak, onset_s), duration_s=min(DAYS * DAY_S, onset_s + RETIRED_PERCENT / leak * DAY_S)
    ), leak


@dataclass
class Outcome:
    """Of one method on one vehicle."""

    false_cells: set[int]
    found_after_days: float | None = None
    range_holds: list[bool] | None = None


@dataclass(frozen=True)
class Run:
    seed: int
    chemistry: str
    leak: float
    years: float
    product: Outcome
    papers: Outcome
    floor_percent_per_day: float | None
    planted: set[tuple[str, int]] = field(default_factory=set)  # look-alikes, by kind and cell
    named: set[tuple[str, int]] = field(default_factory=set)  # on the last day


def run_vehicle(seed: int) -> Run:
    scenario, leak = case(seed)
    log, spec = scenario.log(), scenario.spec
    short = next((fault for fault in scenario.faults if isinstance(fault, Short)), None)
    cycles = [(span, pipeline.measure(Segment.of(log, span, spec), spec)) for span in cut(log, spec)]
    ends_s = np.array([span.end_s for span, _ in cycles])
    product, papers, holds, floor = Outcome(set()), Outcome(set()), [], None
    for count in np.unique(np.searchsorted(ends_s, EPOCH_S + DAY_S * np.arange(1, DAYS + 1), side="right")):
        if not count:
            continue
        diagnosis = pipeline.judge(cycles[:count], spec, DETECTORS)
        if failed := [name for name, state in diagnosis.detectors.items() if state["state"] == "failed"]:
            raise RuntimeError(f"{failed} failed on the vehicle of seed {seed}")
        age_days = (ends_s[count - 1] - EPOCH_S - short.from_s) / DAY_S if short else -1
        shorts = {
            finding.sign.cell or 0: finding.sign
            for finding in diagnosis.findings
            if finding.sign.kind in ("short", "thermal_event")
        }
        # The papers call any cell a short that crosses the DTW threshold and is not aged, or that has a resistance.
        for outcome, cells in (
            (product, set(shorts)),
            (papers, {cell for name in _PAPERS for cell in diagnosis.detectors[name]["flagged"]}),
        ):
            if short and age_days > 0 and short.cell in cells:
                cells.remove(short.cell)
                outcome.found_after_days = outcome.found_after_days or age_days
            outcome.false_cells |= cells
        if short and short.cell in shorts and (size := shorts[short.cell].leak):
            holds.append(size.ohm_range[0] <= short.ohm <= size.ohm_range[1])
        floor = diagnosis.floor.percent_per_day if diagnosis.floor else None
    product.range_holds = holds
    planted = {(fault.kind, fault.cell) for fault in scenario.faults if isinstance(fault, LookAlike)}
    signs = [finding.sign for finding in diagnosis.findings if finding.sign.kind in _LOOK_ALIKES]
    named = {(sign.kind, cell) for sign in signs for cell in sign.cells or (sign.cell or 0,)}
    return Run(seed, spec.chemistry, leak, scenario.duration_s / DAY_S / 365.25, product, papers, floor, planted, named)


def _found(runs: list[Run], method: str) -> dict[str, Any]:
    days = [(run.leak, getattr(run, method).found_after_days) for run in runs]
    found = [after for _, after in days if after is not None]
    return {
        "leaks": len(runs),
        "found": len(found),
        "found_in_time": sum(after is not None and bool(after * leak < LOST_PERCENT) for leak, after in days),
        "median_days": round(float(np.median(found)), 1) if found else None,
    }


def _false_alarms(runs: list[Run], method: str) -> dict[str, Any]:
    count, years = sum(len(getattr(run, method).false_cells) for run in runs), sum(run.years for run in runs)
    bound = chi2.ppf(0.95, 2 * count + 2) / 2  # one-sided, for a Poisson count
    return {"count": count, "per_vehicle_year": round(count / years, 4), "upper_95": round(bound / years, 4)}


def _look_alikes(runs: list[Run], kind: str) -> dict[str, Any]:
    planted = [(run, each) for run in runs for each in run.planted if each[0] == kind]
    return {
        "planted": len(planted),
        "named": sum(each in run.named for run, each in planted),
        "seeds_with_another": [run.seed for run in runs if any(each[0] == kind for each in run.named - run.planted)],
    }


def summarise(runs: list[Run]) -> Report:
    groups = {
        (chemistry, leak): [run for run in runs if (run.chemistry, run.leak) == (chemistry, leak)]
        for chemistry in ("nmc", "lfp")
        for leak in LEAKS_PERCENT_PER_DAY
    }
    by_size = [
        {
            "chemistry": chemistry,
            "percent_per_day": leak,
            "product": _found(group, "product"),
            "papers": _found(group, "papers"),
        }
        for (chemistry, leak), group in groups.items()
        if group
    ]
    shares = [np.mean(run.product.range_holds) for run in runs if run.product.range_holds]
    floors = {
        chemistry: [
            run.floor_percent_per_day for run in runs if run.chemistry == chemistry and run.floor_percent_per_day
        ]
        for chemistry in ("nmc", "lfp")
    }
    figures: dict[str, Any] = {
        "vehicles": len(runs),
        "vehicle_years": round(sum(run.years for run in runs), 1),
        "false_alarms": {method: _false_alarms(runs, method) for method in ("product", "papers")},
        "false_alarm_seeds": [run.seed for run in runs if run.product.false_cells],
        "nmc_from_0.1_percent": _found([run for run in runs if run.chemistry == "nmc" and run.leak >= 0.1], "product"),
        "range_coverage": round(float(np.mean(shares)), 3) if shares else None,
        "median_stated_floor_percent_per_day": {
            chemistry: round(float(np.median(values)), 3) for chemistry, values in floors.items() if values
        },
        "by_size": by_size,
        "look_alikes": {kind: _look_alikes(runs, kind) for kind in _LOOK_ALIKES},
    }

    def cells(found: dict[str, Any]) -> list[str]:
        return [
            str(found["found"]),
            str(found["found_in_time"]),
            "-" if found["median_days"] is None else f"{found['median_days']:.0f}",
        ]

    rows = [
        [
            row["chemistry"].upper(),
            f"{row['percent_per_day']:g}",
            str(row["product"]["leaks"]),
            *cells(row["product"]),
            *cells(row["papers"]),
        ]
        for row in figures["by_size"]
    ]
    columns = [
        "Cells",
        "% a day",
        "Leaks",
        "Found",
        f"Before {LOST_PERCENT}% lost",
        "Median days",
        "Papers: found",
        "in time",
        "median days",
    ]
    in_time = figures["nmc_from_0.1_percent"]
    lines = [
        f"{len(runs)} vehicles of 96 cells for up to {DAYS} days each: {figures['vehicle_years']} vehicle-years. "
        "Leaks begin on day 5 to 30.",
        *(
            f"False short alarms, {name}: {alarms['count']}, or {alarms['per_vehicle_year']} a vehicle-year (below "
            f"{alarms['upper_95']} with 95% confidence)."
            for name, alarms in zip(
                ("Packwarden", "ic_dtw with short_resistance alone"), figures["false_alarms"].values(), strict=True
            )
        ),
        f"NMC leaks of 0.1% a day or more found before {LOST_PERCENT}% was lost: {in_time['found_in_time']} of "
        f"{in_time['leaks']}.",
        f"Share of days on which the 90% range held the true resistance: {figures['range_coverage']}.",
        "Smallest leak ruled out on the last day, median, in percent a day: "
        f"{figures['median_stated_floor_percent_per_day']}.",
    ]
    look_alikes = Table(
        "Look-alikes on the last day",
        ["Kind", "Planted", "Named", "Vehicles with one that was not planted"],
        [
            [kind, str(row["planted"]), str(row["named"]), str(len(row["seeds_with_another"]))]
            for kind, row in figures["look_alikes"].items()
        ],
    )
    return Report(figures, [Table("Leaks found", columns, rows), look_alikes], lines)


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    return summarise(in_parallel(run_vehicle, range(100_000 * seed, 100_000 * seed + size), progress))
