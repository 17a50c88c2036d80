"""Readings that firmware garbles are repaired where that can be proven. Real heat never is."""

from functools import cache

import numpy as np
import pytest

from diagnostics.readers import ReadOptions, read_log
from diagnostics.readers.plain import plain_csv
from tests.logs import changed, resting, van


@cache
def driven(seed=31):
    log = van(seed, days=3).log()
    return changed(log, current_a=np.round(log.current_a, 2))


def late(amps):
    return np.append(np.zeros(4), amps[:-4])


def flipped_while_driving(amps):
    moved = np.nancumsum(np.abs(np.diff(amps, prepend=0)))
    return np.where(moved < 0.6 * moved[-1], amps, -amps)


GARBLED = {
    "written as 655.36 more": lambda amps: amps % 655.36,
    "overflows at 65.536": lambda amps: (amps + 65.536) % 131.072 - 65.536,
    "without its sign": np.abs,
    "4 rows later": late,
    "changes its meaning": flipped_while_driving,
}


def wrong_and_blank(read_a, true_a):
    """As shares of all the charge that passed."""
    total = np.nansum(np.abs(true_a))
    return np.nansum(np.abs(read_a - true_a)) / total, np.nansum(np.abs(true_a[np.isnan(read_a)])) / total


@pytest.mark.parametrize("seed", [31, 32, 33])
@pytest.mark.parametrize("told", GARBLED)
def test_a_garbled_current_is_restored_and_the_notes_say_so(told, seed):
    log = driven(seed)
    reading = read_log(plain_csv(changed(log, current_a=GARBLED[told](log.current_a))))
    wrong, blank = wrong_and_blank(reading.log.current_a, log.current_a)
    assert (wrong < 0.02, blank < 0.1) == (True, True)
    assert told in " ".join(reading.notes)


@pytest.mark.parametrize("seed", range(34, 42))
def test_a_healthy_current_is_left_as_it_is(seed):
    log = van(seed, days=2, chemistry="lfp" if seed % 4 == 0 else "nmc").log()
    for part in (log, log[log.current_a < 0], log[log.current_a >= 0]):
        if len(part):
            np.testing.assert_array_equal(read_log(plain_csv(part)).log.current_a, part.current_a)


def test_a_proven_wrap_holds_for_a_file_of_three_rows():
    log = driven()
    wrapped, first = changed(log, current_a=log.current_a % 655.36), int(np.argmax(log.current_a < -20))
    options = ReadOptions(settled=read_log(plain_csv(wrapped)).settled)
    read = read_log(plain_csv(wrapped[first : first + 3]), options=options).log
    np.testing.assert_allclose(read.current_a, log.current_a[first : first + 3], atol=1e-5)


@pytest.mark.parametrize("told", [None, "charge-positive"])
def test_a_sign_that_flips_between_files_follows_the_voltage_unless_a_user_set_it(told):
    log = driven()
    settled = read_log(plain_csv(log), options=ReadOptions(told)).settled
    after = read_log(plain_csv(changed(log, current_a=-log.current_a)), options=ReadOptions(settled=settled))
    np.testing.assert_array_equal(after.log.current_a, -log.current_a if told else log.current_a)
    assert ("as set for this pack" if told else "changed its meaning") in after.notes[0]
    assert not after.overturned


def winter():
    log = driven()
    true_c = np.round(2 + 7 * np.sin(log.time_s / 9000)[:, None] + [0, 3])
    return log, true_c


CODES = {"unsigned": lambda true_c: true_c % 256, "hundred": lambda true_c: np.where(true_c < 0, 100 - true_c, true_c)}


@pytest.mark.parametrize("way", CODES)
def test_frost_written_as_heat_is_read_as_frost(way):
    log, true_c = winter()
    reading = read_log(plain_csv(changed(log, temperature_c=CODES[way](true_c))))
    np.testing.assert_array_equal(reading.log.temperature_c, true_c)
    assert "below zero" in reading.notes[0]


@pytest.mark.parametrize("way", CODES)
@pytest.mark.parametrize("fire_c", [[30, 70, 103, 104, 105], [101, 112, 125, 139, 160], [120, 230, 240, 241, 242]])
def test_real_heat_stays_even_from_a_logger_that_codes_its_frost(way, fire_c):
    log, true_c = winter()
    coded = CODES[way](true_c)
    coded[-5:, 0] = fire_c
    assert read_log(plain_csv(changed(log, temperature_c=coded))).log.temperature_c[-5:, 0].tolist() == fire_c


def test_a_marker_in_winter_is_no_frost():
    log, true_c = winter()
    marked = np.maximum(true_c, 0)
    marked[::50, 0] = 255
    np.testing.assert_array_equal(read_log(plain_csv(changed(log, temperature_c=marked))).log.temperature_c, marked)


@pytest.mark.parametrize("rows", [32, 40, 60])
def test_no_lag_is_seen_in_the_noise_of_a_short_steady_charge(rows):
    for seed in range(25):
        log = resting(rows, interval_s=30, seed=seed)
        log.voltage_v[:] += 0.006 * np.arange(rows)[:, None]
        log = changed(log, current_a=np.random.default_rng([seed, 1]).normal(120, 0.15, rows).round(1))
        assert read_log(plain_csv(log)).log.current_a.tolist() == log.current_a.tolist()
