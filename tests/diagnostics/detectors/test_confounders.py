"""Vehicles of the fleet study that once gave a false alarm. Each case first proves that its log has the confounder."""

from dataclasses import replace

import numpy as np
import pytest

from diagnostics.arrays import DAY_S, highest, lowest, median
from simulator.faults import Short
from simulator.scenario import EPOCH_S
from simulator.sensors import Frozen, LooseWire
from simulator.studies import fleet as fleet_study
from tests.logs import of_kind, report_of, with_sensors

pytestmark = pytest.mark.slow


def read_v(log):
    return np.where((log.voltage_v > 1) & (log.voltage_v < 5), log.voltage_v, np.nan)


def deviation_v(scenario, log, kind):
    (cell,) = [fault.cell for fault in scenario.faults if getattr(fault, "kind", None) == kind]
    return read_v(log)[:, cell - 1] - median(read_v(log))


def sensor_fault(scenario, log, kind):
    """The fault, and the voltages while it lasted."""
    (fault,) = [each for each in scenario.sensors.faults if isinstance(each, kind)]
    return fault, read_v(log.between(EPOCH_S + fault.from_s, EPOCH_S + fault.until_s))


def wire(scenario, log):
    fault, during_v = sensor_fault(scenario, log, LooseWire)
    during, usually = (median(each[:, fault.cell - 1] - each[:, fault.cell]) for each in (during_v, read_v(log)))
    return abs(during - usually) > abs(fault.shift_v) > 0.005


def frozen(scenario, log):
    fault, during_v = sensor_fault(scenario, log, Frozen)
    moved_v = highest(during_v, axis=0) - lowest(during_v, axis=0)
    return moved_v[fault.cells[0] - 1] == 0 and median(moved_v) > 0.05


def balancing(scenario, log):
    flags = log.balancing if log.balancing.size else with_sensors(scenario, logs_balancing=True).log().balancing
    return np.nansum(flags) > 10


def flat(scenario, log):
    """Most of what the pack reads lies within 0.2 V, load and all. An NMC pack's takes several times that."""
    return np.ptp(np.nanquantile(median(read_v(log)), [0.2, 0.8])) < 0.2


def imbalance(scenario, log):
    return lowest(deviation_v(scenario, log, "imbalance")) < -0.01


def weak(scenario, log):
    own_v = deviation_v(scenario, log, "low_capacity")
    return highest(own_v) - lowest(own_v) > 0.03


def resistive(scenario, log):
    own_v = deviation_v(scenario, log, "high_resistance")
    return median(own_v[log.current_a > 10]) - median(own_v[log.current_a < -10]) > 0.005


def markers(scenario, log):
    return np.isnan(read_v(log)).any()


def holes(scenario, log):
    steps_s = np.diff(log.time_s)
    return np.any((steps_s > 3 * median(steps_s)) & (steps_s < 600))


CASES = {
    "small loose wire": (600187, 20, wire),
    "balancing asleep": (600279, 57, balancing),
    "LFP fans out": (600468, 19.1, flat),
    "LFP scatters": (600468, 72.1, flat),
    "first top": (700499, 8, flat, imbalance),
    "flat start": (700650, 15, flat, wire),
    "frozen": (700690, 35, frozen),
    "bled": (800204, 12, balancing),
    "LFP charges that barely overlap": (1000234, 3, flat, balancing),
    "LFP self-discharge": (1000258, 75, flat),
    "LFP imbalance reads too large": (3005598, 5, flat, imbalance),
    "bled just below the median": (2000076, 48, balancing),
    "weak cell bled at the top": (1000109, 55.7654, weak, balancing),
    "self-discharge beside balancing": (1000144, 71, balancing),
    "LFP imbalance comes to light": (1000354, 5.85, flat, imbalance),
    "knee within a hole": (1000514, 69, weak, holes),
    "marker within a freeze": (1100003, 49.8105, frozen, markers),
    "weak cell's knee by the hour": (1100043, 46.5797, weak),
    "LFP cell that starts anew": (1100118, 40.9462, flat),
    "low cell that balancing has caught up with": (1200255, 66, imbalance, balancing),
    "LFP imbalance past a knee": (200321, 13.05, flat, imbalance),
    "loose wire beside a resistive cell": (1200530, 49.8722, wire, resistive),
}


@pytest.mark.parametrize("name", CASES)
def test_a_confounder_raises_no_short(name):
    seed, day, *confounders = CASES[name]
    scenario, _ = fleet_study.case(seed)
    if list(CASES).index(name) < 12:  # these alarms came at the end of a simulation, and the others within a longer one
        scenario = replace(scenario, duration_s=day * DAY_S)
    log = scenario.log().between(0, EPOCH_S + day * DAY_S)
    assert [each.__name__ for each in confounders if not each(scenario, log)] == []
    shorted = {fault.cell for fault in scenario.faults if isinstance(fault, Short)}
    assert set(of_kind(report_of(scenario, log), "short")) <= shorted
