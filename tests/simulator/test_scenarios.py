import gzip
import json
from dataclasses import replace

import numpy as np
import pytest

from diagnostics.arrays import DAY_S
from diagnostics.readers import read_log
from simulator import duty
from simulator.battery import Battery, Design
from simulator.cells import ZHANG_NMC532
from simulator.checks import ParameterError
from simulator.faults import LookAlike, Short
from simulator.fleets import fleet_member
from simulator.scenario import EPOCH_S, Scenario
from simulator.sensors import Frozen, LooseWire, Sensors
from simulator.working_days import Use
from tests.logs import packwarden, van

EXACT = Sensors(noise_v=0, step_v=1e-5, offset_v=0, gain_v=0)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: replace(ZHANG_NMC532, capacity_ah=-1), "capacity_ah"),
        (lambda: replace(ZHANG_NMC532, r0_ohm=float("nan")), "r0_ohm"),
        (lambda: replace(ZHANG_NMC532, ocv_v=ZHANG_NMC532.ocv_v[::-1]), "ocv_v"),
        (lambda: Design(ZHANG_NMC532, 0), "series"),
        (lambda: Design(ZHANG_NMC532, 10, cells_per_module=3), "cells_per_module"),
        (lambda: Battery(Design(ZHANG_NMC532, 4), [Short(5, 10)]), "cell"),
        (lambda: Battery(Design(ZHANG_NMC532), soc=1.5), "soc"),
        (lambda: Short(1, 0), "ohm"),
        (lambda: LookAlike(1, "rust", 5), "kind"),
        (lambda: duty.Step(dt_s=0), "dt_s"),
        (lambda: Sensors(dropouts=2), "dropouts"),
        (lambda: Use("boat"), "kind"),
    ],
)
def test_impossible_parameters_are_named(make, named):
    with pytest.raises(ParameterError, match=named):
        make()


def test_vans_are_silent_while_parked_and_storage_never_is():
    assert np.diff(van(1, days=7).log().time_s).max() > 8 * 3600
    assert np.diff(replace(van(1, days=3, kind="storage"), sensors=Sensors()).log().time_s).max() == pytest.approx(60)


@pytest.mark.parametrize("kind", ["van", "bus", "storage"])
@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_working_days_cycle_the_pack_within_its_limits(kind, chemistry):
    scenario = van(2, days=10, kind=kind, chemistry=chemistry)
    trace, cell = scenario.battery().run(scenario.steps(), scenario.duration_s), scenario.design.cell
    assert np.ptp(trace.soc) > 0.4
    assert cell.empty_v - 0.05 < trace.voltage_v.min() < trace.voltage_v.max() < cell.full_v + 0.1


def test_sensor_faults_do_what_they_say():
    def log(**sensors):
        return Scenario("x", Design(ZHANG_NMC532, 4), (duty.Step(-1.0, 1000),), sensors=replace(EXACT, **sensors)).log()

    true_v = log().voltage_v
    assert (log(faults=(LooseWire(2, 10, 20, 0.5),)).voltage_v - true_v)[15] == pytest.approx([0, -0.5, 0.5, 0])
    assert np.ptp(log(faults=(Frozen((1,), 100, 900),)).voltage_v[100:900], axis=0).astype(bool).tolist() == [
        False,
        True,
        True,
        True,
    ]
    assert (log(noise_v=0.002).voltage_v - true_v).std() == pytest.approx(0.002, rel=0.05)
    assert 600 < len(log(dropouts=0.25)) < 900
    assert (log(markers=0.2).current_a == 5553.5).any()


@pytest.mark.parametrize("seed", range(5))
def test_the_default_mix_has_healthy_packs_confounders_and_an_early_steady_short(seed):
    packs = [fleet_member(number, 30, seed) for number in range(12)]
    truths = [pack.truth(EPOCH_S + 30 * DAY_S) for pack in packs]
    assert sum(not pack.faults for pack in packs) >= 6
    assert any(truth["look_alikes"] and not truth["shorts"] for truth in truths)
    assert any(
        "steady" in truth["story"]
        and truth["chemistry"] == "nmc"
        and truth["leak_percent_per_day"] >= 0.3
        and stages[0]["from"] < EPOCH_S + 10 * DAY_S
        for truth in truths
        for stages in truth["shorts"].values()
    )


def test_simulate_writes_the_same_bytes_for_the_same_seed(tmp_path):
    def written(folder, seed):
        assert (
            packwarden(
                "simulate", "--out", tmp_path / folder, "--packs", 2, "--days", 9, "--cells", 6, "--seed", seed
            ).returncode
            == 0
        )
        return {path.name: path.read_bytes() for path in (tmp_path / folder).iterdir()}

    first = written("a", 3)
    assert first == written("b", 3) != written("c", 4)
    log, truth = read_log(first["van-002.csv.gz"]).log, json.loads(first["van-002.truth.json"])
    assert gzip.decompress(first["van-002.csv.gz"]).count(b"time") == 1
    assert [stages[0]["judged_at"] for stages in truth["shorts"].values()] == [pytest.approx(log.time_s[-1], abs=1e-3)]


def test_simulate_names_an_impossible_option(tmp_path):
    done = packwarden("simulate", "--out", tmp_path, "--days", -1)
    assert (done.returncode, "days must be" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
