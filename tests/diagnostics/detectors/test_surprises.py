"""What happens once is an event, and what goes on or comes back is a short."""

from dataclasses import replace

import numpy as np
import pytest

from diagnostics.arrays import DAY_S
from diagnostics.features.neighbours import find_groups
from diagnostics.pipeline import diagnose
from diagnostics.quality import screen
from diagnostics.verdict.repairs import Repair
from diagnostics.wording import seconds
from simulator import duty
from simulator.battery import IDENTICAL, Design
from simulator.events import SwappedCells, SwappedPack, TopUp
from simulator.faults import Short
from simulator.fleets import with_faults, with_leak, with_look_alikes
from simulator.scenario import Scenario
from simulator.sensor_faults import ActiveBalancer, DeadCurrent
from simulator.sensors import Sensors
from simulator.studies import fleet as fleet_study
from tests.logs import OWN_CELL, day_of, leaking_van, of_kind, read_monthly, report_of, reports_on, van, with_sensors

pytestmark = pytest.mark.slow


def kinds(report):
    return {finding["kind"] for finding in report["findings"]}


@pytest.mark.parametrize(
    "swap",
    [
        pytest.param(SwappedCells((7, 8), 14 * DAY_S, -0.09), id="two lower cells"),
        pytest.param(SwappedCells((7,), 11 * DAY_S, 0.05), id="a higher cell"),
        pytest.param(SwappedCells((7,), 14 * DAY_S, -0.01, capacity=1.1), id="a larger cell"),
    ],
)
def test_swapped_cells_are_an_unrecorded_repair_until_it_is_recorded(swap):
    scenario = replace(van(80, days=24), events=(swap,))
    log = scenario.log()
    at_first, *reports = reports_on((15, 16, 18, 24), scenario, log)
    assert {each["confidence"] for each in of_kind(at_first, "short").values()} <= {"suspected"}
    assert not any("short" in kinds(each) or each["status"] == "critical" for each in reports)
    (repair,) = of_kind(reports[-1], "unrecorded_repair").values()
    assert (tuple(repair["cells"]), repair["severity"]) == (swap.cells, "watch")
    assert day_of(repair["since"]) < swap.at_s / DAY_S < day_of(repair["detected_at"]) < swap.at_s / DAY_S + 2
    recorded = diagnose(log, scenario.spec, repairs=[Repair(seconds(repair["since"]) + 60, swap.cells)])
    assert "unrecorded_repair" not in kinds(recorded.as_json())


def test_a_drop_that_is_put_down_to_a_repair_raises_the_detection_limit():
    report = report_of(replace(van(80, days=24), events=(SwappedCells((7,), 14 * DAY_S, -0.09),)))
    assert report["smallest_visible_leak"]["percent_per_day"] > 8 / 24


def test_another_pack_under_the_same_logger_has_no_short():
    report = report_of(replace(with_look_alikes(van(81, days=24, cells=24)), events=(SwappedPack(14 * DAY_S),)))
    assert "unrecorded_repair" in kinds(report) and not kinds(report) & {"short", "drain"}


def studied_on(day, kind, seed):
    """The report on one of the fleet study's vehicles, at the end of that day."""
    scenario, _, _ = fleet_study._story_case(kind, seed)
    return report_of(replace(scenario, duration_s=day * DAY_S))


@pytest.mark.parametrize(
    ("seed", "day"),
    [
        pytest.param(160032, 49, id="a balancer's spell begins as the day ends"),
        pytest.param(160326, 27, id="the same, before there is anything to test it by"),
        pytest.param(160022, 24, id="another pack has a low cell where the old one had none"),
        pytest.param(160131, 23, id="a dead current sensor makes a drive pass for a rest"),
        pytest.param(160060, 59, id="a loose busbar has raised the reading as far before"),
        pytest.param(560053, 31, id="a new module has more capacity"),
    ],
)
def test_a_step_that_has_another_cause_raises_no_short(seed, day):
    assert not kinds(studied_on(day, "surprise", seed)) & {"short", "drain"}


@pytest.mark.parametrize(
    ("seed", "day"),
    [
        pytest.param(160315, 15, id="it is swapped at noon"),
        pytest.param(460009, 24, id="it has less resistance, and is charged fast"),
        pytest.param(560023, 23, id="it has less capacity, and is driven"),
    ],
)
def test_a_cell_that_is_swapped_for_a_lower_one_is_not_corroborated(seed, day):
    assert all(each["confidence"] != "corroborated" for each in studied_on(day, "surprise", seed)["findings"])


def test_a_suspicion_in_lfp_that_fails_its_test_becomes_an_unrecorded_repair():
    report = studied_on(24, "surprise", 160057)
    assert [each["cells"] for each in of_kind(report, "unrecorded_repair").values()] == [[75, 76]]
    assert "short" not in kinds(report)


def test_a_resistive_cell_that_is_bled_unlogged_has_no_short_and_a_higher_detection_limit():
    report = studied_on(27, "usual", 100121)
    assert 85 in of_kind(report, "high_resistance") and 85 not in of_kind(report, "short")
    assert report["smallest_visible_leak"]["percent_per_day"] > 0.08  # which is what balancing takes from it


def test_a_cell_at_the_end_of_the_pack_is_no_member_of_the_group_beside_it():
    levels = np.zeros((10, 24))
    levels[5:, 15:23] = 0.1
    assert [group.cells for group in find_groups(levels, np.full(10, 5e-4))] == [range(15, 23)]


def test_the_first_sample_of_a_day_does_not_make_it_another_pack():
    scenario, log = leaking_van()
    report = report_of(scenario, log[: int(log.time_s.searchsorted(log.time_s[-1] - 3 * DAY_S)) + 1])
    assert list(of_kind(report, "short")) == [scenario.faults[-1].cell]


def test_a_short_stands_through_each_top_up():
    scenario = with_leak(van(82, days=24), 1.0, 5 * DAY_S)
    short = scenario.faults[-1]
    scenario = replace(scenario, events=tuple(TopUp(short.cell, day * DAY_S) for day in (10, 15, 21)))
    findings = [of_kind(each, "short")[short.cell] for each in reports_on((10, 11, 12, 16, 17, 22, 24), scenario)]
    assert {each["confidence"] for each in findings} == {"corroborated"}
    assert np.ptp([day_of(each["since"]) for each in findings]) < 1
    assert findings[-1]["short_ohm"] == pytest.approx(short.ohm, rel=0.2)
    assert "recharged 3 times" in findings[-1]["summary"]


def test_a_shorted_cell_that_stays_level_after_its_recharge_was_repaired():
    scenario = with_faults(van(82, days=24), "", Short(3, 60.0, 5 * DAY_S, 12 * DAY_S))
    report = report_of(replace(scenario, events=(TopUp(3, 12 * DAY_S),)))
    assert (list(of_kind(report, "unrecorded_repair")), of_kind(report, "short")) == ([3], {})


def test_a_suspicion_is_corroborated_within_days():
    scenario = with_leak(van(82, days=20), 0.2, 10 * DAY_S)
    findings = [of_kind(each, "short").get(scenario.faults[-1].cell) for each in reports_on(range(11, 21), scenario)]
    stages = [each["confidence"] for each in findings if each]
    assert stages == sorted(stages, reverse=True) and 1 <= stages.count("suspected") <= 3 < len(stages)


def test_a_balancer_on_the_sense_wires_is_a_fault_of_the_sensors():
    report = report_of(with_sensors(with_look_alikes(van(84)), misreadings=(ActiveBalancer(seed=1),)))
    assert "sensor" in kinds(report) and "short" not in kinds(report)


def test_a_dead_current_sensor_is_told_and_raises_no_short():
    report = report_of(with_sensors(with_look_alikes(van(85, days=12)), misreadings=(DeadCurrent(0.0),)))
    assert of_kind(report, "sensor")[None]["places"] == ["current sensor"] and "short" not in kinds(report)


def test_a_pack_that_relaxes_at_rest_has_no_dead_current_sensor():
    steps = (duty.constant_current(-2, 10), duty.rest(7200, 10))
    scenario = Scenario("rest", Design(OWN_CELL, 4), steps)
    log = scenario.log()
    resting = log[int(np.flatnonzero(log.current_a < -1)[-1]) + 1 :]
    assert np.ptp(resting.voltage_v[:, 0]) > 0.05 and not screen(resting, scenario.spec).left_out


@pytest.mark.parametrize("percent_per_day", [0.0, 0.07])
def test_monthly_readouts_show_a_short_over_more_than_the_usual_look_back(percent_per_day):
    scenario, log = read_monthly(percent_per_day)
    found = [(cell, each["short_ohm"]) for cell, each in of_kind(report_of(scenario, log), "short").items()]
    assert found == [(short.cell, pytest.approx(short.ohm, rel=0.35)) for short in scenario.faults]


def test_a_single_cell_is_suspected_after_one_cycle_and_corroborated_after_two():
    cycle = (duty.cc_cv(0.7, 0.05, 10), duty.rest(600, 10), duty.constant_current(-0.5, 10), duty.rest(600, 10))

    def found(charges):
        steps, design = (cycle * charges)[:-2], Design(OWN_CELL, spread=IDENTICAL)
        scenario = Scenario("own", design, steps, faults=(Short(1, 50.0),), sensors=Sensors(probes=0), soc=0.05)
        short = of_kind(report_of(scenario), "short")[1]
        return short["confidence"], short["severity"]

    assert [found(2), found(3)] == [("suspected", "warning"), ("corroborated", "critical")]
