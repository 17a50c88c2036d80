import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnostics import wording
from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose
from diagnostics.spec import SpecError, Thresholds
from diagnostics.verdict.repairs import Repair
from simulator.faults import Short
from simulator.fleets import with_faults
from simulator.scenario import EPOCH_S
from tests.logs import of_kind, van


def shorts_after(repairs, *faults):
    scenario = with_faults(van(40, days=26), "", *faults)
    report = diagnose(scenario.log(), scenario.spec, repairs=repairs).as_json()
    return of_kind(report, "short"), report


def test_a_repair_clears_its_own_cell_and_no_other():
    faults = (Short(3, 150, 2 * DAY_S, 12 * DAY_S), Short(9, 300, 4 * DAY_S))
    assert set(shorts_after([], *faults)[0]) == {3, 9}
    shorts, report = shorts_after([Repair(EPOCH_S + 12 * DAY_S, (3,))], *faults)
    assert set(shorts) == {9} and report["detectors"]["charge_drift"]["flagged"] == [9]
    assert shorts[9]["since"] < "2026-01-12"


def test_a_repair_that_did_not_help_is_found_again_from_then_on():
    shorts, _ = shorts_after([Repair(EPOCH_S + 12 * DAY_S, (3,))], Short(3, 150, 2 * DAY_S))
    assert shorts[3]["since"] >= "2026-01-17" and shorts[3]["short_ohm"] == pytest.approx(150, rel=0.15)


def test_a_cell_that_was_just_repaired_is_not_vouched_for():
    _, report = shorts_after([Repair(EPOCH_S + 25 * DAY_S, (3, 4))], Short(3, 150, 2 * DAY_S))
    assert "A short cannot be ruled out in cells 3 and 4" in report["assurance"]
    assert (report["smallest_visible_leak"], report["status"]) == (None, "unknown")
    assert shorts_after([Repair(EPOCH_S + 25 * DAY_S)], Short(3, 150, 2 * DAY_S))[1]["status"] == "unknown"


@given(st.sets(st.integers(1, 96), min_size=1))
def test_cells_are_read_back_as_they_are_written(cells):
    assert wording.read_numbers(wording.numbers(cells), 96) == tuple(sorted(cells))


@pytest.mark.parametrize(
    "changes",
    [{"hot": 1}, {"hot_c": np.nan}, {"hot_c": "warm"}, {"hot_c": 90}, {"imbalance_percent": 3}, {"sensor_s": [9, 1]}],
)
def test_impossible_thresholds_are_refused(changes):
    with pytest.raises(SpecError, match=next(iter(changes))):
        Thresholds.of(changes)
