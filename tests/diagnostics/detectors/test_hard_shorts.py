"""Hard shorts that open while a vehicle is in use, at 10 to 30 s a sample."""

import numpy as np
import pytest

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.detectors.charge_drift.hard_shorts import unshared
from diagnostics.detectors.charge_drift.parameters import DEFAULTS
from diagnostics.interface import ShortSize
from diagnostics.spec import PackSpec
from simulator.battery import joined
from simulator.faults import LookAlike, Short
from simulator.fleets import with_faults, with_look_alikes
from simulator.scenario import EPOCH_S
from simulator.studies import _hard_cases
from simulator.studies import fleet as fleet_study
from tests.logs import changed, day_of, of_kind, report_of, van

pytestmark = pytest.mark.slow


def test_what_cells_share_is_taken_out_and_what_one_has_alone_is_kept():
    random = np.random.default_rng(1)
    by_board_v = np.repeat(random.normal(0, 0.004, (600, 4)), 12, axis=1)
    residual_v = by_board_v + random.normal(0, 0.0004, (600, 48))
    left_v = residual_v.copy()
    left_v[-50:, 20] -= 0.005
    own_v = unshared(left_v, residual_v, DEFAULTS)
    assert own_v[:-50].std() < residual_v.std() / 4
    assert own_v[-50:, 20].mean() == pytest.approx(-0.005, rel=0.1)


@pytest.mark.parametrize(("seed", "ohm"), [(70, 1.0), (74, 2.0), (72, 5.0)])
def test_it_is_critical_within_two_hours_of_logging(seed, ohm):
    run = _hard_cases.run_trip(van(seed, cells=48), ohm)
    assert run.critical and not run.false_cells


def test_one_that_was_seen_only_in_the_knee_of_the_curve_is_found_and_sized_but_not_yet_critical():
    run = _hard_cases.run_trip(van(71, cells=48), 2.0)
    assert (run.range_holds, run.critical, run.false_cells) == (True, False, frozenset())


@pytest.mark.parametrize("seed", [175046, 175067])
def test_it_is_found_while_it_makes_the_bms_bleed_all_other_cells(seed):
    run = fleet_study._run_trip(seed)
    assert "charge_drift" in run.flagged_by and not run.false_cells


def test_a_low_cell_that_is_spared_while_the_rest_are_bled_has_no_short():
    scenario = with_faults(van(30, days=8, bleed_ohm=33.0), "", LookAlike(5, "imbalance", 6.0))
    log = scenario.log()
    log = log[: np.flatnonzero(log.balancing.mean(axis=1) > 0.5)[-1] + 1]
    beside = np.pad(log.balancing, ((0, 0), (1, 1)))
    shifted_v = log.voltage_v - 0.04 * log.balancing + 0.02 * (beside[:, 2:] + beside[:, :-2])
    report = report_of(scenario, changed(log, voltage_v=shifted_v))
    assert (list(of_kind(report, "imbalance")), of_kind(report, "short")) == ([5], {})


def test_a_charge_that_balancing_blanked_just_before_does_not_hide_it():
    assert fleet_study._run_trip(175031).critical


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10175004, id="it is empty by the next reading, in a pack that is nearly so"),
        pytest.param(10175016, id="it is watched on part of its way down"),
        pytest.param(10175032, id="it spoils the fit of the days before"),
        pytest.param(13175033, id="it makes its cell seem to have another capacity"),
    ],
)
def test_a_short_that_empties_its_cell_is_critical(seed):
    assert fleet_study._run_trip(seed).critical


@pytest.mark.parametrize("seed", [175005, 175045, 175050])
def test_a_cell_that_is_misread_after_a_stop_is_not_taken_for_a_new_one(seed):
    assert fleet_study._run_trip(seed).critical


@pytest.mark.parametrize("seed", [175181, 175186, 175217, 175237])
def test_a_cell_that_has_just_dropped_far_is_suspected_whatever_the_shape_of_its_drop(seed):
    assert "charge_drift" in fleet_study._run_trip(seed).flagged_by


def test_an_emptied_cell_casts_no_shadow_on_a_weak_one():
    run = fleet_study._run_trip(175096)
    assert run.critical and not run.false_cells


def open_for_an_hour(ohm):
    """The finding of a bus with such a short, and the time at which it opened."""
    sound = van(73, days=14, cells=24, kind="bus")
    log = sound.log()
    onset_s = log.time_s[(log.time_s > EPOCH_S + 10 * DAY_S) & (log.current_a < -10)][200] - EPOCH_S
    (short,) = of_kind(report_of(with_faults(sound, "", Short(9, ohm, onset_s, onset_s + HOUR_S))), "short").values()
    return short, onset_s


def test_one_that_closed_again_stays_critical_if_it_was_seen_to_go_on():
    short, _ = open_for_an_hour(0.5)
    assert (short["cell"], short["severity"], bool(short["ended_at"])) == (9, "critical", True)


def test_one_that_closed_too_soon_to_be_corroborated_stays_on_record_with_its_size_and_hours():
    short, onset_s = open_for_an_hour(2.0)
    assert (short["cell"], short["severity"], short["short_ohm"]) == (9, "warning", pytest.approx(2, rel=0.4))
    assert [24 * day_of(short[key]) - onset_s / HOUR_S for key in ("since", "ended_at")] == pytest.approx(
        [0, 1], abs=0.5
    )


@pytest.mark.parametrize("seed", [275044, 275052])
def test_one_that_empties_its_cell_overnight_is_critical(seed):
    assert fleet_study._run_trip(seed).critical


@pytest.mark.parametrize(
    ("seed", "day"),
    [
        pytest.param(100002, 12, id="a resistive cell's first fast charge"),
        pytest.param(200071, 45, id="a slow leak comes to light after a deep discharge"),
        pytest.param(200293, 23, id="the same in storage"),
    ],
)
def test_what_falls_fast_for_an_hour_without_a_hard_short_is_not_critical(seed, day):
    scenario, _ = fleet_study.case(seed)
    assert report_of(scenario, scenario.log().between(0, EPOCH_S + day * DAY_S))["status"] != "critical"


def test_a_cell_that_shorts_the_day_after_it_was_recharged_is_found_that_day():
    scenario = with_faults(van(74, days=15, cells=24, kind="bus"), "", Short(9, 1.0, 14.3 * DAY_S))
    battery, steps = scenario.battery(), iter(scenario.steps())
    battery.state.soc[8] -= 0.05
    before = battery.run(steps, 13 * DAY_S)
    battery.state.soc[8] += 0.05
    log = scenario.logger().read(joined([before, battery.run(steps, 15 * DAY_S)]))
    assert of_kind(report_of(scenario, log), "short")[9]["severity"] == "critical"


def test_a_current_that_wraps_round_raises_nothing_critical():
    scenario = with_look_alikes(van(75, days=21))
    log = scenario.log()
    assert (
        report_of(scenario, changed(log, current_a=(log.current_a + 32.768) % 65.536 - 32.768))["status"] != "critical"
    )


@pytest.mark.parametrize(("capacity_ah", "critical"), [(2.0, True), (150.0, False)])
def test_the_same_ohms_are_critical_in_a_cell_that_they_drain_fast(capacity_ah, critical):
    spec = PackSpec("nmc", capacity_ah)
    assert ShortSize.of(50, (50, 50), 3.7, spec).is_critical(spec) == critical


@pytest.mark.parametrize(
    ("seed", "day"),
    [(10300147, 31.8), (10300147, 34.3), (10300293, 54), (10400145, 73.9)],
    ids=["a low cell's knee, after", "a low cell's knee, during", "an offset in step with the pack", "two odd charges"],
)
def test_a_slow_short_or_an_offset_is_no_hard_short(seed, day):
    scenario, _ = fleet_study.case(seed)
    report = report_of(scenario, scenario.log().between(0, EPOCH_S + day * DAY_S))
    assert report["status"] != "critical"
    assert list(of_kind(report, "short")) == [fault.cell for fault in scenario.faults if isinstance(fault, Short)]
