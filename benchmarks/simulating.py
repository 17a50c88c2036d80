"""The simulator against PyBaMM's Thevenin model, and how it grows."""

import os
import subprocess
import tempfile
from dataclasses import replace

import numpy as np

from benchmarks.timing import Figures, best_s
from simulator import duty
from simulator.battery import Battery, Design
from simulator.cells import VEHICLE_NMC
from simulator.fleets import vehicle
from tests.logs import MANAGE

STEPS = 3600
LOAD = replace(duty.dst(), duration_s=STEPS)


def _pybamm_cell_s() -> float:
    """Solving alone, for one cell under the same load. PyBaMM has no packs, so 96 cells cost 96 of these."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    time_s = np.arange(float(STEPS))
    model = pybamm.equivalent_circuit.Thevenin()
    values = model.default_parameter_values
    current_a = -np.resize(LOAD.c_rate, STEPS) * values["Cell capacity [A.h]"]
    values.update({"Current function [A]": pybamm.Interpolant(time_s, current_a, pybamm.t), "Initial SoC": 0.8})
    simulation = pybamm.Simulation(model, parameter_values=values)

    def solve() -> None:
        # Left to choose its own steps, which is its fastest way.
        assert len(simulation.solve(time_s[[0, -1]], t_interp=time_s)["Voltage [V]"].entries) >= STEPS

    return best_s(solve)


def _peak_mb(packs: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [*MANAGE, "simulate", "--out", folder, "--packs", str(packs), "--days", "7"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            return os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def run() -> Figures:
    batteries = [Battery(Design(VEHICLE_NMC, 96), soc=0.8) for _ in range(11)]
    rate = 96 * STEPS / best_s(lambda: list(batteries.pop().play([LOAD])), 10)
    theirs = STEPS / _pybamm_cell_s()
    yield "cell-steps a second, 96 cells, against PyBaMM", f"{rate / theirs:,.0f} times ({rate:,.0f} and {theirs:,.0f})"

    def log_s(cells: int, days: int) -> float:
        return best_s(vehicle("van", 1, days, cells=cells).log)

    base_s = log_s(96, 10)
    yield "time for ten times the cells", f"{log_s(960, 10) / base_s:.1f} times"
    yield "time for ten times the days", f"{log_s(96, 100) / base_s:.1f} times"
    yield "peak memory for 48 packs against 12", f"{_peak_mb(48) / _peak_mb(12):.2f} times"
