"""A log is read by what it holds. It is read rightly or refused, whatever its columns are called."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest

from diagnostics.readers import ReadError, ReadOptions, read_log
from simulator.fleets import vehicle

MISLEADING = [
    *("time", "current", "voltage", "soc", "speed", "odometer", "power", "pack_voltage", "motor_temp", "temp 1"),
    *("temp 2", "cell_max", "cell_min", "current_limit", "state", "counter", "aux_voltage", "gps_h_acc", "insulation"),
]


@cache
def van(seed):
    scenario = vehicle("van", seed, 2, cells=(4, 6, 12, 16)[seed % 4], chemistry="lfp" if seed % 5 == 4 else "nmc")
    log = scenario.log()[:1500]
    log = replace(log, time_s=np.round(log.time_s))
    return log[np.isfinite(log.current_a + log.voltage_v.sum(axis=1))], scenario.spec.capacity_ah


def decoys(log, random):
    rows, amps, volts = len(log), log.current_a, log.voltage_v
    noise = random.normal(size=(4, rows))
    return {
        "pack": np.round(volts.sum(axis=1), 2),
        "highest": volts.max(axis=1),
        "lowest": volts.min(axis=1),
        "mean": np.round(volts.mean(axis=1), 3),
        "power": np.round(amps * volts.sum(axis=1) / random.choice([1, 1000]), 3),
        "speed": np.round(np.maximum(-amps + 15 * noise[0], 0) * (amps < -1), 1),
        "counter": np.arange(rows),
        "repeats": random.integers(2, 5, rows),
        "accuracy": np.round(3.6 + 0.4 * np.sin(np.arange(rows) / 30) + 0.05 * noise[1], 2),
        "rail": np.round(3.3 + 0.002 * noise[2], 3),
        "auxiliary": np.round(13.8 + 0.05 * noise[3], 2),
        "limit": np.full(rows, 200),
        "range": np.where(np.abs(amps) > 20, 41, 38),
        "flag": (amps > 0).astype(int),
        "odometer": np.round(52_000 + np.cumsum(np.maximum(-amps, 0)) / 300, 1),
        "probe": log.temperature_c[:, 0],
        "charge": log.soc_percent,
    }


def disguised(seed):
    """The file, the capacity if its reader is told it, and the log that it holds."""
    random = np.random.default_rng([seed, 16])
    log, capacity_ah = van(seed % 10)
    per_volt, per_ampere, per_second = random.choice([1, 1000]), random.choice([1, 1000]), random.choice([1, 1000])
    offered = decoys(log, random)
    columns = [
        (log.time_s * per_second).astype(np.int64),
        np.round(log.current_a * per_ampere * random.choice([-1, 1]), 3),
        *np.round(log.voltage_v * per_volt, 3).T,
        *(offered[name] for name in random.choice(list(offered), random.integers(2, 10), replace=False)),
    ]
    if seed % 3 == 0:
        names = ["".join(letters) for letters in random.permutation(list(product("bdfgjkqxz", repeat=3)))]
    elif seed % 3 == 1:
        names = [f"channel {number}" for number in range(len(columns))]
    else:
        names = [*(f"cell {number + 1}" for number in range(log.cell_count)), *random.permutation(MISLEADING)]
    shuffled = [columns[place] for place in random.permutation(len(columns))]
    data = pl.DataFrame(dict(zip(names, shuffled, strict=False)), nan_to_null=True).write_csv().encode()
    return data, capacity_ah if random.random() < 0.5 else None, log


def misreading(read, log):
    if not np.array_equal(read.time_s, log.time_s):
        return "time"
    if sorted(map(tuple, read.voltage_v.T)) != sorted(map(tuple, log.voltage_v.T)):
        return "cells"
    if not np.allclose(read.current_a, log.current_a, atol=0.002):
        return "current"
    if any(not np.array_equal(probe, log.temperature_c[:, 0], equal_nan=True) for probe in read.temperature_c.T):
        return "temperature"
    if read.has("soc_percent") and not np.array_equal(read.soc_percent, log.soc_percent, equal_nan=True):
        return "state of charge"
    if read.has("pack_v") and not np.allclose(read.pack_v, log.voltage_v.sum(axis=1), atol=0.02):
        return "pack"
    return next((name for name in ("v_min", "v_max", "insulation_kohm", "odometer_km") if read.has(name)), None)


def outcome(seed):
    data, capacity_ah, log = disguised(seed)
    try:
        return misreading(read_log(data, options=ReadOptions(capacity_ah=capacity_ah)).log, log) or "read"
    except ReadError as error:
        assert "option map" in str(error)
        return "refused"


def test_disguised_logs_are_read_rightly_or_refused_and_most_are_read():
    outcomes = {seed: outcome(seed) for seed in range(90)}
    assert {seed: role for seed, role in outcomes.items() if role not in ("read", "refused")} == {}
    assert list(outcomes.values()).count("read") >= 0.9 * len(outcomes)


def odd_table(seed):
    """Columns of any kind under any name, with blanks, markers and huge values."""
    random = np.random.default_rng([seed, 17])
    rows = int(random.choice([1, 2, 3, 25, 130]))
    amps = np.repeat(random.normal(0, 30, rows), 3)[:rows]
    kinds = [
        lambda: 1_773_576_000 + np.arange(rows) * random.choice([0, 0.3, 1, 60, 86400]) // 1,
        lambda: np.arange(rows) * random.choice([0, 1, 200, 200_000]),
        lambda: random.choice([amps, np.abs(amps), amps % 655.36, (amps + 32.768) % 65.536 - 32.768]),
        *[lambda: np.round(3.7 + 0.002 * amps + random.normal(0, 0.001, rows), 3) * random.choice([1, 1, 1000])] * 4,
        lambda: np.full(rows, random.choice([0, 1, 3.7, 255, 65535, np.nan, 1e29])),
        lambda: random.choice([-1, 0, 1, 101, 102, 254, 255], rows),
    ]
    names = [*MISLEADING, "v1", "v2", "v3", "v3", "t1", "t2", "charging", "charge current", "discharge current", ""]
    picked = [0, *random.integers(0, len(kinds), random.integers(1, 9))]
    values = np.column_stack([kinds[kind]() for kind in picked]).astype(float)
    values[random.random(values.shape) < random.choice([0, 0, 0.05, 0.6])] = random.choice([np.nan, 0, 65535, 1e29])
    header = ["time", *random.choice(names, len(picked) - 1)] if seed % 4 else random.choice(names, len(picked))
    lines = [",".join(f"{value:.15g}" for value in row[:: -1 if seed % 11 == 0 else 1]) for row in values]
    return "\n".join([",".join(header)] * (seed % 9 > 0) + lines).encode() + b"\n"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_table_gives_telemetry_or_a_named_error():
    for seed in range(200):
        try:
            log = read_log(odd_table(seed), options=ReadOptions(capacity_ah=50.0 if seed % 2 else None)).log
        except ReadError as error:
            assert len(str(error)) > 15
        else:
            assert len(log) and np.all(np.diff(log.time_s) > 0)
