"""Discharges to train and test the voltage network on."""

from dataclasses import dataclass, replace

import numpy as np

from diagnostics.arrays import HOUR_S, Floats
from diagnostics.networks import voltage_input
from diagnostics.networks.voltage_input import Discharge
from simulator import duty
from simulator.battery import IDENTICAL, Battery, Design
from simulator.cells import OCV_SOC, CellType
from simulator.faults import Short
from simulator.kernel import TABLE_SOC
from simulator.sensors import Logger, Sensors
from simulator.training.parameters import Fit

PAPER_OHMS = (50.0, 30.0, 20.0, 10.0, 5.0)  # classes 1 to 5, for a 2 Ah cell; class 0 is healthy
PAPER_C_RATES = (1.1, 3.0)
PAPER_END_V = 3.222
FOREIGN = len(PAPER_OHMS) + 1  # the label of a discharge that the network must refuse
_LEAST_DEPTH, _C_RATES, _SURROUNDINGS_C = 0.4, (0.5, 3.0), (10.0, 40.0)
RANGES = {
    "c_rate": list(_C_RATES),
    "health": [0.78, 1.04],
    "depth": [_LEAST_DEPTH, 1.05],
    "interval_s": [0.0, 20.0],
    "noise_v": [0.0, 0.004],
}
_CAPACITY_ERROR = 0.007  # of the figure that the network is given


def class_ohms(cell: CellType) -> list[float]:
    """A larger cell needs a harder short to lose the same share of its charge."""
    return [float(f"{ohm * 2 / cell.capacity_ah:.3g}") for ohm in PAPER_OHMS]


def class_edges_ohm(cell: CellType) -> list[float]:
    """Falling: each class lies between two."""
    ohms = np.array(class_ohms(cell))
    return [float(f"{ohm:.3g}") for ohm in (1.3 * ohms[0], *np.sqrt(ohms[1:] * ohms[:-1]), 0.4 * ohms[-1])]


def paper_discharge(cell: CellType, label: int, c_rate: float) -> Floats:
    """The voltage each second of one perfect cell, with no noise: Seo et al. 2019, section II."""
    faults = [Short(1, class_ohms(cell)[label - 1])] if label else []
    battery = Battery(Design(replace(cell, empty_v=PAPER_END_V), spread=IDENTICAL), faults, soc=1.0)
    return battery.run([duty.constant_current(-c_rate, duration_s=voltage_input.PAPER_POINTS)]).voltage_v[:, 0]


@dataclass(frozen=True)
class Example:
    discharge: Discharge
    capacity_ah: float  # as a test would have measured it
    label: int


def tested_ah(cell: CellType, c_rate: float, health: float = 1.0) -> float:
    """What a healthy cell gives from full to its cut-off."""
    battery = Battery(Design(cell, health=health, spread=IDENTICAL), soc=1.0)
    battery.run([replace(duty.constant_current(-c_rate, 3.6 / c_rate), log_every=0, duration_s=2 * HOUR_S / c_rate)])
    return float(battery.cells.capacity_ah[0] * (1 - battery.state.soc[0]))


def c_rates_of(fit: Fit | None) -> tuple[float, float]:
    """A fit holds only near the loads that it was made from."""
    return (fit.least_c_rate / 2, 1.25 * fit.most_c_rate) if fit else _C_RATES


def varied_discharge(
    cell: CellType, label: int, random: np.random.Generator, *, nominal_ohm: bool = False, fit: Fit | None = None
) -> Example:
    """A cell of any age, warmth and make-up, through a logger of any quality."""
    uniform = random.uniform
    starts_low = label == FOREIGN and random.random() < 0.4
    shorted = int(random.integers(FOREIGN)) if label == FOREIGN else label
    ohm = None
    if shorted:
        low, high = class_edges_ohm(cell)[shorted - 1 : shorted + 1][::-1]
        at_class = nominal_ohm or random.random() < 0.5
        ohm = class_ohms(cell)[shorted - 1] if at_class else float(np.exp(uniform(np.log(low), np.log(high))))
    paper_end_v = float(np.interp(0.02, OCV_SOC, cell.ocv_v))
    own = replace(
        cell,
        r0_ohm=cell.r0_ohm * np.exp(random.normal(0, 0.12)),
        r1_ohm=cell.r1_ohm * uniform(0.6, 2.0),
        tau1_s=cell.tau1_s * uniform(0.6, 2.5),
        r2_ohm=cell.r2_ohm * uniform(0.5, 1.5) + cell.r0_ohm * max(uniform(-0.1, 0.15), 0),
        tau2_s=cell.tau2_s * uniform(0.3, 1.5),
        resistance_when_empty=cell.resistance_when_empty * uniform(0.5, 2),
        resistance_per_c=max(cell.resistance_per_c - max(uniform(-0.005, 0.012), 0), -0.1),
        empty_v=uniform(cell.empty_v, max(paper_end_v, cell.empty_v)) if random.random() < 0.5 else cell.empty_v,
    )
    if cell.lag_per_v:  # diffusion goes by the slow pair, and must not spread as widely
        own = replace(
            own, lag_per_v=min(cell.lag_per_v * cell.r2_ohm / (own.r2_ohm + 1e-12) * uniform(0.85, 1.15), 100)
        )
    health, coolant_c = uniform(0.8, 1.02), uniform(*_SURROUNDINGS_C)
    soc = uniform(0.3, 0.78) if starts_low else uniform(0.88, 1) if random.random() < 0.25 else uniform(0.985, 1)
    design = Design(own, health=health, spread=IDENTICAL)
    battery = Battery(design, [Short(1, ohm)] if ohm else [], soc=soc, temperature_c=coolant_c)
    # Cells of one type have slightly different curves. Another type's differs by much more.
    warp_v = uniform(0.015, 0.06) if label == FOREIGN and not starts_low else uniform(0, 0.003)
    if fit:  # A fitted cell differs from the true one too.
        warp_v += (uniform(3, 5) if label == FOREIGN and not starts_low else uniform(0, 1.5)) * fit.error_v
    waves = np.cos(np.pi * np.arange(1, 9)[:, None] * TABLE_SOC + uniform(0, 2 * np.pi, (8, 1)))
    warp = random.standard_normal(8) / np.arange(2, 10) @ waves
    battery.cells.ocv_v[0] += warp_v * warp / warp.std()

    c_rate, dt_s = uniform(*c_rates_of(fit)), float(random.choice([1, 2, 5, 10, 20], p=[0.1, 0.2, 0.3, 0.25, 0.15]))
    if fit and random.random() < 0.5:  # a slow discharge loses the most to a short, and must not be rare
        c_rate = float(np.exp(uniform(*np.log(c_rates_of(fit)))))
    dt_s = max(dt_s, 0.5 / c_rate)
    rest = duty.Step(0.0, 30 * int(random.integers(1, 20)), dt_s=30, coolant_c=coolant_c)
    load = replace(duty.constant_current(-c_rate, dt_s, max(9000, 4500 / c_rate)), coolant_c=coolant_c)
    trace = battery.run([rest, replace(load, duration_s=uniform(0, dt_s), log_every=0), load])
    sensors = Sensors(
        noise_v=uniform(0, 0.004) * random.random(), step_v=float(random.choice([1e-4, 1e-3])), offset_v=0.002, probes=1
    )
    log = Logger(sensors, design, 0.0, int(random.integers(2**32))).read(trace)
    first = int(rest.duration_s / rest.dt_s)
    # A cold, old cell cannot carry every load for long enough to be evaluated.
    if len(log) < first + 12 or (len(log) - first) * dt_s * c_rate / HOUR_S < _LEAST_DEPTH * health * (1 - starts_low):
        return varied_discharge(cell, label, random, nominal_ohm=nominal_ohm, fit=fit)
    rested_v = log.voltage_v[first - 1, 0] if random.random() < 0.7 else np.nan
    start_c = log.temperature_c[first, 0] if random.random() < 0.6 else np.nan
    discharge = Discharge.of(log.time_s[first:], log.current_a[first:], log.voltage_v[first:, 0], rested_v, start_c)
    # A real capacity test is itself a discharge, at a load of someone's choosing, and ends at the cut-off.
    known_ah = cell.capacity_ah * health
    if fit:
        test_c_rate = uniform(min(fit.least_c_rate, 0.3), max(fit.least_c_rate, min(fit.most_c_rate, 1.2)))
        known_ah = tested_ah(replace(own, empty_v=cell.empty_v), test_c_rate, health)
    error = np.hypot(_CAPACITY_ERROR, fit.capacity_error if fit else 0)
    return Example(discharge, known_ah * (1 + random.normal(0, error)), label)
