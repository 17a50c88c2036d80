"""What is done to a battery: laboratory protocols, as lists of steps. Positive current charges."""

import math
from dataclasses import dataclass, replace

import numpy as np

from diagnostics.arrays import DAY_S, Floats
from simulator.checks import ParameterError, require_fields, require_range

# The Dynamic Stress Test (USABC Electric Vehicle Battery Test Procedures Manual, revision 2):
# seconds, and percent of the peak. It is applied as current here, as cyclers commonly do.
_DST_SECONDS = (16, 28, 12, 8, 16, 24, 12, 8, 16, 24, 12, 8, 16, 36, 8, 24, 8, 32, 8, 44)
_DST_PERCENT = (0, -12.5, -25, 12.5, 0, -12.5, -25, 12.5, 0, -12.5, -25, 12.5, 0, -12.5, -100, -62.5, 25, -25, 50, 0)


@dataclass(frozen=True)
class Step:
    """Lasts until its time is up or one of its limits is met."""

    c_rate: float | Floats = 0.0  # an array has one value a time step, and repeats
    duration_s: float = 30 * DAY_S
    until_s: float = math.inf  # since the start of the run
    dt_s: float = 1.0
    log_every: int = 1  # time steps; 0 while the logger sleeps
    stops_when_empty: bool = False
    stops_when_full: bool = False
    holds_voltage: bool = False
    end_c_rate: float = -math.inf
    low_soc: float = -math.inf
    high_soc: float = math.inf
    coolant_c: float = 25.0
    balances: bool = False

    def __post_init__(self) -> None:
        require_fields(self, duration_s=(0, 3650 * DAY_S), dt_s=(1e-4, 3600), log_every=(0, 10**6), coolant_c=(-40, 80))
        if not np.size(self.c_rate):
            raise ParameterError("c_rate must have at least one value.")
        require_range("the size of c_rate", float(np.max(np.abs(self.c_rate))), 0, 50)

    def divided(self, parts: int) -> "Step":
        """The same duty and samples, in shorter time steps."""
        return replace(
            self, c_rate=np.repeat(self.c_rate, parts), dt_s=self.dt_s / parts, log_every=self.log_every * parts
        )


def rest(duration_s: float, dt_s: float = 1.0) -> Step:
    return Step(0.0, duration_s, dt_s=dt_s)


def constant_current(c_rate: float, dt_s: float = 1.0, duration_s: float = 30 * DAY_S) -> Step:
    """A constant current, until the first cell is full or empty."""
    return Step(c_rate, duration_s, dt_s=dt_s, stops_when_full=c_rate > 0, stops_when_empty=c_rate < 0)


def cc_cv(c_rate: float, end_c_rate: float = 0.05, dt_s: float = 1.0) -> Step:
    require_range("end_c_rate", end_c_rate, 1e-3, c_rate)
    return Step(c_rate, DAY_S, dt_s=dt_s, holds_voltage=True, end_c_rate=end_c_rate)


def dst(peak_c_rate: float = 2.0, dt_s: float = 1.0) -> Step:
    """The dynamic stress test's profile, until the first cell is empty."""
    each_second = np.repeat(_DST_PERCENT, _DST_SECONDS) / 100
    return Step(peak_c_rate * each_second[np.arange(0, 360, dt_s).astype(int)], dt_s=dt_s, stops_when_empty=True)


def square_wave(c_rate: float = 1.0, period_s: float = 20.0, duration_s: float = 5000.0, dt_s: float = 10.0) -> Step:
    """Yang et al. 2022, section 3.1."""
    require_range("period_s", period_s, 2 * dt_s)
    return Step(np.repeat([c_rate, -c_rate], round(period_s / 2 / dt_s)), duration_s, dt_s=dt_s)
