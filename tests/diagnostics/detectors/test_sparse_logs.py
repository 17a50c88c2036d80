"""Leaks, floors and look-alikes from extremes, and from sparse or coarse logs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.pipeline import diagnose
from diagnostics.spec import SpecError
from diagnostics.telemetry import concatenate
from diagnostics.verdict.repairs import Repair
from simulator.battery import ohm_for_leak
from simulator.demo import demo_scenario
from simulator.faults import LookAlike, Short
from simulator.fleets import logged_as, with_failing_insulation, with_faults, with_hot_spot, with_leak
from simulator.scenario import EPOCH_S
from simulator.sensors import Frozen, LooseWire
from simulator.studies import fleet as fleet_study
from simulator.thinning import LOGS
from tests.logs import changed, of_kind, report_of, reports_on, van, with_sensors

pytestmark = pytest.mark.slow


def floor_of(report):
    return (report["smallest_visible_leak"] or {"percent_per_day": np.inf})["percent_per_day"]


@pytest.mark.parametrize("kind", [kind for kind in LOGS if kind != "full"])
def test_each_kind_of_log_shows_a_short_and_is_quiet_without_one(kind):
    sound = logged_as(van(200, days=30, cells=24), kind)
    leaking = with_leak(sound, 0.3, 8 * DAY_S)
    quiet, (short,) = report_of(sound), of_kind(report_of(leaking), "short").values()
    assert quiet["status"] == "ok" and floor_of(quiet) < 0.3
    assert short["cell"] == (None if kind == "unnumbered" else leaking.faults[0].cell)
    assert short["leak_percent_per_day"] == pytest.approx(0.3, rel=0.45 if kind == "stored" else 0.25)
    assert short["leak_percent_per_day_range"][0] < 0.3 < short["leak_percent_per_day_range"][1]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    seed=st.integers(300, 999),
    leak=st.sampled_from([0.05, 0.1, 0.2]),
    low_percent=st.sampled_from([1, 4, 8]),
    kind=st.sampled_from(["extremes", "daily", "stored"]),
)
def test_a_short_behind_a_lower_cell_is_reported_or_lies_under_the_detection_limit(seed, leak, low_percent, kind):
    sound = logged_as(van(seed, days=35), kind)
    faults = (LookAlike(3, "imbalance", low_percent), Short(8, ohm_for_leak(sound.design, leak), 3 * DAY_S))
    report = report_of(with_faults(sound, "", *faults))
    assert list(of_kind(report, "short")) == [8] or (not of_kind(report, "short") and floor_of(report) >= leak)


@pytest.mark.parametrize(("kind", "percent"), [("low_capacity", 10), ("high_resistance", 70), ("imbalance", 5)])
def test_extremes_tell_a_confounder_from_a_short(kind, percent):
    report = report_of(logged_as(with_faults(van(201, days=28, cells=24), "", LookAlike(9, kind, percent)), "extremes"))
    assert [(finding["kind"], finding["cell"]) for finding in report["findings"]] == [(kind, 9)]
    assert report["findings"][0]["size_percent"] == pytest.approx(percent, rel=0.4)


@pytest.mark.parametrize("kind", ["extremes", "unnumbered", "hourly"])
@pytest.mark.parametrize(
    "fault",
    [Frozen((2, 7), 12.3 * DAY_S, 14 * DAY_S), LooseWire(6, 12 * DAY_S, 30 * DAY_S, 0.04)],
    ids=["frozen", "loose wire"],
)
def test_a_lying_sensor_is_no_short(kind, fault):
    scenario = logged_as(with_sensors(van(202, days=18), faults=(fault,), markers=0.01), kind)
    log = scenario.log()
    assert not any(of_kind(report, "short") for report in reports_on((13, 14, 18), scenario, log))


@pytest.mark.parametrize(
    ("kind", "seed", "day"),
    [
        pytest.param("hourly", 10100008, 60, id="self-discharge beside balancing"),
        pytest.param("daily", 10200038, 61, id="a resistive cell that is bled"),
        pytest.param("no-current", 10200011, 60.5, id="a resistive cell's step under a load that is not logged"),
    ],
)
def test_what_adds_to_a_thin_logs_own_errors_is_no_short(kind, seed, day):
    scenario = logged_as(fleet_study.case(seed)[0], kind)
    report = report_of(scenario, scenario.log().between(0, EPOCH_S + day * DAY_S))
    assert set(of_kind(report, "short")) <= {fault.cell for fault in scenario.faults if isinstance(fault, Short)}


def test_a_highest_cell_that_creeps_up_is_no_short():
    scenario = logged_as(van(203, days=28), "extremes")
    log = scenario.log()
    crept_v = 0.002 * np.maximum((log.time_s - EPOCH_S) / DAY_S - 8, 0)
    assert not of_kind(report_of(scenario, changed(log, v_max=log.v_max + crept_v)), "short")
    assert of_kind(report_of(scenario, changed(log, v_min=log.v_min - crept_v)), "short")


def test_balancing_raises_the_detection_limit_of_extremes():
    scenario = logged_as(van(204, days=35, bleed_ohm=33.0), "extremes")
    told, untold = report_of(scenario), report_of(scenario, bleed_ohm=None)
    assert not told["findings"] and floor_of(told) > floor_of(untold) + 0.1
    assert "If this pack balances" in untold["assurance"]


def test_a_hard_short_is_critical_from_extremes_on_its_day():
    scenario = with_faults(van(205, days=13, kind="bus"), "", Short(5, 3.0, 12 * DAY_S + 7 * HOUR_S))
    (short,) = of_kind(report_of(logged_as(scenario, "extremes")), "short").values()
    assert (short["cell"], short["severity"], short["short_ohm"]) == (5, "critical", pytest.approx(3, rel=0.35))


@pytest.mark.parametrize("kind", ["extremes", "unnumbered"])
def test_a_thermal_event_shows_in_the_extremes(kind):
    scenario = demo_scenario("van-07", days=3)
    (event,) = report_of(logged_as(scenario, kind))["findings"]
    assert (event["kind"], event["cell"]) == ("thermal_event", scenario.faults[0].cell if kind == "extremes" else None)


def test_heat_and_insulation_show_in_the_extremes():
    scenario = with_failing_insulation(with_hot_spot(with_sensors(van(206, days=12), probes=6), 3, 8 * DAY_S), DAY_S)
    assert [each["kind"] for each in report_of(logged_as(scenario, "unnumbered"))["findings"]] == [
        "hot_spot",
        "insulation",
    ]


@pytest.mark.parametrize("kind", ["extremes", "hourly", "stored"])
def test_a_thin_lfp_log_rules_nothing_out_and_says_why(kind):
    report = report_of(logged_as(van(207, days=14, chemistry="lfp"), kind))
    assert (
        report["status"] == "unknown" and "cannot be ruled out" in report["assurance"] and "LFP" in report["assurance"]
    )


def test_lists_that_have_stopped_vouch_for_nothing_since():
    scenario = with_faults(van(208, days=45), "", LookAlike(3, "imbalance", 6))
    lists, extremes = scenario.log(), logged_as(scenario, "extremes").log()
    until_s = EPOCH_S + 30 * DAY_S
    report = report_of(scenario, concatenate([lists.between(0, until_s), extremes.between(until_s + 1, np.inf)]))
    assert floor_of(report) > 0.4 > 4 * floor_of(report_of(scenario))


def test_after_a_repair_the_gap_is_judged_anew():
    scenario = logged_as(with_faults(van(209, days=30), "", Short(3, 150, 2 * DAY_S, 15 * DAY_S)), "unnumbered")
    log, repair = scenario.log(), Repair(EPOCH_S + 15 * DAY_S, (3,))
    assert of_kind(diagnose(log, scenario.spec).as_json(), "short")
    assert not of_kind(diagnose(log, scenario.spec, repairs=[repair]).as_json(), "short")


@pytest.mark.parametrize(
    ("kind", "shows", "helps"),
    [
        ("full", "within minutes", "balanced"),
        ("extremes", "and which one it is", "now and then"),
        ("unnumbered", "but not which one", "now and then"),
        ("hourly", "cannot show a short as it opens", "once a minute"),
        ("no-current", "with no current", "Log the current"),
        ("20-mv", "steps of 20 mV", "steps of 1 mV"),
    ],
)
def test_a_diagnosis_says_what_the_log_can_show_and_what_would_help(kind, shows, helps):
    logging = report_of(logged_as(van(210, days=3), kind))["logging"]
    assert shows in logging["can_show"] and helps in logging["would_help_most"]


def test_a_count_of_cells_that_contradicts_the_log_is_refused():
    for kind in ("full", "extremes"):
        scenario = logged_as(van(210, days=2), kind)
        with pytest.raises(SpecError, match="the pack has 5 cells"):
            diagnose(scenario.log(), replace(scenario.spec, cells=5))


def test_hourly_readings_bear_out_a_fast_short_in_two_days():
    assert fleet_study.run_vehicle(10400025, "hourly").product.found_after_days < 3


def test_a_loss_that_coarse_steps_show_at_once_in_lfp_is_not_critical():
    scenario = logged_as(fleet_study.case(10400011)[0], "20-mv")
    assert report_of(scenario, scenario.log().between(0, EPOCH_S + 15 * DAY_S))["status"] != "critical"


def test_a_pack_that_works_all_day_with_no_current_logged_is_not_at_rest():
    scenario = logged_as(van(60, days=2, kind="storage"), "no-current")
    report = report_of(scenario)
    assert report["detectors"]["rest_test"]["state"] == "skipped" and not of_kind(report, "short")
