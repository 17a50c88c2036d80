"""A vehicle that is driven as it is watched."""

from dataclasses import replace

from diagnostics.telemetry import Telemetry
from simulator.battery import Trace, joined
from simulator.faults import Short
from simulator.fleets import vehicle
from simulator.working_days import Use


class LiveVehicle:
    """It shuttles between driving and charging, and logs a sample a second."""

    def __init__(self, name: str, seed: int, cells: int, epoch_s: float) -> None:
        self.scenario = replace(vehicle(name, seed, 3650, cells=cells), duty=Use("shuttle", interval_s=1.0))
        self.battery, self.logger = self.scenario.battery(), self.scenario.logger(epoch_s)
        self._traces = self.battery.play(self.scenario.steps(), steps_at_once=1)

    def open_short(self, cell: int, ohm: float) -> None:
        self.battery.switch_short(Short(cell, ohm, self.battery.time_s))

    def run_until(self, time_s: float) -> Telemetry:
        traces: list[Trace] = [self.battery.run(())]
        while self.battery.time_s < time_s:
            traces.append(next(self._traces))
        return self.logger.read(joined(traces))
