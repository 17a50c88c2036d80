import gzip
import re

import numpy as np
import pytest

from diagnostics.readers import ReadError, ReadOptions, read_log
from tests.can_traces import DBC, readings, trace
from tests.logs import packwarden

KINDS = ("log", "asc", "blf", "trc", "mf4")


@pytest.mark.parametrize("suffix", KINDS)
def test_a_trace_gives_a_row_for_each_sweep_over_its_multiplexed_cells(suffix):
    log, (amps, volts) = read_log(gzip.compress(trace(suffix)), options=ReadOptions(dbc=DBC)).log, readings()
    np.testing.assert_allclose(log.voltage_v, volts)
    np.testing.assert_allclose(log.current_a, amps)
    np.testing.assert_allclose(np.diff(log.time_s), 1, atol=0.002)
    assert set(log.temperature_c.ravel()) == {21}


@pytest.mark.parametrize("suffix", KINDS)
def test_a_trace_without_a_dbc_is_refused_in_those_words(suffix):
    with pytest.raises(ReadError, match=r"CAN trace.*need a DBC"):
        read_log(trace(suffix))


@pytest.mark.parametrize(
    ("dbc", "cause"),
    [
        ("time,v1", "DBC cannot be read"),
        (DBC.replace("BO_ 256", "BO_ 257").replace("2364540158", "300"), "No frame of this CAN trace is in the DBC"),
    ],
    ids=["no DBC", "another bus"],
)
def test_a_wrong_dbc_is_named_as_the_cause(dbc, cause):
    with pytest.raises(ReadError, match=cause):
        read_log(trace("log"), options=ReadOptions(dbc=dbc))


def test_the_command_line_takes_a_dbc(tmp_path):
    (tmp_path / "van.log").write_bytes(trace("log"))
    (tmp_path / "van.dbc").write_text(DBC)
    done = packwarden("convert", tmp_path / "van.log", "--dbc", tmp_path / "van.dbc")
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 61)


@pytest.mark.parametrize(
    ("limits", "names", "code", "read_c"),
    [
        ("[-40|85]", "", 255, np.nan),
        ("[0|0]", 'VAL_ 256 PackTemperature 253 "Not available" ;', 253, np.nan),
        ("[0|0]", 'VAL_ 256 PackTemperature 250 "SNA" 200 "Hot" ;', 200, 60),
        ("[-40|60]", "", 250, 85),
    ],
    ids=["past its range", "named so", "named otherwise", "real heat past its range"],
)
def test_only_a_dbcs_codes_for_no_reading_are_left_out(limits, names, code, read_c):
    dbc = DBC.replace("(1,-40) [-40|215]", f"(0.5,-40) {limits}") + names
    frames = trace("log").splitlines()
    frames[90:] = [re.sub(rb"( 100#....)..", rb"\g<1>%02X" % code, frame) for frame in frames[90:]]
    log = read_log(b"\n".join([*frames, b""]), options=ReadOptions(dbc=dbc)).log
    np.testing.assert_array_equal(log.temperature_c[[0, -1], 0], [-9.5, read_c])
