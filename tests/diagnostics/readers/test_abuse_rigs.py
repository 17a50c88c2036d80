"""Sheets from rigs that punch a cell. Their makers differ in column names, units and clocks."""

import numpy as np
import pytest

from diagnostics.pipeline import diagnose
from diagnostics.readers import ReadError, ReadOptions, read_log
from diagnostics.spec import PackSpec

PUNCH_S = 200.0


def volts(time_s):
    return 3.9 * np.exp(-np.maximum(time_s - PUNCH_S, 0) / 12) + 0.001


def degrees(time_s, rise_c=160.0):
    after_s = np.maximum(time_s - PUNCH_S, 0)
    return 22 + rise_c * (1 - np.exp(-after_s / 25)) * np.exp(-after_s / 3000)


def sheet(*columns):
    """Each column is a name and its values. Shorter ones end in blanks."""
    rows = [[name for name, _ in columns]]
    for row in range(max(len(values) for _, values in columns)):
        rows.append([f"{values[row]:.10g}" if row < len(values) else "" for _, values in columns])
    return "\n".join(",".join(row) for row in rows).encode()


def read(data, **options):
    reading = read_log(data, options=ReadOptions.parse(**options))
    return reading, diagnose(reading.log, PackSpec()).as_json()


TIME_S = np.arange(1.0, 1200)


@pytest.mark.parametrize(
    ("name", "to_unit"),
    [
        ("TC1 [C]", lambda each: each),
        ("TC1", lambda each: each),
        ("Thermocouple 2 near terminal (°C)", lambda each: each),
        ("MAX [C]", lambda each: each),
        ("Spot 2 [C]", lambda each: each),
        ("Surface (deg F)", lambda each: 1.8 * each + 32),
        ("TC1 (K)", lambda each: each + 273.15),
    ],
)
@pytest.mark.parametrize(("voltage", "per_volt"), [("vCell [V]", 1), ("Voltage (mV)", 1000)])
def test_a_cell_that_ends_at_zero_volts_is_a_thermal_event(name, to_unit, voltage, per_volt):
    read_v = np.round(volts(TIME_S) * per_volt, 3 if per_volt == 1 else 0)
    reading, report = read(sheet(("Time [s]", TIME_S), (voltage, read_v), (name, to_unit(degrees(TIME_S)))))
    assert reading.log.voltage_v[0, 0] == pytest.approx(3.901) and reading.log.temperature_c[0, -1] == pytest.approx(22)
    assert [finding["kind"] for finding in report["findings"]] == ["thermal_event"]


def test_a_fire_that_burns_at_300_degrees_is_not_read_as_kelvin():
    reading, _ = read(sheet(("Time [s]", TIME_S), ("Voltage", volts(TIME_S)), ("TC1", degrees(TIME_S, 330))))
    assert reading.log.temperature_c[0, 0] == 22


def test_probes_that_say_where_they_sit_keep_their_numbers():
    places = ["near positive terminal", "near negative terminal", "bottom", "above punch"]
    probes = [(f"TC{number} {place} [C]", degrees(TIME_S, 40 * number)) for number, place in enumerate(places, 1)]
    reading, _ = read(
        sheet(("Time [s]", TIME_S), ("vCell [V]", volts(TIME_S)), ("tAmbient [C]", TIME_S * 0 + 20), *probes)
    )
    assert reading.log.temperature_c.shape[1] == 4 and np.all(np.diff(reading.log.temperature_c[-1]) > 0)


@pytest.mark.parametrize(
    ("clock", "per_s", "own_s"),
    [
        ("Time (sec)", 1, np.arange(0.0, 1190, 2.5)),
        ("reltime", 1, np.arange(0.0, 1500, 0.5)),
        ("Time (ms)", 1000, np.arange(0.0, 900, 3)),
        ("Time (min)", 1 / 60, np.arange(0.0, 1500, 3)),
        ("Time (sec)", 1, 2 * TIME_S),
    ],
)
@pytest.mark.parametrize("probes_first", [False, True])
def test_a_probe_on_its_own_clock_is_read_at_its_own_times(clock, per_s, own_s, probes_first):
    blocks = [
        [("Time (s)", TIME_S), ("Voltage (V)", volts(TIME_S))],
        [(clock, own_s * per_s), ("TC1 (°C)", degrees(own_s))],
    ]
    first, second = blocks[::-1] if probes_first else blocks
    reading, report = read(sheet(*first, ("", []), ("", []), *second))
    log = reading.log
    assert log.cell_count == 1 and log.time_s[-1] == pytest.approx(max(own_s[-1], TIME_S[-1]), abs=0.01)
    assert log.time_s[np.argmax(log.temperature_c[:, 0] > 30)] == pytest.approx(PUNCH_S + 2, abs=2)
    assert log.time_s[np.argmax(log.voltage_v[:, 0] < 3.5)] == pytest.approx(PUNCH_S + 2, abs=2)
    assert report["status"] == "critical" and any("2 clocks" in note for note in reading.notes)


def test_two_clocks_still_take_a_map_and_a_start():
    own_s = np.arange(0.0, 600, 2)
    data = sheet(("Time (s)", TIME_S), ("U", volts(TIME_S)), ("Time (sec)", own_s), ("Spot", degrees(own_s)))
    reading, report = read(data, map="time=Time (s),cells=U,temperatures=Spot", start="2026-03-01T00:00Z")
    assert reading.dated and report["findings"][0]["since"].startswith("2026-03-01T00:0")


def test_a_timer_among_the_readings_is_no_second_clock():
    timer = ("Charge time (s)", np.minimum(TIME_S, 300))
    reading, _ = read(sheet(("Time (s)", TIME_S), ("Current (A)", TIME_S * 0), timer, ("Voltage (V)", volts(TIME_S))))
    np.testing.assert_allclose(reading.log.voltage_v[:, 0], volts(TIME_S), atol=1e-5)


def test_a_c_rate_is_no_temperature():
    reading, _ = read(sheet(("Time (s)", TIME_S), ("Voltage (V)", volts(TIME_S)), ("Rate [C]", TIME_S / 10)))
    assert reading.log.temperature_c.shape[1] == 0


def test_a_voltage_that_was_never_a_cells_is_still_refused():
    with pytest.raises(ReadError, match="half cell"):
        read(sheet(("Time (s)", TIME_S), ("Voltage (V)", 0.1 + TIME_S / 1e4)))
