"""Workers that are behind put off the diagnosis of an upload that shows nothing new, and of no other."""

import time
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from django.utils import timezone

from benchmarks.vehicles import ROWS_A_DAY, ROWS_AN_UPLOAD, standard_vehicle
from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose
from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Delivery, Pack
from fleet.workers import _deferring, diagnosing
from simulator.faults import Short
from tests.logs import changed, just_now, resting

DAYS = 8
NOW = DAYS * ROWS_A_DAY + ROWS_AN_UPLOAD  # a quarter of an hour into a day's first drive


@cache
def log_of(*faults):
    scenario = replace(standard_vehicle(DAYS + 2, cells=16, seed=9), faults=faults)
    # By whole days, so that all after `NOW` is fresh, and none of it too far ahead
    return scenario.log(epoch_s=((time.time() + 10.8 * 3600) // DAY_S - DAYS) * DAY_S)


@pytest.fixture
def send(pack, work, make_pack):
    """Sends the next uploads, after a judged history, while enough other packs wait."""
    ingest.receive(pack, plain_csv(log_of()[:NOW]))
    work()
    for number in range(_deferring.BEHIND_PACKS):
        ingest.receive(make_pack(f"other-{number}"), plain_csv(just_now(resting(20))))
    sent = NOW

    def next_uploads(log, count=1):
        nonlocal sent
        for _ in range(count):
            upload, _ = ingest.receive(pack, plain_csv(log[sent : (sent := sent + ROWS_AN_UPLOAD)]))
            diagnosing.take_turn(pack.pk, fresh_only=True)
            upload.refresh_from_db(), pack.refresh_from_db()
            assert upload.state == "diagnosed"
        return log[:sent]

    return next_uploads


def test_a_quiet_upload_waits_and_then_gets_the_result_of_diagnose(pack, send, work, api):
    before, sent = pack.diagnosis(), send(log_of(), 3)
    assert pack.put_off_at and pack.diagnosis() == before
    assert (
        api.get("/api/v1/packs/p1/diagnosis").json()["put_off_at"] and api.get("/api/v1/packs/p1").json()["put_off_at"]
    )
    _deferring.catch_up_with_due()
    assert not Pack.objects.get(pk=pack.pk).rejudge_tries  # they are still behind
    work()
    _deferring.catch_up(Pack.objects.filter(pk=pack.pk))
    work()
    assert api.get("/api/v1/packs/p1/diagnosis").json() == diagnose(sent, pack.spec()).as_json()
    assert Pack.objects.get(pk=pack.pk).judged_until_s == sent.time_s[-1]


def test_workers_that_are_not_behind_put_nothing_off(pack, send, work):
    work()
    assert diagnose(send(log_of()), pack.spec()).as_json() == pack.diagnosis() and not pack.put_off_at


def test_no_pack_waits_for_more_than_a_day(pack, send, work):
    send(log_of(), 14)
    assert pack.put_off_at
    assert diagnose(send(log_of(), 2), pack.spec()).as_json()["findings"] == pack.diagnosis()["findings"]
    assert pack.judged_until_s > log_of().time_s[NOW] + 0.9 * DAY_S
    send(log_of())
    Pack.objects.filter(pk=pack.pk).update(put_off_at=timezone.now() - timedelta(hours=25))  # it has fallen silent
    _deferring.catch_up_with_due()
    assert Pack.objects.get(pk=pack.pk).rejudge_tries


def test_opening_its_page_brings_the_diagnosis_forward(pack, send, work, admin_client, settings):
    api, settings.METRICS_TOKEN = admin_client, "t"
    send(log_of())
    assert "sudden faults" in api.get(pack.get_absolute_url()).text
    assert "packwarden_packs_put_off 1.0" in api.get("/metrics", headers={"Authorization": "Bearer t"}).text
    work()
    assert "sudden faults" not in api.get(pack.get_absolute_url()).text


@pytest.mark.parametrize("ohm", [0.2, 2.0, 5.0])
def test_a_short_is_found_with_the_same_upload_as_by_diagnose(pack, send, ohm):
    log = log_of(Short(5, ohm, DAYS * DAY_S + 7.4 * 3600))
    for _ in range(14):
        status = diagnose(send(log), pack.spec()).status
        assert (pack.status == "critical") == (status == "critical")
        if status == "critical":
            break
    assert pack.faults.get(kind="short").cell == 5


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [("temperature_c", 1, np.linspace(30, 140, 90)), ("voltage_v", 4, np.nan), ("voltage_v", 4, 4.4)],
    ids=["heat", "an unseen cell", "a limit"],
)
def test_nothing_else_that_is_new_waits(pack, send, name, column, values):
    spoilt = changed(log_of())
    getattr(spoilt, name)[NOW:, column] = np.resize(values, len(spoilt) - NOW)
    send(spoilt, 1)
    if name == "voltage_v" and np.isnan(values):
        send(spoilt, 3)
    assert pack.judged_until_s is None or pack.judged_until_s > spoilt.time_s[NOW]


def test_a_fault_that_is_found_in_catching_up_is_announced(pack, send, work):
    pack.fleet.destinations.create(name="Desk", url="")
    send(log_of())
    strict = pack.fleet.pack_types.create(name="Strict", thresholds={"imbalance_percent": [0.01, 0.02]})
    Pack.objects.filter(pk=pack.pk).judge_again(pack_type=strict)
    work()
    assert Delivery.objects.filter(title__contains="p1").exists()
