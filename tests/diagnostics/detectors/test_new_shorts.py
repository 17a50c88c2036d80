"""A fast leak on its first day, and the jumps that look the same in daily levels."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from diagnostics.arrays import DAY_S, HOUR_S
from simulator.battery import ohm_for_leak
from simulator.faults import Short
from simulator.fleets import with_faults
from simulator.scenario import EPOCH_S
from tests.logs import changed, of_kind, report_of, reports_on, van

pytestmark = pytest.mark.slow


def bus(seed):
    return van(seed, days=11, cells=24, kind="bus")


@pytest.mark.parametrize("seed", [31, 32, 33])
def test_it_is_found_dated_and_sized_on_the_day_that_it_begins(seed):
    sound = bus(seed)
    short = Short(5, ohm_for_leak(sound.design, 1.0), 10.05 * DAY_S)
    found = of_kind(report_of(with_faults(sound, "", short)), "short")
    assert list(found) == [5]
    assert found[5]["short_ohm"] == pytest.approx(short.ohm, rel=0.35)
    began_s = datetime.fromisoformat(found[5]["since"]).timestamp()
    assert began_s == pytest.approx(EPOCH_S + 10.05 * DAY_S, abs=6 * HOUR_S)  # it opens while the logger sleeps
    assert found[5]["lost_percent"] == pytest.approx(0.8, rel=0.4)


@pytest.mark.parametrize("hour", [2, 7, 11, 15])
@pytest.mark.parametrize(
    "shift_v",
    [lambda log: -0.0045, lambda log: 1e-4 * log.current_a, lambda log: -1e-4 * np.abs(log.current_a)],
    ids=["offset", "resistance", "interference"],
)
def test_a_jump_in_a_reading_is_no_short(hour, shift_v):
    scenario = bus(34)
    log = scenario.log()
    voltage_v = log.voltage_v.copy()
    voltage_v[:, 4] += (log.time_s > EPOCH_S + (10 + hour / 24) * DAY_S) * shift_v(log)
    assert not of_kind(report_of(scenario, changed(log, voltage_v=voltage_v)), "short")


def test_it_stays_found_while_the_daily_levels_take_over():
    sound = replace(bus(35), duration_s=15 * DAY_S)
    scenario = with_faults(sound, "", short := Short(5, ohm_for_leak(sound.design, 1.0), 10.05 * DAY_S))
    found_ohm = [of_kind(each, "short")[5]["short_ohm"] for each in reports_on(np.arange(11, 15.1, 0.4), scenario)]
    assert found_ohm == pytest.approx([short.ohm] * 11, rel=0.3)
