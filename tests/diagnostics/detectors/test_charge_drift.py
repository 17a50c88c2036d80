from dataclasses import replace

import numpy as np
import pytest

from diagnostics import wording
from diagnostics.arrays import DAY_S
from diagnostics.features.neighbours import drops_with_neighbours
from simulator.battery import joined, ohm_for_leak
from simulator.faults import LookAlike, Short
from simulator.fleets import with_faults, with_leak, with_look_alikes
from simulator.scenario import EPOCH_S
from simulator.sensors import Frozen, LooseWire
from simulator.studies import fleet as fleet_study
from tests.logs import day_of, leaking_van, of_kind, report_of, reports_on, van, with_sensors

pytestmark = pytest.mark.slow


def the_short(scenario, log=None, **spec):
    shorts = of_kind(report_of(scenario, log, **spec), "short")
    assert list(shorts) == [scenario.faults[-1].cell]
    return shorts[scenario.faults[-1].cell]


def test_a_short_is_dated_and_sized_and_confounders_are_named():
    scenario, log = leaking_van()
    short, report = the_short(scenario, log), report_of(scenario, log)
    assert (short["leak_percent_per_day"], day_of(short["since"])) == (
        pytest.approx(0.4, rel=0.1),
        pytest.approx(6, abs=1),
    )
    assert 6 < day_of(short["detected_at"]) < 12
    for fault in scenario.faults[:-1]:
        assert of_kind(report, fault.kind)[fault.cell]["size_percent"] == pytest.approx(fault.percent, rel=0.3)


@pytest.mark.parametrize("kind", ["van", "bus", "storage"])
@pytest.mark.parametrize(("chemistry", "tolerance"), [("nmc", 0.1), ("lfp", 0.35)])
def test_any_use_and_chemistry_shows_a_short(kind, chemistry, tolerance):
    scenario = with_leak(van(10, kind=kind, chemistry=chemistry), 0.3, 5 * DAY_S)
    assert the_short(scenario)["short_ohm"] == pytest.approx(scenario.faults[-1].ohm, rel=tolerance)


@pytest.mark.parametrize("logs_soc", [True, False])
def test_charges_need_not_be_logged(logs_soc):
    scenario = with_sensors(with_leak(van(11), 0.3, 5 * DAY_S), logs_soc=logs_soc)
    scenario = replace(scenario, duty=replace(scenario.duty, logs_charges=False))
    assert the_short(scenario)["leak_percent_per_day"] == pytest.approx(0.3, rel=0.15)


def test_a_healthy_pack_states_a_detection_limit_and_a_short_of_that_size_is_found():
    sound = van(12, days=28, cells=24)
    report = report_of(sound)
    floor = report["smallest_visible_leak"]["percent_per_day"]
    assert (report["status"], floor < 0.1, f"No self-discharge above {floor:g}% a day" in report["assurance"]) == (
        "ok",
        True,
        True,
    )
    the_short(with_leak(sound, 1.1 * floor, 0))


def test_several_cells_can_self_discharge_from_the_start():
    scenario = with_leak(with_leak(with_leak(van(13, cells=24), 0.2, 0), 0.4, 0), 0.3, 0)
    shorts = of_kind(report_of(scenario), "short")
    assert {cell: finding["short_ohm"] for cell, finding in shorts.items()} == pytest.approx(
        {fault.cell: fault.ohm for fault in scenario.faults}, rel=0.12
    )


def test_a_growing_short_has_its_size_now_and_a_date_for_turning_critical():
    scenario = with_leak(van(14, days=28), 0.05, 2 * DAY_S, halving_s=6 * DAY_S)
    log, fault = scenario.log(), scenario.faults[-1]
    short = the_short(scenario, log)
    assert (short["growing"], short["short_ohm"]) == (
        True,
        pytest.approx(fault.ohm_at(log.time_s[-1] - EPOCH_S), rel=0.25),
    )
    soonest, latest = map(day_of, short["critical_between"])
    assert soonest < 2 + 6 * np.log2(fault.ohm / 10) < latest


def test_a_short_that_stopped_stays_on_record():
    short = the_short(with_leak(van(15, days=28), 0.5, 6 * DAY_S, until_s=14 * DAY_S))
    assert (day_of(short["ended_at"]), short["leak_percent_per_day"]) == (
        pytest.approx(14, abs=1.5),
        pytest.approx(0.5, rel=0.2),
    )


def test_neighbours_that_drift_together_are_one_finding_and_hide_no_short():
    sound = van(16, cells=48)
    board = [Short(cell, ohm_for_leak(sound.design, 0.2), 3 * DAY_S) for cell in range(13, 25)]
    report = report_of(with_faults(sound, "", *board, Short(40, ohm_for_leak(sound.design, 0.2), 3 * DAY_S)))
    assert [(finding["kind"], finding["cells"]) for finding in report["findings"]] == [
        ("short", [40]),
        ("drain", list(range(13, 25))),
    ]


def test_a_board_that_has_only_begun_to_drift_is_no_row_of_shorts():
    sound = van(22, days=40, cells=48)
    board = [Short(cell, ohm_for_leak(sound.design, 0.04), 15 * DAY_S) for cell in range(43, 49)]
    assert not any(of_kind(each, "short") for each in reports_on((28, 32, 36, 40), with_faults(sound, "", *board)))


@pytest.mark.parametrize("soc_change", [-0.04, 0.04])
def test_a_replaced_module_is_no_short_and_ends_its_old_short(soc_change):
    scenario = with_faults(van(17, days=28, cells=24), "", Short(10, 200, 0, 12 * DAY_S))
    battery, steps = scenario.battery(), iter(scenario.steps())
    before = battery.run(steps, 12 * DAY_S)
    battery.state.soc[8:12] = np.median(battery.state.soc) + soc_change
    battery.cells.capacity_ah[8:12] = 1.03 * np.median(battery.cells.capacity_ah)
    log = scenario.logger().read(joined([before, battery.run(steps, scenario.duration_s)]))
    assert not of_kind(report_of(scenario, log), "short")


@pytest.mark.parametrize("told_ohm", [33.0, None])
def test_logged_balancing_is_added_back(told_ohm):
    scenario = with_leak(van(18, days=28, bleed_ohm=33.0, cells=24), 0.15, 0)
    assert the_short(scenario, bleed_ohm=told_ohm)["leak_percent_per_day"] == pytest.approx(0.15, rel=0.2)


def test_balancing_that_is_not_logged_is_no_short_and_is_mentioned():
    scenario = with_sensors(with_look_alikes(van(19, days=35, bleed_ohm=15.0)), logs_balancing=False)
    report = report_of(scenario, bleed_ohm=None)
    assert not of_kind(report, "short")
    assert "Balancing is not logged" in report["assurance"]


@pytest.mark.parametrize(
    "fault",
    [
        Frozen((2, 7), 9.3 * DAY_S, 11 * DAY_S),
        LooseWire(6, 9 * DAY_S, 11 * DAY_S, 0.06),
        LooseWire(6, 9.3 * DAY_S, 30 * DAY_S, -0.9),
    ],
    ids=str,
)
def test_lying_sensors_raise_no_short_and_hide_none(fault):
    scenario = with_sensors(with_faults(van(20), "", Short(11, 200, 5 * DAY_S)), faults=(fault,), markers=0.01)
    assert the_short(scenario)["short_ohm"] == pytest.approx(200, rel=0.12)
    assert any(7 in finding["cells"] for finding in report_of(scenario)["findings"] if finding["kind"] == "sensor")


def test_lfp_that_balances_unseen_raises_its_detection_limit_instead_of_an_alarm():
    scenario = with_look_alikes(van(23, days=30, cells=48, kind="bus", chemistry="lfp", bleed_ohm=33.0))
    logged, unseen = report_of(scenario), report_of(with_sensors(scenario, logs_balancing=False))
    assert not of_kind(logged, "short") | of_kind(unseen, "short")
    assert unseen["smallest_visible_leak"]["percent_per_day"] > 2 * logged["smallest_visible_leak"]["percent_per_day"]


def test_sizes_are_steady_from_one_upload_to_the_next():
    scenario = with_sensors(
        with_faults(van(21), "", LookAlike(3, "low_capacity", 9), LookAlike(8, "imbalance", 4)), logs_soc=True
    )
    log = scenario.log()
    reports = reports_on((log.time_s[:-900:-150] - EPOCH_S) / DAY_S, scenario, log)
    for figures in (
        [of_kind(report, kind)[cell]["size_percent"] for report in reports]
        for cell, kind in ((3, "low_capacity"), (8, "imbalance"))
    ):
        assert np.ptp(figures) < 0.3
    assert [report["capacity_ah"] for report in reports] == pytest.approx(
        [150 * scenario.design.health] * len(reports), rel=0.025
    )


def test_a_fast_short_is_found_on_its_first_day_of_driving():
    scenario = with_faults(van(24, days=11), "", Short(5, 55, 9.5 * DAY_S))
    assert day_of(the_short(scenario)["detected_at"]) < 11


@pytest.mark.parametrize("members", [range(0, 5), range(12, 18), range(19, 24)], ids=str)
def test_a_board_that_swings_from_day_to_day_explains_its_cells_fall_and_no_others(members):
    levels = 1e-4 * np.random.default_rng(5).standard_normal((12, 24))
    levels[:, members] -= 0.01 * np.array([1, 0, 1, 0, 1, 0, 0, 1, 1, 0, 0, 1])[:, None]
    levels[:, 7] -= 0.001 * np.arange(12)
    assert [cell for cell in (*members, 7) if drops_with_neighbours(levels, cell, 3, 11)] == list(members)


def test_a_weak_cells_quicker_fall_is_no_bad_joint():
    scenario, _ = fleet_study.case(1000092)
    planted = {fault.cell for fault in scenario.faults if fault.kind == "high_resistance"}
    assert set(of_kind(report_of(scenario), "high_resistance")) == planted


def test_a_shorts_range_allows_for_balancing_that_the_logger_slept_through():
    holds = []
    for seed in range(40, 44):
        scenario = with_leak(van(seed, days=30, cells=24, bleed_ohm=33.0), 0.2, 5 * DAY_S)
        low, high = the_short(with_sensors(scenario, logs_balancing=True))["short_ohm_range"]
        holds.append(low <= scenario.faults[0].ohm <= high)
    assert sum(holds) >= 3


def test_what_is_lost_in_all_agrees_with_the_rate_and_the_sentence():
    scenario, log = leaking_van()
    short = the_short(scenario, log)
    assert short["lost_percent"] == pytest.approx(0.4 * 10, rel=0.2)
    assert short["leak_ma"] == pytest.approx(0.4 / 100 * 150_000 / 24, rel=0.15)
    assert f"has lost {wording.figure(short['lost_percent'])}% of its charge" in short["summary"]


def test_a_short_whose_rate_jumps_says_so_from_that_day_on_and_sums_its_loss():
    slow = with_leak(van(3, days=34), 0.15, 4 * DAY_S)
    cell, ohm = slow.faults[-1].cell, slow.faults[-1].ohm
    scenario = replace(slow, faults=(*slow.faults, Short(cell, ohm / 7, from_s=28 * DAY_S)))
    for day, report in zip((31, 32, 34), reports_on((31, 32, 34), scenario), strict=True):
        short = of_kind(report, "short")[cell]
        assert short["growing"] and "getting worse" in short["summary"]
        assert short["lost_percent"] == pytest.approx(0.15 * (day - 4) + 1.05 * (day - 28), rel=0.25)
