"""Fit the INR 18650-20R's circuit to a measured DST run, and give the shipped cell's error on it.

    python -m benchmarks.fit_cell DST.csv.gz

The file is CALCE's run from 80% charge, with the columns time_s, voltage_V, current_A and soc_percent.
"""

import sys
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.optimize import least_squares

from diagnostics.arrays import Floats
from simulator.battery import IDENTICAL, Battery, Design
from simulator.cells import INR18650_20R, CellType
from simulator.duty import Step

FITTED = ("r0_ohm", "r1_ohm", "tau1_s", "resistance_when_empty")


def main(path: str) -> None:
    run = pl.read_csv(path)
    soc, voltage_v, current_a = (
        run["soc_percent"].to_numpy() / 100,
        run["voltage_V"].to_numpy(),
        run["current_A"].to_numpy(),
    )
    if np.diff(current_a) @ np.diff(voltage_v) < 0:
        current_a = -current_a

    def error_v(cell: CellType) -> Floats:
        battery = Battery(Design(cell, spread=IDENTICAL), soc=soc[0])
        return battery.run([Step(current_a / cell.capacity_ah, len(run))]).voltage_v[:, 0] - voltage_v

    def cell_of(values: Floats) -> CellType:
        return replace(INR18650_20R, **dict(zip(FITTED, values, strict=True)))

    start = [0.05, 0.02, 30.0, 0.5]
    fit = least_squares(
        lambda values: error_v(cell_of(values))[soc > 0.05], start, bounds=(0.001, [1, 1, 100, 5]), x_scale=start
    )
    print("Fitted:", ", ".join(f"{name} {value:.3g}" for name, value in zip(FITTED, fit.x, strict=True)))
    middle_v = error_v(INR18650_20R)[(soc >= 0.2) & (soc <= 0.8)]
    print(f"The shipped cell between 20 and 80% charge: {1000 * np.sqrt(np.mean(middle_v**2)):.1f} mV RMS")


if __name__ == "__main__":
    main(sys.argv[1])
