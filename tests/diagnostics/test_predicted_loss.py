"""A short's prediction against later data, and the confidence that follows from it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnostics.predicted_loss import Prediction, outcome, outcome_of_readings, outcome_without_a_step
from tests.diagnostics.test_verdict import report, sign

DAYS, ERRORS = np.arange(8.0), np.full(8, 0.0005)


def fared(levels, rate=0.002, days=8):
    return outcome_of_readings(DAYS[:days], levels[:days], ERRORS[:days], rate, least=0.004)


def test_a_loss_that_goes_on_holds_and_is_then_repeated():
    assert [fared(-0.002 * DAYS, days=days) for days in (1, 2, 4)] == [
        *(Prediction.UNTESTED, Prediction.HELD, Prediction.REPEATED)
    ]


def test_a_cell_that_stays_level_fails_only_once_the_loss_would_have_shown():
    assert [fared(0 * DAYS, days=days) for days in (2, 3)] == [Prediction.UNTESTED, Prediction.FAILED]


def test_a_short_that_closes_again_keeps_what_it_has_shown():
    assert fared(-0.002 * np.minimum(DAYS, 3)) == Prediction.REPEATED


@given(st.floats(1e-4, 1), st.floats(-1, 0.49), st.floats(1e-5, 1))
def test_less_than_half_of_the_predicted_loss_never_bears_it_out(predicted, share, error):
    assert outcome(predicted, share * predicted, error) <= Prediction.UNTESTED


@given(
    st.lists(st.floats(0.05, 20), min_size=6, max_size=30),
    st.floats(0, 1),
    st.floats(0.001, 0.3),
    st.floats(0, 1),
    st.floats(1e-5, 0.1),
)
def test_one_step_of_any_size_and_at_any_stop_is_no_loss_that_goes_on(waits_h, place, size, straddled, rate):
    hours, first = np.cumsum(waits_h), int(place * (len(waits_h) - 1))
    levels = -size * (np.arange(len(hours)) > first)
    levels[first] = -size * straddled
    assert outcome_without_a_step(hours, levels, np.full(len(hours), 5e-4), rate, 0.004) <= Prediction.UNTESTED


@pytest.mark.parametrize("step", [0.0, 0.05])
def test_a_loss_that_goes_on_beside_a_step_is_repeated(step):
    hours = np.append(np.arange(0, 1, 0.1), np.arange(9, 10, 0.1))
    levels = -0.01 * hours - step * (hours > 5)
    assert outcome_without_a_step(hours, levels, np.full(20, 5e-4), 0.01, 0.004) == Prediction.REPEATED


def test_another_capacity_passes_for_a_loss_only_until_the_charge_turns():
    hours, errors = np.arange(0, 4, 0.1), np.full(40, 5e-4)
    by_capacity = 0.04 * np.abs(0.3 * (hours - 2))  # two hours of driving, and two of charging

    def after(count, levels, rivals):
        return outcome_without_a_step(hours[:count], levels[:count], errors[:count], 0.012, 0.008, rivals=rivals)

    assert after(20, by_capacity, ()) == Prediction.REPEATED
    assert after(20, by_capacity, [by_capacity[:20]]) == Prediction.UNTESTED
    assert after(40, by_capacity, [by_capacity]) == Prediction.FAILED
    assert after(40, by_capacity - 0.012 * hours, [by_capacity]) == Prediction.REPEATED


def test_noise_alone_hardly_ever_repeats_a_finding():
    noise = np.random.default_rng(1).normal(0, ERRORS, (2000, 8))
    outcomes = np.array([fared(levels, rate=1e-4) for levels in noise])
    assert not (outcomes == Prediction.REPEATED).any() and (outcomes == Prediction.HELD).mean() < 0.12


def hard(prediction):
    return sign("short", 1, ohm=3, prediction=prediction)


def support(ohm):
    return sign("short", 1, ohm=ohm, conclusive=False)


@pytest.mark.parametrize(
    ("evidence", "confidence", "severity"),
    [
        pytest.param([hard(Prediction.UNTESTED)], "suspected", "warning", id="one method, once"),
        pytest.param([hard(Prediction.UNTESTED), support(3), support(4)], "suspected", "warning", id="the same data"),
        pytest.param([hard(Prediction.HELD)], "suspected", "warning", id="held, by one method"),
        pytest.param([hard(Prediction.HELD), support(4)], "corroborated", "critical", id="held, and by two"),
        pytest.param([hard(Prediction.HELD), support(400)], "suspected", "warning", id="the other sees a faint one"),
        pytest.param(
            [sign("short", 1, ohm=3, prediction=Prediction.HELD, ended_s=1.0), support(4)],
            "suspected",
            "warning",
            id="held, and then it stopped",
        ),
        pytest.param([hard(Prediction.REPEATED)], "corroborated", "critical", id="repeated"),
        pytest.param(
            [hard(Prediction.UNTESTED), sign("short", 1, ohm=400)],
            "corroborated",
            "warning",
            id="a sure faint short lends nothing to a hard one",
        ),
    ],
)
def test_only_a_corroborated_short_is_critical(evidence, confidence, severity):
    (finding,) = report(*evidence)["findings"]
    assert (finding["confidence"], finding["severity"]) == (confidence, severity)
    assert ("settle" in finding["confidence_reason"]) == (confidence == "suspected")


def test_only_shorts_and_drains_have_a_confidence():
    assert report(sign("imbalance", 1, size=5))["findings"][0]["confidence"] is None
