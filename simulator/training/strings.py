"""Parallel strings to train and test the thermal network on."""

from dataclasses import dataclass, replace

import numpy as np

from diagnostics.arrays import HOUR_S, Floats
from diagnostics.kernels.filters import low_pass
from diagnostics.networks.thermal_input import BIN_S, FEWEST_POINTS, FIRST_PROBE, POINTS, binned
from simulator import duty
from simulator.battery import Battery, Design, Spread, Trace
from simulator.cells import Thermal
from simulator.faults import Short
from simulator.training.parameters import Parameters

NOISES_C = (0.03, 0.05, 0.07, 0.1, 0.3, 0.5, 0.7, 1.0)  # Yang et al. 2022, section 4.2.1
PAPER_SAMPLES_A_BIN = BIN_S / 10
RANGES = {
    "c_rate": [0.0, 1.5],
    "health": [0.78, 1.04],
    "temperature_c": [-10.0, 60.0],
    "interval_s": [0.0, 60.0],
    "noise_c": [0.0, 1.1],
}
_DT_S = 10.0


@dataclass(frozen=True)
class Strings:
    """One entry a string."""

    windows: Floats  # strings x points x columns
    capacity_ah: Floats
    ohm: Floats  # infinite with no short
    cell: np.ndarray  # from 0

    @classmethod
    def of(cls, made: list[tuple[Floats, float, float, int]]) -> "Strings":
        return cls(*map(np.array, zip(*made, strict=True)))

    def __getitem__(self, rows: np.ndarray | slice) -> "Strings":
        return Strings(self.windows[rows], self.capacity_ah[rows], self.ohm[rows], self.cell[rows])

    def noisy(self, noise_c: Floats | float, noise_ah: float, random: np.random.Generator) -> "Strings":
        """The strings with white noise on each of the paper's samples, and on the capacity."""
        windows, in_a_bin_c = self.windows.copy(), np.reshape(noise_c, (-1, 1, 1)) / np.sqrt(PAPER_SAMPLES_A_BIN)
        windows[..., FIRST_PROBE:] += in_a_bin_c * random.standard_normal(windows[..., FIRST_PROBE:].shape, np.float32)
        return replace(self, windows=windows, capacity_ah=self.capacity_ah + random.normal(0, noise_ah, len(windows)))


def log_uniform_ohm(parameters: Parameters, random: np.random.Generator) -> float:
    """0.1 to 100 ohm at the paper's cap."""
    return parameters.cap_ohm * 10 ** random.uniform(-2, 1)


def _window(trace: Trace, temperature_c: Floats, every: int = 1) -> Floats:
    time_s = trace.time_s - trace.time_s[0] + 1e-6
    _, bins = binned(time_s[::every], trace.current_a[::every], trace.voltage_v[::every, 0], temperature_c[::every])
    return np.pad(bins[-POINTS:], ((max(POINTS - len(bins), 0), 0), (0, 0)), constant_values=np.nan).astype(np.float32)


def paper_string(parameters: Parameters, ohm: float, random: np.random.Generator) -> tuple[Floats, float, float, int]:
    """Yang et al. 2022, sections 3.1 and 4.2, with no noise. Its two examples' capacities differ by 2 and 6%."""
    spread = Spread(capacity=random.uniform(0, 0.065), resistance=0, soc=0, self_discharge=0, ocv_v=0)
    design = Design(
        parameters.cell,
        parallel=parameters.cells,
        coolant_warming=parameters.coolant_warming,
        health=random.uniform(0.8, 1),
        spread=spread,
    )
    cell = int(random.integers(parameters.cells))
    battery = Battery(design, [Short(cell + 1, ohm, across_ocv=True)], soc=0.6, seed=int(random.integers(2**32)))
    trace = battery.run([duty.square_wave()])
    return _window(trace, trace.surface_c), float(battery.cells.capacity_ah.sum()), ohm, cell


def _any_duty(duration_s: float, coolant_c: float, random: np.random.Generator) -> duty.Step:
    c_rate: Floats | float = 0.0
    match random.choice(["drive", "charge", "discharge", "wave", "rest"], p=[0.4, 0.22, 0.08, 0.1, 0.2]):
        case "drive":
            time_s = np.arange(0, duration_s + _DT_S, _DT_S)
            swing = low_pass(time_s, random.standard_normal(len(time_s)), random.uniform(10, 200))
            c_rate = -random.uniform(0.05, 0.7) * np.clip(1 + swing / (swing.std() + 1e-9), -1.2, 3)
        case "charge":
            c_rate = random.uniform(0.1, 1.2)
        case "discharge":
            c_rate = -random.uniform(0.05, 1.2)
        case "wave":
            c_rate = random.uniform(0.3, 1.5) * np.array([1.0, -1.0])
    return duty.Step(c_rate, duration_s, dt_s=_DT_S, coolant_c=coolant_c, low_soc=0.08, high_soc=0.99)


def varied_string(parameters: Parameters, random: np.random.Generator) -> tuple[Floats, float, float, int]:
    """Any duty, age, weather and probes, with the short begun hours before the window or within it."""
    uniform, cell_type = random.uniform, parameters.cell
    thermal = Thermal(*(value * np.exp(random.normal(0, 0.04)) for value in vars(cell_type.thermal).values()))
    own = replace(cell_type, thermal=thermal, r0_ohm=cell_type.r0_ohm * uniform(0.8, 1.6))
    design = Design(
        own,
        parallel=parameters.cells,
        coolant_warming=parameters.coolant_warming * uniform(0.6, 1.4),
        health=uniform(0.8, 1.02),
        spread=Spread(capacity=uniform(0, 0.065), resistance=uniform(0, 0.1), temperature_c=uniform(0, 0.1)),
    )
    ohm = np.inf if random.random() < 0.2 else parameters.cap_ohm * 10 ** uniform(-2.3, 0.5)
    before_s = 0.0 if random.random() < 0.2 else round(uniform(0, 1.5 * HOUR_S), -1)
    window_s = BIN_S * (POINTS if random.random() < 0.5 else random.integers(FEWEST_POINTS, POINTS))
    onset_s = before_s + uniform(0, window_s - 600) if random.random() < 0.15 else 0.0
    cell, coolant_c = int(random.integers(parameters.cells)), uniform(-5, 40)
    faults = [Short(cell + 1, ohm, onset_s, across_ocv=random.random() < 0.5)] if np.isfinite(ohm) else []
    battery = Battery(
        design, faults, soc=uniform(0.35, 0.95), temperature_c=coolant_c, seed=int(random.integers(2**32))
    )
    steps = []
    for until_s in (before_s, *np.sort(before_s + uniform(0, window_s, random.integers(3))), before_s + window_s):
        coolant_c = float(np.clip(coolant_c + random.normal(0, 4) * (random.random() < 0.5), -10, 45))
        load = replace(_any_duty(max(until_s, _DT_S), coolant_c, random), until_s=round(until_s, -1))
        steps += [load, duty.Step(until_s=load.until_s, dt_s=_DT_S, coolant_c=coolant_c)]  # a rest, if full or empty
    trace = battery.run(steps)
    trace = Trace(*(column[int(before_s / _DT_S) :] for column in trace))
    noise_c, step_c = float(np.exp(uniform(np.log(0.02), 0))), float(random.choice([0.01, 0.1, 0.5, 1.0]))
    read_c = trace.surface_c + random.normal(0, uniform(0, 0.2), parameters.cells)
    read_c = np.rint((read_c + random.normal(0, noise_c, read_c.shape)) / step_c) * step_c
    # Where no capacity was measured, the network is told 90%.
    known_ah = battery.cells.capacity_ah.sum() * (1 + random.normal(0, 0.01))
    capacity_ah = known_ah if random.random() < 0.6 else 0.9 * design.capacity_ah
    return _window(trace, read_c, int(random.choice([1, 2, 3, 6]))), float(capacity_ah), ohm, cell
