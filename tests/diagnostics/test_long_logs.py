"""Each thermal event is a finding of its own, and nothing is too long ago to be reported."""

import numpy as np
import pytest

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.pipeline import diagnose
from diagnostics.spec import PackSpec
from diagnostics.telemetry import concatenate
from diagnostics.verdict.repairs import Repair
from tests.logs import START_S, changed, collapsing, ending, leaking_van, of_kind, report_of, resting, van

SPEC = PackSpec("nmc", 150.0)


def events(*logs, repairs=()):
    report = diagnose(concatenate(logs), SPEC, repairs=repairs).as_json()
    return [finding for finding in report["findings"] if finding["kind"] == "thermal_event"], report


@pytest.mark.parametrize("apart_s", [2 * HOUR_S, 2 * DAY_S, 100 * DAY_S, 400 * DAY_S])
def test_a_pack_that_cooled_and_heats_again_has_two_events(apart_s):
    found, _ = events(collapsing(), ending(collapsing(), START_S + apart_s))
    assert [finding["cell"] for finding in found] == [3, 3] and found[0]["since"] > found[1]["since"]


def test_two_events_in_one_unbroken_log_are_two():
    cool = ending(resting(samples=4000), START_S + 4299)
    assert len(events(collapsing(), cool, ending(collapsing(), START_S + 4599))[0]) == 2


def test_a_fire_that_spreads_and_whose_logger_falters_is_one():
    spreading = collapsing()
    spreading.voltage_v[:, 2], spreading.temperature_c[:200] = 0.3, 70
    spreading.voltage_v[200:, 4] -= 1.8
    (found,), _ = events(collapsing(), ending(changed(spreading), START_S + 3 * HOUR_S))
    assert found["cell"] == 3


def test_an_event_before_the_look_back_stands_until_the_pack_is_repaired():
    logs = collapsing(), ending(resting(), START_S + 200 * DAY_S)
    (found,), report = events(*logs)
    assert (report["status"], report["smallest_visible_leak"]) == ("critical", None)
    assert found["since"].startswith("2026-02-02")
    assert not events(*logs, repairs=[Repair(START_S + DAY_S)])[0]


def test_a_short_before_the_look_back_is_reported_with_its_dates():
    scenario, log = leaking_van()
    later = van(1, days=6).log()
    report = report_of(scenario, concatenate([log, ending(later, log.time_s[-1] + 150 * DAY_S)]))
    (found,) = of_kind(report, "short").values()
    alone = of_kind(report_of(scenario, log), "short")[scenario.faults[-1].cell]
    assert [found[key] for key in ("cell", "since", "short_ohm")] == [
        alone[key] for key in ("cell", "since", "short_ohm")
    ]
    assert (found["found_in"], report["status"]) == ("earlier data", "warning")


def test_a_repair_is_not_confirmed_until_data_since_has_cleared_it():
    scenario = van(3, days=14)
    log = scenario.log()
    for cells in ((), (4,)):
        for days, status in ((0, "unknown"), (9, "ok")):
            repair = Repair(np.max(log.time_s) - days * DAY_S + 1, cells)
            report = diagnose(log, scenario.spec, repairs=[repair]).as_json()
            assert (report["status"], "not confirmed yet" in report["assurance"]) == (status, status != "ok")
