"""One van with one leak, spoiled as real loggers spoil logs: the leak stays, and nothing joins it."""

from dataclasses import replace

import numpy as np
import pytest

from diagnostics.readers import read_log
from diagnostics.readers.plain import plain_csv
from simulator import duty
from simulator.battery import Design
from simulator.cells import ZHANG_NMC532
from simulator.faults import Short
from simulator.fleets import with_leak
from simulator.scenario import Scenario
from tests.logs import changed, leaking_van, of_kind, report_of, van


def markers(log, random):
    for name, values in (
        ("voltage_v", (0, 65.535, 5.0)),
        ("current_a", (5553.5, -3276.8)),
        ("temperature_c", (255, -40)),
    ):
        getattr(log, name)[random.integers(len(log), size=60)] = random.choice(values)


def nonsense_after_waking(log, random):
    for woke in np.flatnonzero(np.diff(log.time_s) > 3600) + 1:
        log.voltage_v[woke : woke + 2] = random.uniform(1, 4.9, (2, log.cell_count))
        log.temperature_c[woke : woke + 2] = random.uniform(90, 200)


def single_impossible_values(log, random):
    log.voltage_v[random.integers(len(log), size=80), random.integers(log.cell_count, size=80)] = random.uniform(
        0.5, 4.9, 80
    )
    log.current_a[random.integers(len(log), size=20)] = 1500


def only_what_changed(log, random):
    for values in (log.voltage_v, log.current_a, log.temperature_c):
        values[1:][values[1:] == values[:-1]] = np.nan


def everything_frozen(log, random):
    row = 3000 + np.argmax(log.current_a[3000:] < -30)
    for values in (log.voltage_v, log.current_a, log.temperature_c):
        values[row : row + 500] = values[row]


def current_offset(log, random):
    log.current_a[:] += 3


def dead_cell_input(log, random):
    log.voltage_v[
        4000:, next(cell for cell in range(12) if cell + 1 not in {fault.cell for fault in leaking_van()[0].faults})
    ] = 0


@pytest.mark.parametrize(
    "spoil",
    [
        markers,
        nonsense_after_waking,
        single_impossible_values,
        only_what_changed,
        everything_frozen,
        current_offset,
        dead_cell_input,
    ],
)
def test_the_short_is_still_the_only_short(spoil):
    scenario, clean = leaking_van()
    log, leak = changed(clean), scenario.faults[-1]
    spoil(log, np.random.default_rng(4))
    before = plain_csv(log)
    report = report_of(scenario, read_log(before).log)
    assert {cell: finding["short_ohm"] for cell, finding in of_kind(report, "short").items()} == {
        leak.cell: pytest.approx(leak.ohm, rel=0.15)
    }
    assert report["status"] == "warning"
    assert bool(of_kind(report, "sensor")) == (spoil in (everything_frozen, current_offset, dead_cell_input))
    report_of(scenario, log)
    assert plain_csv(log) == before


def test_readings_shifted_by_balancing_are_no_short():
    scenario = with_leak(van(30, days=28, bleed_ohm=33.0), 0.25, 0)
    log = scenario.log()
    # The bleed current drops a voltage in the wires that a cell shares with its neighbours.
    beside = np.pad(log.balancing, ((0, 0), (1, 1)))
    shifted_v = log.voltage_v - 0.02 * log.balancing + 0.01 * (beside[:, 2:] + beside[:, :-2])
    shorts = of_kind(report_of(scenario, changed(log, voltage_v=shifted_v)), "short")
    assert {cell: finding["leak_percent_per_day"] for cell, finding in shorts.items()} == {
        scenario.faults[-1].cell: pytest.approx(0.25, rel=0.2)
    }


def test_a_current_offset_is_no_short_in_a_single_cell_and_hides_none():
    sound = Scenario(
        "x",
        Design(ZHANG_NMC532),
        (duty.cc_cv(0.5), duty.rest(900), duty.constant_current(-0.5), duty.rest(900)) * 3,
        seed=31,
    )
    for scenario, offset_a, shorts in ((sound, 0.03, 0), (replace(sound, faults=(Short(1, 60),)), -0.03, 1)):
        log = scenario.log()
        assert len(of_kind(report_of(scenario, changed(log, current_a=log.current_a + offset_a)), "short")) == shorts
