"""The papers' set-ups."""

from dataclasses import replace

import numpy as np

from diagnostics.arrays import DAY_S
from simulator import duty
from simulator.battery import Design, Spread
from simulator.cells import GHOSH_LFP, INR18650_20R, YANG_LFP, ZHANG_NMC532
from simulator.faults import Fault, Short
from simulator.scenario import Scenario
from simulator.sensors import Sensors
from simulator.working_days import Use

ZHANG_OHMS = (300, 200, 100, 50, 10, 5)  # Table 2: two cycles each, after two healthy ones
_ZHANG_CYCLE = (duty.constant_current(0.5), duty.rest(600), duty.dst(), duty.rest(600))


def zhang_bench(seed: int, cycles: int, faults: tuple[Fault, ...] = ()) -> Scenario:
    """Eight cells in series: 0.5C until one is full, DST until one is empty, logged once a second."""
    return Scenario("zhang", Design(ZHANG_NMC532, 8), _ZHANG_CYCLE * cycles, faults=faults, soc=0.03, seed=seed)


def zhang_staged(seed: int, cells: tuple[int, ...] = (4, 8), ohms: tuple[float, ...] = ZHANG_OHMS) -> Scenario:
    """The resistors are switched as a charge starts, and when that is depends on the resistors before."""
    scenario = zhang_bench(seed, 2 + 2 * len(ohms))
    battery = scenario.battery()
    battery.run(_ZHANG_CYCLE * 2)
    shorts: list[Short] = []
    for ohm in ohms:
        from_s = battery.time_s
        for cell in cells:
            battery.switch_short(Short(cell, ohm, from_s))
        battery.run(_ZHANG_CYCLE * 2)
        shorts += [Short(cell, ohm, from_s, battery.time_s) for cell in cells]
    return replace(scenario, faults=tuple(shorts), story=f"Zhang's bench: two shorts, down to {ohms[-1]:g} ohm")


def ghosh_pack(
    seed: int,
    *,
    charging: bool,
    ohm: float | None = 15.0,
    module: int = 1,
    onset_s: float = 30.0,
    duration_s: float = 90.0,
    rate_hz: float = 100.0,
    noise_v: float = 0.002,
) -> Scenario:
    """Five modules of three LFP cells, whose parameters differ by up to 5%, with noise within 2 mV.

    Modules truly in parallel would share one voltage and show nothing, so each carries a fifth of
    the paper's 25 A and has a voltage of its own.
    """
    design = Design(GHOSH_LFP, 15, cells_per_module=3, spread=Spread(capacity=0.05 / 3, resistance=0.05 / 3))
    step = duty.Step(1.0 if charging else 0.0, duration_s, dt_s=1 / rate_hz)
    faults = (Short(3 * module - seed % 3, ohm, onset_s),) if ohm else ()
    sensors = Sensors(noise_v=noise_v, uniform_noise=True, step_v=0.0001)
    return Scenario("ghosh", design, (step,), faults=faults, sensors=sensors, soc=0.3, seed=seed)


def seo_cell(
    seed: int, cycles: int, faults: tuple[Fault, ...] = (), c_rate: float = 2.0, health: float = 1.0
) -> Scenario:
    """Seo's cell on a cycler: full charges, and constant-current discharges to empty."""
    cycle = (duty.cc_cv(0.5, 0.15, dt_s=5), duty.rest(600, 5), duty.constant_current(-c_rate, 2), duty.rest(600, 5))
    design = Design(INR18650_20R, health=health)
    return Scenario("seo", design, cycle * cycles, faults=faults, sensors=Sensors(probes=1), soc=0.1, seed=seed)


def working_string(seed: int, faults: tuple[Fault, ...] = (), kind: str = "bus", days: float = 2) -> Scenario:
    """Yang's five cells in parallel, in a vehicle, with a probe on each."""
    random = np.random.default_rng([seed, 9])
    spread = Spread(capacity=random.uniform(0.005, 0.06), resistance=0.05, temperature_c=0.1)
    design = Design(YANG_LFP, parallel=5, health=random.uniform(0.82, 1), spread=spread)
    use = Use(
        kind, float(random.choice([10, 20, 30])), mean_c=random.uniform(8, 22), day_of_year=random.uniform(0, 365)
    )
    sensors = Sensors(probes=5, noise_c=0.1, step_c=float(random.choice([0.1, 0.5])), dropouts=0.01)
    return Scenario("string", design, use, days * DAY_S, faults, sensors, seed=seed)
