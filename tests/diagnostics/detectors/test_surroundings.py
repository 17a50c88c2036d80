"""hot_spot and insulation."""

import numpy as np
import pytest

from diagnostics.arrays import DAY_S
from diagnostics.readers import read_log
from diagnostics.readers.plain import plain_csv
from simulator.fleets import with_failing_insulation, with_hot_spot, with_leak
from simulator.scenario import EPOCH_S
from tests.logs import changed, day_of, of_kind, report_of, van, with_sensors

SOUND = with_sensors(van(80, days=12), probes=6)


@pytest.fixture(scope="module")
def log():
    return SOUND.log()


def kinds(log):
    return [finding["kind"] for finding in report_of(SOUND, log)["findings"]]


def test_a_warm_probe_is_named_dated_and_sized():
    (spot,) = report_of(with_hot_spot(SOUND, 3, 8 * DAY_S, 12))["findings"]
    assert (spot["kind"], spot["severity"], day_of(spot["since"])) == (
        "hot_spot",
        "warning",
        pytest.approx(8.3, abs=0.3),
    )
    assert "Probe 3 has stood 12 C above" in spot["summary"]


@pytest.mark.parametrize(("percent_per_day", "severity"), [(2.0, "critical"), (0.3, "warning")])
def test_it_is_critical_beside_a_short_that_could_give_its_heat(percent_per_day, severity):
    """2% a day of 150 Ah is 0.5 W, and 0.3% is 0.07 W."""
    report = report_of(with_leak(with_hot_spot(SOUND, 3, 8 * DAY_S), percent_per_day, 3 * DAY_S))
    assert of_kind(report, "hot_spot")[None]["severity"] == report["status"] == severity


def test_one_that_has_ended_is_not_critical_beside_any_short():
    scenario = with_leak(SOUND, 2.0, 3 * DAY_S)
    log = scenario.log()
    day = (log.time_s - EPOCH_S) / DAY_S
    log.temperature_c[(day > 2) & (day < 5), 2] += 12
    report = report_of(scenario, log)
    assert of_kind(report, "hot_spot")[None]["ended_at"] and report["status"] == "warning"


@pytest.mark.parametrize(
    "added_c",
    [
        lambda day: np.outer(day >= 0, [0, 0, 12, 0, 0, 0]),
        lambda day: np.outer(day > 8, [15] * 6),
        lambda day: np.outer(day > 8, [0, 0, 6, 0, 0, 0]),
        lambda day: np.outer(day > 8, [0, 0, -15, 0, 0, 0]),
        lambda day: np.outer(1 + 3 * (day > 8), [-3, -2, -1, 1, 2, 4]),
    ],
    ids=["always warm", "all warm", "a little warm", "cold", "all spread out"],
)
def test_what_is_no_hot_spot(log, added_c):
    assert kinds(changed(log, temperature_c=log.temperature_c + added_c((log.time_s - EPOCH_S) / DAY_S))) == []


@pytest.mark.parametrize(
    ("ohm_per_v", "samples", "found"), [(400, 120, True), (400, 12, False), (600, 120, False), (0, 500, False)]
)
def test_insulation_must_stay_under_its_limit_by_the_packs_voltage(log, ohm_per_v, samples, found):
    kohm = np.full(len(log), 5000.0)
    kohm[-1000:][:samples] = (ohm_per_v * np.nanmedian(log.voltage_v, axis=1) * log.cell_count / 1000)[-1000:][:samples]
    assert kinds(changed(log, insulation_kohm=kohm)) == ["insulation"] * found


def test_a_steady_fall_is_reported_before_the_limit_and_weather_is_not(log):
    (falling,) = report_of(with_failing_insulation(SOUND, 6 * DAY_S, halving_s=1.2 * DAY_S))["findings"]
    assert (falling["kind"], "fallen steadily" in falling["summary"]) == ("insulation", True)
    assert kinds(changed(log, insulation_kohm=5000 + 2500 * np.sin(log.time_s / DAY_S / 2))) == []


@pytest.mark.parametrize(
    ("name", "value", "kohm"),
    [
        ("insulation_kohm", "80", 80),
        ("Isolation resistance (MOhm)", "2.5", 2500),
        ("Riso [ohm]", "750000", 750),
        ("\u7edd\u7f18\u7535\u963b", "4200", 4200),
    ],
)
def test_insulation_is_read_in_any_unit_and_written_back(name, value, kohm):
    rows = "".join(f"{1770000000 + 10 * row},-5,3.70{row},3.71,3.72,{value}\n" for row in range(9))
    read = read_log(f"time,current_a,v1,v2,v3,{name}\n{rows}".encode(), "log.csv").log
    assert read.cell_count == 3 and read.insulation_kohm == pytest.approx([kohm] * 9)
    assert read_log(plain_csv(read), "log.csv").log.insulation_kohm == pytest.approx([kohm] * 9)
