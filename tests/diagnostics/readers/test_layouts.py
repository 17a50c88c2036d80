"""Layouts of real devices, each with a trap for a reader that goes by names."""

import io
import json
import zipfile
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
import xlsxwriter
import zstandard

from diagnostics.readers import ReadError, ReadOptions, read_log, read_logs
from diagnostics.readers.plain import plain_csv
from diagnostics.telemetry import Telemetry

START_S = 1_773_576_000
ROWS, CAPACITY_AH = 300, 5.0


@cache
def pack(step_s=10.0, one_way=False, cells=4):
    """5 Ah cells of 30 milliohms, under a load that changes every few rows."""
    random = np.random.default_rng(1)
    amps = np.round(np.repeat(random.uniform(-4, -0.3 if one_way else 2, ROWS // 5), 5), 3)
    soc = 0.85 + np.cumsum(amps) * step_s / 3600 / CAPACITY_AH
    volts = 3.3 + 0.85 * soc[:, None] + 0.03 * amps[:, None] + random.normal(0, 0.004, cells)
    volts = np.round(volts + random.normal(0, 0.001, (ROWS, cells)), 3)
    return Telemetry.of(START_S + step_s * np.arange(ROWS), amps, volts, soc_percent=np.round(100 * soc, 1))


def table(log, **columns):
    cells = {f"Cell {number}": volts for number, volts in enumerate(log.voltage_v.T, 1)}
    given = {"Time": log.time_s, "Current": log.current_a, **cells, **columns}
    return pl.DataFrame({name: values for name, values in given.items() if values is not None})


def csv(frame, **options):
    return frame.write_csv(**options).encode()


def workbook(rows, time_format=None):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out) as book:
        sheet, shown = book.add_worksheet(), book.add_format({"num_format": time_format or "General"})
        for number, row in enumerate(rows):
            sheet.write(number, 0, row[0], shown)
            sheet.write_row(number, 1, row[1:])
    return out.getvalue()


def stored(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_STORED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return out.getvalue()


def tagged(log):
    rows = csv(table(log), separator=";", include_header=False).decode().splitlines()
    return "\n".join(f"$1;{row}" + "\n$2;7;1" * (place % 9 == 0) for place, row in enumerate(rows)).encode() + b"\n"


def records(log):
    columns = zip(log.time_s.tolist(), log.current_a.tolist(), log.voltage_v.tolist(), strict=True)
    return [{"time": time_s, "current": amps, "cell_voltages": volts} for time_s, amps, volts in columns]


def in_a_field(log):
    payloads = [json.dumps({key: row[key] for key in ("current", "cell_voltages")}) for row in records(log)]
    return csv(pl.DataFrame({"time": log.time_s, "topic": "bms/state", "payload": payloads}))


def stamps(log, pattern, zone=UTC):
    return [datetime.fromtimestamp(time_s, zone).strftime(pattern) for time_s in log.time_s]


LAYOUTS = {
    "no header": lambda log: csv(table(log), include_header=False),
    "no header, in xlsx": lambda log: workbook(table(log).rows()),
    "tagged rows": tagged,
    "two blocks of one name": lambda log: csv(table(log)).replace(b"Cell 3,Cell 4", b"Cell 1,Cell 2"),
    "xlsx in a plain zip": lambda log: stored(a=workbook([table(log).columns, *table(log).rows()])),
    "skippable frame": lambda log: b"\x50\x2a\x4d\x18\x02\0\0\0ab" + zstandard.compress(csv(table(log))),
    "line break in a name": lambda log: csv(table(log).rename({"Current": "Current\n(A)"})),
    "nul in the title": lambda log: b"Logger 2\0\n" + csv(table(log)),
    "json after a preamble": lambda log: "\n".join(["started", *map(json.dumps, records(log))]).encode(),
    "json in a field": in_a_field,
    "a file a signal": lambda log: stored(
        **{name: csv(table(log).select("Time", name)) for name in table(log).columns[1:]}
    ),
    "counters": lambda log: csv(table(log, **{f"Repeat{n}": np.full(ROWS, n + 1) for n in range(1, 7)})),
    "a range setting": lambda log: csv(
        table(log, Current=None, **{"Current Range": 38 + 3 * (log.current_a < -2), "I/mA": 1000 * log.current_a})
    ),
    "the supply's current": lambda log: csv(
        table(log, Current=None, InputAmps=np.maximum(log.current_a, 0) * 1.4, OutputAmps=log.current_a)
    ),
    "a current by another name": lambda log: csv(table(log, Current=None, Shunt=log.current_a)),
    "a dead column called current": lambda log: csv(table(log, Current=np.zeros(ROWS), Load=log.current_a)),
    "sign in words": lambda log: csv(
        table(log, Current=np.abs(log.current_a), MD=np.where(log.current_a > 0, "C", "D"))
    ),
    "a column each way": lambda log: csv(
        table(
            log,
            Current=None,
            **{"Charge current": np.maximum(log.current_a, 0), "Discharge current": np.maximum(-log.current_a, 0)},
        )
    ),
    "milliamperes unnamed": lambda log: csv(table(log, Current=np.round(1000 * log.current_a))),
    "a filtered copy": lambda log: csv(
        table(log, **{f"Cell Filtered Voltage {n}": log.voltage_v[:, n - 1] + 0.0002 for n in range(1, 5)})
    ),
}


def assert_same(read, log):
    np.testing.assert_allclose(read.time_s - read.time_s[0], log.time_s - log.time_s[0], atol=0.002)
    np.testing.assert_array_equal(read.voltage_v, log.voltage_v)
    np.testing.assert_allclose(read.current_a, log.current_a, atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_the_same(layout):
    read = read_log(LAYOUTS[layout](pack())).log
    assert_same(read, pack())
    assert read.time_s[0] == START_S


@pytest.mark.parametrize(("per_second", "step_s"), [(1e3, 0.2), (1e6, 0.2), (1e3, 5.0), (1e6, 5.0), (1, 30.0)])
def test_a_count_since_boot_is_read_in_the_unit_that_the_charge_shows(per_second, step_s):
    log = pack(step_s, one_way=step_s < 10)
    count = np.round((71 + log.time_s - START_S) * per_second).astype(int)
    assert_same(read_log(csv(table(log, Time=count, Current=-log.current_a))).log, log)


def test_a_count_that_nothing_explains_is_refused():
    with pytest.raises(ReadError, match="time_unit=ms, us or s"):
        read_log(csv(table(pack(), Time=200_000 * np.arange(ROWS), Current=None)))


@pytest.mark.parametrize(("step_s", "pattern"), [(0.02, "%Y-%m-%d %H:%M:%S"), (2.0, "%Y-%m-%d %H:%M")])
def test_the_finest_clock_that_agrees_with_the_date_is_taken(step_s, pattern):
    log = pack(step_s)
    coarse = table(log, Time=stamps(log, pattern))
    assert_same(read_log(csv(coarse.with_columns(Prog=np.round(5200 + log.time_s - START_S, 2)))).log, log)
    alone = read_log(csv(coarse))
    assert_same(alone.log, log)
    assert "are guessed" in alone.notes[0]


def test_a_reading_sent_three_times_is_one_reading():
    log = pack(1.0)
    assert_same(read_log(csv(pl.concat([table(log)] * 3).sort("Time"))).log, log)


def test_the_repeated_hour_is_kept_with_no_zone_given():
    log = pack(60.0)
    autumn = Telemetry.of(log.time_s - START_S + 1_792_882_800, log.current_a, log.voltage_v)
    reading = read_log(csv(table(log, Time=stamps(autumn, "%Y-%m-%d %H:%M:%S", ZoneInfo("Europe/Berlin")))))
    assert_same(reading.log, log)
    assert "option timezone" in reading.notes[0]


@pytest.mark.parametrize("step_s", [10.0, 600.0, 20_000.0])
def test_a_spreadsheets_hours_count_past_a_day(step_s):
    rows = [(timedelta(seconds=step_s * place), *row[2:]) for place, row in enumerate(table(pack()).rows())]
    log = read_log(workbook([["Time", *table(pack()).columns[2:]], *rows], "[h]:mm:ss")).log
    np.testing.assert_allclose(log.time_s, step_s * np.arange(ROWS), atol=0.002)


@pytest.mark.parametrize("with_soc", [True, False])
def test_a_flight_that_only_discharges_is_not_read_as_charging(with_soc):
    place = np.arange(150)
    volts = np.round(4.1 - 0.003 * place[:, None] + [0, 0.002, -0.003, 0.001], 3)
    flight = Telemetry.of(START_S + 2.0 * place, 12.4 + 0.1 * (place % 2), volts)
    read = read_log(csv(table(flight, SOC=np.round(90 - 0.35 * place) if with_soc else None))).log
    assert np.all(read.current_a < -12)


def test_a_charging_flag_settles_the_sign_where_the_voltage_is_flat():
    charging = np.arange(60) >= 30
    flat = Telemetry.of(START_S + 3600.0 * np.arange(60), np.where(charging, -20.0, 8.0), np.full((60, 4), 3.3))
    assert read_log(csv(table(flat, Charging=charging.astype(int)))).log.current_a[[0, -1]].tolist() == [-8, 20]


@pytest.mark.parametrize("per_ampere", [1, 100, 1000])
def test_the_unit_must_agree_with_the_capacity_and_the_state_of_charge(per_ampere):
    log = pack()
    counts = np.round(log.current_a * per_ampere, 3 if per_ampere == 1 else 0)
    read = read_log(csv(table(log, Current=counts, SOC=log.soc_percent)), options=ReadOptions(capacity_ah=CAPACITY_AH))
    np.testing.assert_allclose(read.log.current_a, log.current_a, atol=0.006)


def test_a_wrong_capacity_does_not_rescale_a_current_that_names_its_unit():
    data = csv(table(pack()).rename({"Current": "Current (A)"}))
    assert_same(read_log(data, options=ReadOptions(capacity_ah=0.005)).log, pack())


def test_a_flag_and_the_weather_are_no_probes():
    others = {"Battery temp": np.full(ROWS, 24.0), "Temp OK": np.ones(ROWS), "Ext temp": np.full(ROWS, -3.0)}
    assert read_log(csv(table(pack(), **others))).log.temperature_c[0].tolist() == [24]


def test_cells_that_the_packs_voltage_has_and_the_log_lacks_are_told():
    whole = pack(cells=6)
    listed = table(whole, **{"Pack voltage": np.round(whole.voltage_v.sum(axis=1), 2)}).drop("Cell 5", "Cell 6")
    assert "about 6 cells, but the log lists 4" in read_log(csv(listed)).notes[0]


def test_a_dead_cell_keeps_its_place_among_named_cells():
    log = pack()
    frame = table(log, **{"Cell 2": np.full(ROWS, 0.4), "Max cell voltage": log.voltage_v.max(axis=1) + 0.001})
    assert read_log(csv(frame)).log.voltage_v[0, :2].tolist() == [log.voltage_v[0, 0], 0.4]


def test_what_the_contents_proved_holds_for_a_file_too_short_to_prove_it():
    frame = table(pack()).rename(dict(zip(table(pack()).columns, "kxbdfg", strict=True))).select(*"bxdkfg")
    settled = read_log(csv(frame)).settled
    assert_same(read_log(csv(frame[:3]), options=ReadOptions(settled=settled)).log, pack()[:3])


def blank():
    return pl.Series([None] * ROWS, dtype=pl.Float64)


REFUSED = {
    "only the pack's voltage": lambda log: table(log).select(
        "Time", "Current", v_in=pl.Series(log.voltage_v.sum(axis=1)), gps_v_acc=3.5 + pl.col("Time") % 7 / 10
    ),
    "are all empty": lambda log: table(log, **{f"Cell {n}": blank() for n in range(1, 5)}),
    "too low for a lithium-ion cell": lambda log: table(log).select(
        "Time", **{"Voltage (V)": pl.col("Cell 1") - 3.6, "dQ/dV (mAh/V)": 800 * pl.col("Cell 1")}
    ),
    'may be "left, right". The voltages answer them alike.*current=left': lambda log: table(
        log, Current=None, left=log.current_a, right=np.round(3.1 * log.current_a, 1)
    ),
    "as a pack's lowest and highest cell would": lambda log: table(log).select(
        "Time", "Current", x=pl.Series(log.voltage_v.min(axis=1)), y=pl.Series(log.voltage_v.max(axis=1))
    ),
    "does not run as a clock": lambda log: table(log, Time=log.voltage_v[:, 0]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause_and_the_files_columns(cause):
    frame = REFUSED[cause](pack())
    with pytest.raises(ReadError, match=cause) as refusal:
        read_log(csv(frame))
    assert ", ".join(frame.columns) in str(refusal.value)


def test_columns_can_be_chosen_by_their_place():
    options = ReadOptions.parse(map="time=#1,current=#2,cells=#5-#6|#3")
    read = read_log(csv(table(pack()), include_header=False), options=options).log
    np.testing.assert_array_equal(read.voltage_v, pack().voltage_v[:, [2, 3, 0]])


def test_files_of_the_same_columns_are_still_joined_end_to_end():
    assert_same(read_logs([("a", plain_csv(pack()[:200])), ("b", plain_csv(pack()[150:]))]).log, pack())


def test_a_field_whose_json_is_broken_is_told():
    reading = read_log(in_a_field(pack()).replace(b"{", b"?", 1).replace(b": ", ":\xa0".encode(), 5))
    assert_same(reading.log[1:], pack()[1:])
    assert reading.notes == ['1 rows of "payload" are no JSON objects, and were left out.']


@pytest.mark.parametrize("step_s", [21_600, 86_600, 100_000])
def test_dates_that_are_hours_apart_stay_seconds(step_s):
    amps = np.round(np.random.default_rng(3).uniform(-4, -1, 60), 2)
    log = Telemetry.of(START_S + step_s * np.arange(60.0), amps, np.round(3.8 + 0.03 * amps[:, None] + [0, 0.002], 3))
    np.testing.assert_array_equal(read_log(csv(table(log))).log.time_s, log.time_s)


def test_microseconds_that_have_grown_to_the_size_of_a_date_are_still_told():
    log = pack(0.2, one_way=True)
    assert_same(read_log(csv(table(log, Time=np.round((1500 + log.time_s - START_S) * 1e6).astype(int)))).log, log)


@pytest.mark.parametrize("step_s", [300, 3600, 100_000])
@pytest.mark.parametrize("name", ["soc_percent", "Ladezustand"])
def test_the_state_of_charge_is_not_the_current_of_a_sparse_log(step_s, name):
    random = np.random.default_rng(4)
    soc, amps = np.round(random.uniform(10, 100, 90)), np.round(random.normal(0, 0.5, 90), 1)
    log = Telemetry.of(START_S + step_s * np.arange(90.0), amps, np.round(3.3 + soc[:, None] / 120 + [0, 0.002], 3))
    np.testing.assert_array_equal(np.abs(read_log(csv(table(log, **{name: soc}))).log.current_a), np.abs(amps))
