"""Working vehicles drawn at random, and the default mix of a simulated fleet."""

from dataclasses import replace

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.spec import CHEMISTRIES
from simulator._ageing import Ageing as Ageing
from simulator.battery import Design, Spread, ohm_for_leak
from simulator.cells import CELL_TYPES
from simulator.checks import ParameterError, require_range
from simulator.faults import Fault, LookAlike, Short
from simulator.scenario import Scenario
from simulator.sensors import FailingInsulation, Frozen, HotSpot, LooseWire, Sensors
from simulator.thinning import LOGS
from simulator.working_days import Use

_LOOK_ALIKE_PERCENT = {"low_capacity": (6, 12), "high_resistance": (40, 90), "imbalance": (3, 6)}
_INTERVALS_S = {"van": (20.0, 30.0), "bus": (30.0,), "storage": (60.0,)}


def vehicle(
    name: str,
    seed: int,
    days: float,
    *,
    chemistry: str = "nmc",
    kind: str = "van",
    cells: int = 96,
    bleed_ohm: float | None = None,
) -> Scenario:
    """A healthy pack, with its age, climate and sensors drawn from the seed."""
    require_range("days", days, 0.01, 3650)
    require_range("cells", cells, 1, 1024)
    random = np.random.default_rng([seed, 3])
    if (cell := CELL_TYPES.get(f"vehicle-{chemistry}")) is None:
        raise ParameterError(f"chemistry must be one of {', '.join(CHEMISTRIES)}, not {chemistry!r}.")
    design = Design(
        cell, cells, bleed_ohm=bleed_ohm, health=random.uniform(0.92, 1.0), spread=Spread(temperature_c=0.7)
    )
    use = Use(kind, random.choice(_INTERVALS_S[kind]), mean_c=random.uniform(8, 22), day_of_year=random.uniform(0, 365))
    sensors = Sensors(
        noise_v=random.uniform(0.0005, 0.0015),
        offset_v=0.0015,
        drift_v_per_c=1e-5,
        skew=random.uniform(0, 0.3),
        current_offset=0.0015,
        step_a=0.1,
        probes=max(2, cells // 6),
        step_c=1.0,
        logs_soc=bool(random.random() < 0.5),
        dropouts=random.uniform(0, 0.02),
    )
    return Scenario(name, design, use, days * DAY_S, sensors=sensors, seed=seed, story="Healthy")


def aged(scenario: Scenario, ageing: Ageing) -> Scenario:
    """The same pack, with all that it has lost put down to this."""
    return replace(scenario, design=replace(scenario.design, health=1.0, ageing=ageing))


def _free_cell(scenario: Scenario, random: np.random.Generator) -> int:
    free = sorted(set(range(1, scenario.design.series + 1)) - {fault.cell for fault in scenario.faults})
    return int(random.choice(free)) if free else 1


def with_faults(scenario: Scenario, story: str, *faults: Fault) -> Scenario:
    return replace(scenario, faults=scenario.faults + faults, story=story)


def with_look_alikes(scenario: Scenario, kinds: tuple[str, ...] = tuple(_LOOK_ALIKE_PERCENT)) -> Scenario:
    random = np.random.default_rng([scenario.seed, 4])
    for kind in kinds:
        fault = LookAlike(_free_cell(scenario, random), kind, round(random.uniform(*_LOOK_ALIKE_PERCENT[kind]), 1))
        scenario = with_faults(scenario, f"No short, but {', '.join(kinds).replace('_', ' ')}", fault)
    return scenario


def with_leak(scenario: Scenario, percent_per_day: float, from_s: float, **shape: float) -> Scenario:
    cell = _free_cell(scenario, np.random.default_rng([scenario.seed, 5, len(scenario.faults)]))
    short = Short(cell, ohm_for_leak(scenario.design, percent_per_day), from_s, **shape)  # type: ignore[arg-type]
    how = (
        "growing"
        if "halving_s" in shape
        else "intermittent"
        if "period_s" in shape
        else "passing"
        if "until_s" in shape
        else "steady"
    )
    return with_faults(scenario, f"Cell {cell} has a{'n' * (how == 'intermittent')} {how} short", short)


def with_drain(scenario: Scenario, percent_per_day: float, from_s: float, cells: int = 6) -> Scenario:
    """Neighbours lose charge together, as through their monitor board."""
    require_range("cells", cells, 1, scenario.design.series)
    first = int(np.random.default_rng([scenario.seed, 11]).integers(1, scenario.design.series - cells + 2))
    shorts = (
        Short(cell, ohm_for_leak(scenario.design, percent_per_day), from_s) for cell in range(first, first + cells)
    )
    return with_faults(scenario, f"Cells {first} to {first + cells - 1} lose charge together", *shorts)


def with_hot_spot(scenario: Scenario, probe: int, from_s: float, excess_c: float = 12.0) -> Scenario:
    surroundings = (*scenario.sensors.surroundings, HotSpot(probe, from_s, excess_c))
    return replace(
        scenario, sensors=replace(scenario.sensors, surroundings=surroundings), story=f"Probe {probe} runs warm"
    )


def with_failing_insulation(scenario: Scenario, from_s: float, halving_s: float = DAY_S) -> Scenario:
    surroundings = (*scenario.sensors.surroundings, FailingInsulation(from_s, halving_s))
    sensors = replace(
        scenario.sensors, insulation_kohm=scenario.sensors.insulation_kohm or 8000.0, surroundings=surroundings
    )
    return replace(scenario, sensors=sensors, story="Its insulation is failing")


def logged_as(scenario: Scenario, kind: str) -> Scenario:
    """The same pack, with one of the `thinning.LOGS`. A stored one stands at a charge drawn from its seed."""
    if kind not in LOGS:
        raise ParameterError(f"The kind of log must be one of {', '.join(LOGS)}, not {kind!r}.")
    if kind == "stored" and isinstance(scenario.duty, Use):
        soc = np.random.default_rng([scenario.seed, 12]).uniform(0.35, 0.8)
        scenario = replace(scenario, duty=replace(scenario.duty, kind="shelf"), soc=soc)
    return replace(scenario, thinning=LOGS[kind])


def with_lying_sensors(scenario: Scenario) -> Scenario:
    """Markers throughout, some cells frozen for a while, and a loose sense wire for a while."""
    random, cells = np.random.default_rng([scenario.seed, 6]), scenario.design.series
    require_range("cells, for a loose wire,", cells, 2)
    frozen_s, loose_s = random.uniform(0.1, 0.9, 2) * scenario.duration_s
    faults = (
        Frozen(
            tuple(sorted(set(random.integers(1, cells + 1, 3).tolist()))),
            frozen_s,
            frozen_s + random.uniform(6, 48) * HOUR_S,
        ),
        LooseWire(
            int(random.integers(1, cells)),
            loose_s,
            loose_s + random.uniform(6, 48) * HOUR_S,
            float(np.exp(random.uniform(np.log(0.03), np.log(1.2))) * random.choice([-1, 1])),
        ),
    )
    return replace(
        scenario,
        sensors=replace(scenario.sensors, markers=0.003, faults=faults),
        story=f"{scenario.story}; its sensors lie",
    )


def fleet_member(number: int, days: float, seed: int, cells: int = 96) -> Scenario:
    """Pack `number`, from 0, of the default mix. The mix repeats every twelve packs."""
    require_range("seed", seed, 0)
    own_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
    random, place = np.random.default_rng([own_seed, 7]), number % 12
    kind = {4: "bus", 8: "storage", 10: "bus"}.get(place, "van")
    chemistry = "lfp" if place in (4, 8) else "nmc"
    sound = vehicle(
        f"{kind}-{number + 1:03}",
        own_seed,
        days,
        chemistry=chemistry,
        kind=kind,
        cells=cells,
        bleed_ohm=33.0 if place == 6 else None,
    )
    onset_s = random.uniform(0.1, 0.3) * days * DAY_S
    match place:
        case 1:
            return with_leak(sound, round(random.uniform(0.35, 0.6), 2), onset_s)
        case 2:
            return with_look_alikes(sound)
        case 5:
            return with_leak(sound, 0.1, onset_s, halving_s=days * DAY_S / 4)
        case 7:
            return with_look_alikes(sound, ("imbalance",))
        case 9 if cells > 1:
            return with_lying_sensors(sound)
        case 11:
            return with_leak(with_look_alikes(sound), 0.3, onset_s)
    return sound
