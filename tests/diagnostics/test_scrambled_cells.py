"""Cells that are sorted, renumbered or mixed with another pack's: told, and never taken for a leak or for health."""

import numpy as np
import pytest

from diagnostics.features.segments import cut
from diagnostics.quality import screen
from simulator.experiments import zhang_staged
from tests.logs import changed, leaking_van, of_kind, report_of, van


def sensor_findings(report):
    return " ".join(finding["summary"] for finding in report["findings"] if finding["kind"] == "sensor")


def test_sorted_cells_are_judged_by_their_extremes_and_none_is_named():
    scenario, log = leaking_van()
    report = report_of(scenario, changed(log, voltage_v=np.sort(log.voltage_v, axis=1)))
    assert "sorted by their voltage" in sensor_findings(report)
    assert set(of_kind(report, "short")) <= {None}


def test_renumbered_cells_raise_no_short_in_a_healthy_pack():
    scenario = van(51, days=24)
    log = scenario.log()
    later = (np.arange(len(log)) > len(log) // 2)[:, None]
    report = report_of(scenario, changed(log, voltage_v=np.where(later, np.roll(log.voltage_v, 1, 1), log.voltage_v)))
    assert sensor_findings(report)
    assert not of_kind(report, "short") | of_kind(report, "drain")


def mixed_with_another(log):
    other_v = np.roll(log.voltage_v, 5, axis=1)[:, ::-1] - 0.09
    return np.where(np.arange(len(log))[:, None] % 2, other_v, log.voltage_v)


def test_two_packs_in_one_log_rule_no_short_out():
    scenario, log = leaking_van()
    report = report_of(scenario, changed(log, voltage_v=mixed_with_another(log)))
    assert "mixed with another pack's" in sensor_findings(report)
    assert not of_kind(report, "short")
    assert report["smallest_visible_leak"] is None


def test_a_collapse_is_seen_in_a_mixed_log():
    scenario, log = leaking_van()
    voltage_v, temperature_c = mixed_with_another(log), log.temperature_c.copy()
    voltage_v[-12:, 3], temperature_c[-12:, 0] = 0.6, np.linspace(50, 160, 12)
    assert report_of(scenario, changed(log, voltage_v=voltage_v, temperature_c=temperature_c))["status"] == "critical"


@pytest.mark.parametrize("turn_rows", [4, 12])
def test_cells_refreshed_in_turn_are_not_frozen_but_one_that_misses_its_turns_is(turn_rows):
    scenario = van(52, days=1)
    log = scenario.log()
    rows = np.arange(len(log))[:, None]
    refreshed = np.maximum(rows - (rows - np.arange(12)) % turn_rows, 0)
    log = changed(log, time_s=log.time_s[0] + rows[:, 0], voltage_v=np.take_along_axis(log.voltage_v, refreshed, 0))
    assert ("voltage_v", "frozen") not in screen(log, scenario.spec).left_out
    stuck_v = log.voltage_v.copy()
    stuck_v[:, 4] = stuck_v[0, 4]
    frozen = screen(changed(log, voltage_v=stuck_v), scenario.spec).left_out["voltage_v", "frozen"]
    assert (frozen[:, 4].mean() > 0.9, frozen.any(axis=0).sum()) == (True, 1)


def test_a_current_that_the_voltage_contradicts_is_not_trusted():
    scenario = van(53, days=1)
    log = scenario.log()
    assert ("current_a", "contradicted") not in screen(log, scenario.spec).left_out
    assert ("current_a", "contradicted") in screen(changed(log, current_a=-log.current_a), scenario.spec).left_out


def test_two_shorts_in_a_small_pack_are_no_renumbering():
    report = report_of(zhang_staged(8100, ohms=(50,)))
    assert (sorted(of_kind(report, "short")), sensor_findings(report)) == ([4, 8], "")


@pytest.mark.parametrize("seed", [1002, 1009], ids=["its pattern fits another order", "its cells meet their knee"])
def test_a_small_pack_with_two_fresh_shorts_is_one_pack_in_one_order(seed):
    scenario = zhang_staged(seed, ohms=(300,))
    log = scenario.log()
    last_charge = [span for span in cut(log, scenario.spec) if span.kind == "charge"][3]
    report = report_of(scenario, log.between(0, last_charge.end_s))
    assert (sorted(of_kind(report, "short")), sensor_findings(report)) == ([4, 8], "")


def test_a_small_pack_that_is_renumbered_is_told():
    scenario = van(54, days=12, cells=8)
    log = scenario.log()
    later = (np.arange(len(log)) > len(log) // 2)[:, None]
    report = report_of(scenario, changed(log, voltage_v=np.where(later, np.roll(log.voltage_v, 3, 1), log.voltage_v)))
    assert "columns changed" in sensor_findings(report) and not of_kind(report, "short")
