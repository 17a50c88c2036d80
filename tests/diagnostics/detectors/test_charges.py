"""ic_dtw, short_resistance and charge_balance."""

from dataclasses import replace

import numpy as np
import pytest

from diagnostics.detectors.ic_dtw import ic_curves
from simulator import duty
from simulator.battery import Design
from simulator.cells import GHOSH_LFP, ZHANG_NMC532
from simulator.experiments import zhang_bench
from simulator.faults import LookAlike, Short
from simulator.scenario import Scenario
from tests.logs import of_kind, report_of


def test_the_area_under_an_ic_curve_is_the_charge():
    charge_ah = np.linspace(0, 4, 5000)
    curves = ic_curves(charge_ah, (3.5 + 0.03 * charge_ah**2)[:, None], np.arange(3.4, 4.1, 0.001))
    assert curves.sum() * 0.001 == pytest.approx(4)


@pytest.mark.parametrize("ohm", [250, 60, 15])
def test_a_short_is_sized_within_its_range(ohm):
    (finding,) = report_of(zhang_bench(5100 + ohm, 3, (Short(2, ohm),)))["findings"]
    assert (finding["cell"], finding["short_ohm"]) == (2, pytest.approx(ohm, rel=0.04))
    assert finding["short_ohm_range"][0] < ohm < finding["short_ohm_range"][1]


def test_an_odd_ic_curve_alone_is_no_short():
    report = report_of(zhang_bench(5200, 3, (LookAlike(5, "imbalance", 3), LookAlike(7, "low_capacity", 8))))
    assert report["detectors"]["ic_dtw"]["flagged"] == [5]
    assert [(finding["cell"], finding["kind"], round(finding["size_percent"])) for finding in report["findings"]] == [
        (7, "low_capacity", pytest.approx(8, abs=1))
    ]


def test_peak_features_speak_on_a_partial_charge():
    partial = Scenario(
        "x",
        Design(ZHANG_NMC532, 12),
        (duty.constant_current(0.5, duration_s=2500),),
        faults=(Short(6, 8),),
        soc=0.2,
        seed=5300,
    )
    assert report_of(partial)["detectors"]["ic_dtw"]["flagged"] == [6]


def one_cell(steps, ohm=None, cell=ZHANG_NMC532, soc=0.0):
    return Scenario("x", Design(cell), steps, faults=(Short(1, ohm),) if ohm else (), soc=soc, seed=5400)


@pytest.mark.parametrize(("cell", "cycles", "ohm"), [(ZHANG_NMC532, 1, 20), (ZHANG_NMC532, 3, 60), (GHOSH_LFP, 3, 40)])
def test_a_single_cells_short_shows_in_its_charge_balance(cell, cycles, ohm):
    report = report_of(one_cell((duty.cc_cv(1.0), duty.constant_current(-1.0)) * cycles, ohm, cell))
    finding = of_kind(report, "short")[1]
    assert "other leak" not in report["assurance"]  # there is no other cell
    assert finding["short_ohm"] == pytest.approx(ohm, rel=0.2)
    assert finding["short_ohm_range"][0] < ohm < finding["short_ohm_range"][1]


@pytest.mark.parametrize(
    "discharge", [duty.constant_current(-3.0), duty.dst(4.0), replace(duty.constant_current(-1.0), low_soc=0.3)]
)
def test_charge_left_in_a_healthy_cell_is_no_short(discharge):
    assert report_of(one_cell((duty.cc_cv(1.0), discharge)))["findings"] == []


@pytest.mark.parametrize("c_rate", [0.5, 2.0])
@pytest.mark.parametrize("ohm", [15, 25, 40, 70])
def test_a_single_cells_short_is_reported_or_lies_above_the_detection_limit_and_never_both(c_rate, ohm):
    report = report_of(one_cell((duty.cc_cv(c_rate), duty.constant_current(-c_rate)), ohm))
    floor_ohm, shorts = report["smallest_visible_leak"]["short_ohm"], of_kind(report, "short")
    assert shorts[1]["short_ohm"] <= 1.03 * floor_ohm if shorts else ohm > floor_ohm


def test_use_that_was_not_logged_is_no_short():
    unlogged = duty.Step(-0.5, 2400, log_every=0)
    steps = (duty.cc_cv(1.0), duty.Step(-1.0, 1400), unlogged, duty.cc_cv(1.0))
    assert report_of(one_cell(steps))["findings"] == []
