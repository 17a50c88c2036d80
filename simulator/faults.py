"""What can be wrong with a cell. Cells count from 1, and times from the start of the run."""

import math
from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats
from simulator.checks import ParameterError, require_fields
from simulator.kernel import short_siemens


@dataclass(frozen=True)
class Short:
    """Steady by default; sudden if it starts mid-run, growing with `halving_s`, intermittent with `period_s`."""

    cell: int
    ohm: float
    from_s: float = 0.0
    until_s: float = math.inf
    halving_s: float = math.inf  # of the resistance
    least_ohm: float = 1e-5
    period_s: float = 0.0
    closed_s: float = 0.0  # in each period
    across_ocv: bool = False  # Yang's placement; Seo and Zhang put it across the terminals
    reaction_w: float = 0.0  # the heat of decomposition, for its first minute

    def __post_init__(self) -> None:
        require_fields(
            self,
            ohm=(1e-5, 1e9),
            from_s=(0, 1e10),
            until_s=(self.from_s, math.inf),
            halving_s=(1e-3, math.inf),
            least_ohm=(1e-5, 1e9),
            period_s=(0, 1e10),
            closed_s=(0, self.period_s),
            reaction_w=(0, 1e6),
        )

    def row(self) -> Floats:
        growth_per_s = math.log(2) / self.halving_s
        return np.array(
            [
                self.cell - 1,
                self.from_s,
                self.until_s,
                1 / self.ohm,
                growth_per_s,
                1 / self.least_ohm,
                self.period_s,
                self.closed_s,
                self.across_ocv,
                self.reaction_w,
            ],
            float,
        )

    def ohm_at(self, time_s: float) -> float:
        siemens = short_siemens(self.row(), time_s)
        return 1 / siemens if siemens else math.inf


@dataclass(frozen=True)
class LookAlike:
    """A fault that is no short. An imbalance stands below the rest, and an overcharge above."""

    cell: int
    kind: str
    percent: float

    def __post_init__(self) -> None:
        if self.kind not in _MOST_PERCENT:
            raise ParameterError(f"kind must be one of {', '.join(_MOST_PERCENT)}, not {self.kind!r}.")
        require_fields(self, percent=(0, _MOST_PERCENT[self.kind]))


_MOST_PERCENT = {"low_capacity": 90, "high_resistance": 2000, "imbalance": 50, "overcharge": 50}
Fault = Short | LookAlike


def thermal_event(cell: int, at_s: float, cell_ohm: float, heat_capacity_j_per_k: float) -> Short:
    """A short as hard as the cell's own resistance, and a reaction that heats it by 200 C."""
    return Short(cell, 1.5 * cell_ohm, at_s, reaction_w=200 * heat_capacity_j_per_k / 60)
