"""A full log cut down to what a telematics platform or a simple BMS would keep of it."""

from dataclasses import dataclass, replace

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats, highest, lowest, starts_of
from diagnostics.telemetry import Telemetry
from simulator.checks import require_fields


@dataclass(frozen=True)
class Thinning:
    extremes: bool = False  # the lowest and the highest cell and probe, and the pack's voltage
    numbered: bool = True
    list_every_s: float = 0.0  # among extremes, all cells so often
    every_s: float = 0.0  # one sample in each such stretch that has any
    current: bool = True
    soc: bool = True
    step_v: float = 0.0

    def __post_init__(self) -> None:
        require_fields(self, list_every_s=(0, 365 * DAY_S), every_s=(0, 365 * DAY_S), step_v=(0, 0.1))

    def applied(self, log: Telemetry, after_s: float = -np.inf) -> Telemetry:
        """`after_s` is the time of the last sample before this piece of a log."""
        if self == Thinning():
            return log
        log = log[_first_of_each(log.time_s, self.every_s, after_s)] if self.every_s else log
        columns = vars(log) | {"balancing": None if self.extremes or self.every_s else log.balancing}
        if self.step_v:
            columns["voltage_v"] = np.round(log.voltage_v / self.step_v) * self.step_v
        if self.extremes:
            columns |= self._summed_up(columns["voltage_v"], log, after_s)
        left_out = {name: None for name, kept in (("current_a", self.current), ("soc_percent", self.soc)) if not kept}
        return Telemetry.of(**columns | left_out)

    def _summed_up(self, voltage_v: Floats, log: Telemetry, after_s: float) -> dict[str, Floats | None]:
        """A BMS takes its markers for readings too, so they reach the extremes."""
        listed = np.zeros(len(log), bool)
        if self.list_every_s:
            listed[_first_of_each(log.time_s, self.list_every_s, after_s)] = True
        pack_v = np.nansum(log.voltage_v, axis=1)
        return {
            "voltage_v": np.where(listed[:, None], voltage_v, np.nan) if self.list_every_s else voltage_v[:, :0],
            "temperature_c": None,
            "v_min": lowest(voltage_v),
            "v_max": highest(voltage_v),
            "v_min_cell": 1.0 + np.argmin(voltage_v, axis=1) if self.numbered else None,
            "v_max_cell": 1.0 + np.argmax(voltage_v, axis=1) if self.numbered else None,
            "t_min": lowest(log.temperature_c),
            "t_max": highest(log.temperature_c),
            "pack_v": np.round(pack_v, 1),
        }


def _first_of_each(time_s: Floats, every_s: float, after_s: float) -> np.ndarray:
    stretch = np.append(max(after_s, -1e15), time_s) // every_s
    return starts_of(stretch)[1:] - 1


_EXTREMES = Thinning(extremes=True)
LOGS = {
    "full": Thinning(),
    "extremes": _EXTREMES,
    "unnumbered": replace(_EXTREMES, numbered=False),
    "extremes-and-lists": replace(_EXTREMES, list_every_s=HOUR_S),
    "hourly": Thinning(every_s=HOUR_S),
    "daily": Thinning(every_s=DAY_S),
    "no-current": Thinning(current=False, soc=False),
    "20-mv": Thinning(step_v=0.02),
    "stored": Thinning(every_s=6 * HOUR_S),  # of a pack that only stands: see `fleets.logged_as`
}
