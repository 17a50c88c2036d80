import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.networks import inference, thermal_input, voltage_input
from diagnostics.networks.cards import NETWORKS, SHIPPED, Weights, WeightsError, shipped
from diagnostics.readers.plain import plain_csv
from diagnostics.spec import SpecError, Thresholds, apparent_chemistry
from simulator import duty
from simulator.cells import INR18650_20R, LFP_OCV_V
from simulator.experiments import seo_cell, working_string
from simulator.faults import LookAlike, Short
from simulator.training.discharges import paper_discharge
from tests.logs import changed, of_kind, packwarden, report_of


def one_discharge(ohm=None, health=1.0, c_rate=2.0, soc=1.0):
    scenario = seo_cell(9100, 1, (Short(1, ohm),) if ohm else (), health=health)
    return replace(scenario, duty=(duty.rest(60), duty.constant_current(-c_rate)), soc=soc)


@pytest.mark.parametrize("ohm", [20, 10, 5])
def test_one_discharge_and_a_measured_capacity_give_the_class(ohm):
    short = of_kind(report_of(one_discharge(ohm, 0.9, 1.5), measured_capacity_ah=1.8), "short")[1]
    assert (short["detectors"], short["short_ohm"]) == (["voltage_cnn"], ohm)
    assert short["short_ohm_range"][0] < ohm < short["short_ohm_range"][1]


@pytest.mark.parametrize("health", [1.0, 0.9, 0.81])
def test_an_aged_cell_is_healthy_by_its_measured_capacity_or_by_its_earlier_cycles(health):
    for report in (
        report_of(one_discharge(health=health), measured_capacity_ah=2 * health),
        report_of(seo_cell(9101, 3, health=health), measured_capacity_ah=2.0),  # a stale figure
    ):
        assert (report["status"], report["detectors"]["voltage_cnn"]["state"]) == ("ok", "ran")
        assert report["detectors"]["voltage_cnn"]["flagged"] == []


def test_weights_give_the_chemistry_of_a_discharge_whose_voltages_look_like_lfp(tmp_path):
    log = one_discharge(10, c_rate=3.0).log()
    assert apparent_chemistry(log.voltage_v) == "lfp"
    (tmp_path / "log.csv").write_bytes(plain_csv(log))
    flags = ["--weights", SHIPPED / "voltage_cnn.safetensors", "--measured-capacity-ah", 2, "--json"]
    done = packwarden("diagnose", tmp_path / "log.csv", *flags)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["detectors"]["voltage_cnn"]["flagged"] == [1]
    assert "By the weights' card, the pack was taken to be NMC." in " ".join(report["notes"])


def test_a_short_cancels_out_of_the_capacity_from_earlier_cycles():
    short = of_kind(report_of(seo_cell(9102, 3, (Short(1, 20),), c_rate=1.5)), "short")[1]
    assert "most like 20 ohm" in short["evidence"]["voltage_cnn"]


@pytest.mark.parametrize(
    ("scenario", "spec", "reason"),
    [
        (one_discharge(10), {"measured_capacity_ah": None}, "needs the measured capacity"),
        (one_discharge(10), {"cell_type": "other"}, "knows only the cell type inr18650-20r, not other"),
        (one_discharge(10), {"cell_type": None}, "no cell type was given"),
        (one_discharge(10), {"capacity_ah": 2.3}, "not NMC of 2.3 Ah"),
        (one_discharge(c_rate=4), {}, "a load of 0.5 to 3C"),
        (one_discharge(health=0.6), {"measured_capacity_ah": 1.2}, "capacities of"),
        (one_discharge(soc=0.6, c_rate=1), {}, "nearly full"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_voltage_network_skips_what_its_card_does_not_cover(scenario, spec, reason):
    said = report_of(scenario, **{"measured_capacity_ah": 2.0} | spec)["detectors"]["voltage_cnn"]
    assert said["state"] == "skipped" and reason in said["reason"]


def test_another_cell_under_the_known_cells_name_is_refused():
    scenario = one_discharge(c_rate=1)
    blend = tuple(0.8 * np.array(INR18650_20R.ocv_v) + 0.2 * (np.array(LFP_OCV_V) + 0.45))
    other = replace(scenario, design=replace(scenario.design, cell=replace(INR18650_20R, ocv_v=blend)))
    assert report_of(other, measured_capacity_ah=2.0, cell_type="INR 18650-20R")["detectors"]["voltage_cnn"] == {
        "state": "skipped",
        "reason": "sees no discharge that is shaped like that of a nearly full inr18650-20r",
        "flagged": [],
    }


def test_the_papers_preparation_takes_the_load_out_and_leaves_the_short():
    def level_v(label, c_rate, prepared):
        voltage_v = paper_discharge(INR18650_20R, label, c_rate)
        return voltage_input.as_published(voltage_v, -2 * c_rate, 2, INR18650_20R.r0_ohm, 1.0, prepared=prepared)[1, 0]

    assert level_v(0, 1.1, False) - level_v(0, 3, False) > 0.25
    assert level_v(0, 1.1, True) == pytest.approx(level_v(0, 3, True), abs=0.001)
    assert level_v(0, 2, True) - level_v(5, 2, True) == pytest.approx(0.0719 * 3.85 / 5, rel=0.05)


@pytest.mark.parametrize(("cell", "ohm", "severity"), [(1, 3.0, "warning"), (5, 2.0, "warning"), (3, 0.6, "critical")])
def test_a_short_in_a_working_string_is_placed_and_sized(cell, ohm, severity):
    scenario = working_string(9110 + cell, (Short(cell, ohm, 1.3 * DAY_S),))
    (short,) = report_of(scenario)["findings"]
    assert (short["cell"], short["severity"], short["detectors"]) == (cell, severity, ["thermal_cnn"])
    assert short["short_ohm"] == pytest.approx(ohm, rel=0.25)


def test_the_fault_threshold_is_the_users():
    scenario = working_string(9115, (Short(5, 2.0, 1.3 * DAY_S),))
    assert report_of(scenario, thresholds=Thresholds.of({"parallel_critical_ohm": 3}))["status"] == "critical"


@pytest.mark.parametrize(
    "faults", [(), (Short(2, 40),), (LookAlike(4, "low_capacity", 15),), (LookAlike(1, "high_resistance", 60),)]
)
def test_a_healthy_string_is_ok_and_says_what_it_rules_out(faults):
    report = report_of(working_string(9120, faults))
    assert (report["status"], report["summary"]) == ("ok", "No short below 5 ohm.")


def test_a_probe_that_was_always_warm_is_named_as_a_possible_cause():
    scenario = working_string(9121)
    log = scenario.log()
    report = report_of(scenario, changed(log, temperature_c=log.temperature_c + np.array([0, 1.5, 0, 0, 0])))
    assert "second thermometer" in report["findings"][0]["summary"]


def test_the_thermal_network_skips_what_its_card_does_not_cover():
    scenario = working_string(9122, (Short(3, 2.0),))
    log = scenario.log()
    noise_c = np.random.default_rng(0).normal(0, 2, log.temperature_c.shape)
    for given_log, spec, reason in (
        (changed(log, temperature_c=log.temperature_c[:, :4]), {}, "each of 5 cells; this log has 4"),
        (changed(log, temperature_c=log.temperature_c + noise_c), {}, "temperature noise"),
        (log.between(0, log.time_s[0] + HOUR_S / 4), {}, "25 minutes"),
        (log, {"capacity_ah": 100.0}, "not LFP of 100 Ah"),
        (log, {"cell_type": "other"}, "knows only strings of yang-lfp"),
    ):
        report = report_of(scenario, given_log, **spec)
        assert report["status"] == "unknown" and reason in report["detectors"]["thermal_cnn"]["reason"]


def test_the_voltage_network_has_the_papers_depth():
    names = [type(layer).__name__ for layer in inference.as_trained(shipped("voltage_cnn")).modules()]
    assert (names.count("Conv1d"), names.count("_Stage")) == (32, 8)


def test_folded_and_batched_inference_gives_what_plain_single_calls_give():
    weights, random = shipped("thermal_cnn"), np.random.default_rng(1)
    curves, figures = random.normal(size=(6, 8, thermal_input.POINTS)), random.normal(size=(6, thermal_input.FIGURES))
    plain = [inference.outputs(inference.as_trained(weights), curves[[row]], figures[[row]])[0] for row in range(6)]
    np.testing.assert_allclose(inference.outputs(inference.loaded(weights), curves, figures), plain, atol=1e-3)
    assert inference.loaded(Weights.from_bytes(weights.to_bytes())) is inference.loaded(weights)


@pytest.mark.parametrize("network", NETWORKS)
def test_shipped_weights_are_small_and_have_a_full_card(network):
    card = shipped(network).card
    assert (SHIPPED / f"{network}.safetensors").stat().st_size < 1_000_000
    assert card.command.startswith("packwarden train") and card.ranges and card.errors


@given(st.data())
def test_damaged_weights_are_refused(data):
    whole = shipped("thermal_cnn").to_bytes()
    place = data.draw(st.integers(0, len(whole) - 1))
    for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
        with pytest.raises(WeightsError):
            Weights.from_bytes(damaged)


def test_pickles_strangers_and_misfits_get_a_clear_error():
    with pytest.raises(WeightsError, match="Pickles are never read"):
        Weights.from_bytes(pickle.dumps({"weight": [1.0]}))
    with pytest.raises(WeightsError, match="no card"):
        Weights.from_bytes(safetensors.numpy.save({"weight": np.ones(3)}))
    with pytest.raises(SpecError, match="for the layout 'parallel', not 'cell'"):
        replace(one_discharge().spec, weights=shipped("thermal_cnn"))
    with pytest.raises(WeightsError, match="do not fit the shape"):
        inference.loaded(Weights.of(shipped("voltage_cnn").card, shipped("thermal_cnn").tensors))


@pytest.mark.parametrize(("steady_c", "kind"), [(57.0, "short"), (85.0, "sensor")])
def test_a_cell_in_parallel_that_grew_hot_while_the_logger_slept_is_no_broken_probe(steady_c, kind):
    scenario = working_string(9115)
    log = scenario.log()
    woke = int(np.argmax(np.diff(log.time_s))) + 1
    log = log[: int(np.searchsorted(log.time_s, log.time_s[woke] + 2400))]
    log.temperature_c[woke - 1 :] = 22.0  # No other cell warms, so nothing else confirms the heat.
    log.temperature_c[woke:, 4] = steady_c
    kinds = {finding["kind"] for finding in report_of(scenario, changed(log))["findings"]}
    assert kinds & {"short", "sensor"} == {kind}
