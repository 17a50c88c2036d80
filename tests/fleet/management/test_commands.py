import json
import os
import tomllib
from pathlib import Path

import pytest

from diagnostics.readers.plain import plain_csv
from tests.logs import MANAGE, collapsing, packwarden, resting
from tests.receivers import serving


def test_diagnose_needs_no_database_and_exits_0_whatever_the_verdict(tmp_path):
    (tmp_path / "log.csv").write_bytes(plain_csv(collapsing()))
    table, as_json = (
        packwarden(
            "diagnose",
            tmp_path / "log.csv",
            "--capacity-ah",
            50,
            *flags,
            env=os.environ | {"PACKWARDEN_HOME": str(tmp_path)},
        )
        for flags in ([], ["--json"])
    )
    assert (table.returncode, as_json.returncode, json.loads(as_json.stdout)["findings"][0]["cell"]) == (0, 0, 3)
    assert "CRITICAL" in table.stdout and "Cell 3 collapsed" in table.stdout


def test_the_version_is_packwardens_own():
    project = tomllib.loads(Path(MANAGE[1]).with_name("pyproject.toml").read_text())["project"]
    assert packwarden("--version").stdout.strip() == project["version"]


def test_convert_sorts_and_blanks_what_is_not_trusted(tmp_path):
    log = resting(samples=10, cells=3, probes=0)
    log.voltage_v[4, 1] = 65.535
    (tmp_path / "log.csv").write_bytes(plain_csv(log[::-1]))
    done = packwarden("convert", tmp_path / "log.csv")
    log.voltage_v[4, 1] = float("nan")
    assert done.stdout.encode() == plain_csv(log)
    assert "1 voltage readings are not trusted" in done.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["convert", "missing.csv"], "Cannot open"),
        (["diagnose", "log.csv", "--capacity-ah", "-1"], "capacity_ah"),
        (["diagnose", "log.csv", "--map", "cells=U*"], "no column has that name"),
    ],
)
def test_bad_input_is_exit_2_and_one_message(tmp_path, words, cause):
    (tmp_path / "log.csv").write_bytes(plain_csv(resting()))
    done = packwarden(*words, cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines()), cause in done.stderr) == (2, "", 1, True)


@pytest.mark.parametrize(("name", "url"), [("DATABASE_URL", "postgresql:///name"), ("BROKER_URL", "redis://")])
def test_a_url_with_no_host_never_falls_back_to_a_default(tmp_path, name, url):
    done = packwarden("create_token", env=os.environ | {"PACKWARDEN_HOME": str(tmp_path), name: url})
    assert done.returncode and f"{name} names no host" in done.stderr


def test_upload_sends_the_whole_file_again_when_the_server_asks_it_to_wait(tmp_path):
    (tmp_path / "log.csv").write_bytes(body := b"time,v1\n1,3.7\n" * 50_000)
    bodies, statuses = [], iter([503, 429, 202])

    def answer(path, received):
        bodies.append(received)
        return next(statuses), {"rows": 1, "state": "stored", "notes": []}

    with serving(answer) as port:
        environment = os.environ | {"PACKWARDEN_TOKEN": "pw_x", "NO_PROXY": "127.0.0.1"}
        done = packwarden(
            "upload", tmp_path / "log.csv", "--url", f"http://127.0.0.1:{port}", "--pack", "p", env=environment
        )
    assert (done.returncode, bodies) == (0, [body] * 3)
