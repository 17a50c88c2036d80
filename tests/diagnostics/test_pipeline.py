from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diagnostics.arrays import DAY_S
from diagnostics.detectors import DETECTORS
from diagnostics.features.segments import LONGEST_S, cut
from diagnostics.pipeline import diagnose
from diagnostics.spec import PackSpec, SpecError
from diagnostics.telemetry import Telemetry, merge
from simulator.experiments import zhang_bench
from tests.logs import START_S, changed, collapsing, leaking_van, of_kind, report_of, resting


def test_a_cycle_is_cut_into_charge_rest_discharge_and_rest():
    scenario = zhang_bench(1, 1)
    assert [span.kind for span in cut(scenario.log(), scenario.spec)] == ["charge", "rest", "discharge", "rest"]


@given(st.lists(st.tuples(st.integers(0, 6), *[st.sampled_from([3.6, 3.7, np.nan])] * 2), min_size=1, max_size=12))
def test_merging_keeps_each_instants_first_reading_and_counts_disputes(rows):
    table = np.array(rows)
    log, differing = merge([Telemetry.of(table[:, 0], None, table[:, 1:])])
    assert log.time_s.tolist() == sorted(set(table[:, 0]))
    seen = [[own[np.isfinite(own)] for own in table[table[:, 0] == at_s, 1:].T] for at_s in log.time_s]
    np.testing.assert_equal(log.voltage_v, [[np.append(own, np.nan)[0] for own in cells] for cells in seen])
    assert differing == sum(any(len(set(own)) > 1 for own in cells) for cells in seen)


def test_segments_cover_every_sample_once_and_have_a_longest_length():
    log = resting(samples=5000, interval_s=60)
    spans = cut(log, PackSpec(capacity_ah=5))
    assert sum(len(log.between(span.start_s, span.end_s)) for span in spans) == len(log)
    assert max(span.end_s - span.start_s for span in spans) <= LONGEST_S


def test_the_first_reading_of_an_instant_stays_and_blanks_are_filled():
    first = Telemetry.of(np.array([2.0, 1.0]), None, np.array([[3.5, np.nan], [3.4, 3.4]]))
    second = Telemetry.of(np.array([2.0, 3.0]), np.array([7.0, 8.0]), np.array([[3.9, 3.6], [3.7, 3.7]]))
    log, differing = merge([first, second])
    assert (log.voltage_v.tolist(), log.current_a[1], differing) == ([[3.4, 3.4], [3.5, 3.6], [3.7, 3.7]], 7, 1)


def test_too_little_data_is_unknown_and_says_what_is_missing():
    report = diagnose(resting(), PackSpec(capacity_ah=50)).as_json()
    assert report["status"] == "unknown"
    assert "needs 4 days of use, has 1" in report["assurance"]


@pytest.mark.parametrize("stage", ["measure", "judge"])
def test_a_failing_detector_stops_no_other(stage):
    broken = replace(DETECTORS[-1], name="broken", **{stage: lambda *_: 1 / 0})
    report = diagnose(collapsing(), PackSpec(capacity_ah=50), (broken, *DETECTORS)).as_json()
    assert (report["status"], report["detectors"]["broken"]["state"]) == ("critical", "failed")


def test_an_estimated_capacity_is_near_and_is_called_an_estimate():
    scenario, log = leaking_van()
    diagnosis = diagnose(log, PackSpec())
    assert diagnosis.spec.capacity_ah == pytest.approx(scenario.design.capacity_ah, rel=0.2)
    assert "estimated" in diagnosis.notes[0]


def test_a_layout_that_contradicts_the_log_is_refused():
    with pytest.raises(SpecError, match="one voltage"):
        diagnose(resting(), PackSpec(layout="cell"))


@settings(max_examples=5)
@given(st.permutations(range(12)))
def test_reordering_the_cells_only_renumbers_the_findings(order):
    scenario, log = leaking_van()

    def essence(report, numbers):
        return {
            (numbers[each["cell"] - 1], each["kind"], each["severity"]): each["short_ohm"] or each["size_percent"]
            for each in report["findings"]
        }

    reordered = essence(report_of(scenario, changed(log, voltage_v=log.voltage_v[:, order])), order)
    assert len(reordered) == 4
    assert reordered == pytest.approx(essence(report_of(scenario, log), range(12)), rel=0.01)


@settings(max_examples=5)
@given(st.integers(-3000, 3000))
def test_shifting_the_clock_by_days_only_shifts_the_dates(days):
    scenario, log = leaking_van()
    shifted = report_of(scenario, changed(log, time_s=log.time_s + days * DAY_S))
    for finding, original in zip(shifted["findings"], report_of(scenario, log)["findings"], strict=True):
        assert [finding[name] for name in ("cell", "kind", "severity", "short_ohm")] == [
            original[name] for name in ("cell", "kind", "severity", "short_ohm")
        ]
        for name in ("since", "detected_at"):
            assert (
                datetime.fromisoformat(finding[name]) - datetime.fromisoformat(original[name])
            ).total_seconds() == pytest.approx(days * DAY_S, abs=1)


@settings(max_examples=60)
@given(
    st.integers(1, 400),
    st.integers(1, 9),
    st.sampled_from([0.01, 1, 30, 3000]),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([0, 0.001, 2]),
    st.integers(0, 999),
)
def test_no_detector_fails_on_nonsense(samples, cells, interval_s, blank_share, noise, seed):
    random = np.random.default_rng(seed)

    def column(level, *shape):
        return np.where(
            random.random((samples, *shape)) < blank_share * random.random(),
            np.nan,
            level * (1 + noise * random.normal(size=(samples, *shape))),
        )

    log = Telemetry.of(
        START_S + interval_s * np.arange(samples),
        column(random.choice([0, 3, -3])),
        column(3.7, cells),
        column(25, 2),
        column(50),
    )
    report = diagnose(log, PackSpec(capacity_ah=[None, 5][seed % 2])).as_json()
    assert not [name for name, detector in report["detectors"].items() if detector["state"] == "failed"]


def test_a_leaking_cell_is_not_also_an_imbalance():
    scenario, log = leaking_van()
    report = report_of(scenario, log)
    assert not of_kind(report, "short").keys() & of_kind(report, "imbalance").keys()
    assert next(finding["kind"] for finding in report["findings"]) == "short"
