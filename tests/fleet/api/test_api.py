import gzip
import time
from unittest import mock

import numpy as np
import pytest
from django.db import OperationalError

from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Chunk, Token, Upload
from fleet.storage import chunks
from tests.logs import START_S, changed, collapsing, resting

NEW = {"serial": "van-1", "chemistry": "nmc", "capacity_ah": 150}


def send(api, body, serial="p1", query=""):
    return api.post(f"/api/v1/packs/{serial}/telemetry{query}", body, content_type="text/csv")


def create(api, **fields):
    return api.post("/api/v1/packs", NEW | fields, content_type="application/json")


def test_a_new_packs_token_is_shown_once_and_stored_hashed(api):
    response = create(api, fleet="North", bleed_ohm=33)
    token = response.json()["upload_token"]
    assert (response.status_code, response.json()["fleet"], response.json()["bleed_ohm"]) == (201, "North", 33)
    assert token not in str(list(Token.objects.values())) + api.get("/api/v1/packs").content.decode()
    assert create(api).status_code == 409


@pytest.mark.parametrize(
    "field",
    [
        {"serial": "a/b"},
        {"chemistry": "lead"},
        {"capacity_ah": 0},
        {"timezone": "Mars/Base"},
        {"capcity": 1},
        {"name": "a\x00"},
    ],
)
def test_a_bad_specification_is_a_problem(api, field):
    response = create(api, **field)
    assert (response.status_code, response["Content-Type"]) == (422, "application/problem+json")
    assert any(word in response.json()["detail"] for word in (*field, "time zone", "NUL"))


def test_a_packs_token_reaches_its_own_uploads_and_nothing_else(api, client, make_pack):
    own, other = make_pack("own"), make_pack("other")
    others_upload, _ = ingest.receive(other, plain_csv(resting()))
    client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {Token.issue(pack=own)}"
    upload_id = send(client, plain_csv(resting()), "own").json()["id"]
    assert client.get(f"/api/v1/uploads/{upload_id}").json()["state"] == "stored"
    refused = [send(client, b"x", "other"), send(client, b"x", "none"), create(client)]
    refused += [
        client.get(f"/api/v1/{path}")
        for path in (
            "packs",
            "faults",
            "packs/own",
            "packs/own/telemetry",
            "packs/own/diagnosis",
            f"uploads/{others_upload.id}",
        )
    ]
    assert {response.status_code for response in refused} == {403}


@pytest.mark.parametrize("header", ["", "Bearer nonsense", "Basic eDp5"])
def test_no_valid_token_is_401(client, pack, header):
    response = client.get("/api/v1/packs", HTTP_AUTHORIZATION=header)
    assert (response.status_code, response["Content-Type"]) == (401, "application/problem+json")


def test_a_deactivated_users_token_stops_working(api, admin_user):
    type(admin_user).objects.update(is_active=False)
    assert api.get("/api/v1/packs").status_code == 401


def test_an_upload_is_stored_diagnosed_and_listed(api, pack, make_pack, work):
    make_pack("a-quiet-one")
    response = send(api, gzip.compress(plain_csv(collapsing())))
    assert (response.status_code, response.json()["rows"]) == (202, 300)
    work()
    assert api.get(f"/api/v1/uploads/{response.json()['id']}").json()["state"] == "diagnosed"
    assert api.get("/api/v1/packs/p1/diagnosis").json()["status"] == "critical"
    assert [(item["serial"], item["status"]) for item in api.get("/api/v1/packs").json()["items"]] == [
        ("p1", "critical"),
        ("a-quiet-one", "unknown"),
    ]
    assert [
        api.get(f"/api/v1/{query}").json()["count"]
        for query in ("packs?status=critical&limit=1", "faults?pack=p1&open=true", "faults?severity=watch")
    ] == [1, 1, 0]


def test_a_repeat_is_200_and_changes_nothing(api, pack):
    first, second = send(api, plain_csv(resting())), send(api, plain_csv(resting()))
    assert (first.status_code, second.status_code, second.json()["id"], Upload.objects.count()) == (
        202,
        200,
        first.json()["id"],
        1,
    )


def test_the_reading_stored_first_stays_and_the_later_upload_says_so(api, pack):
    log = resting()
    send(api, plain_csv(log[:200]))
    later = send(api, plain_csv(changed(log, voltage_v=log.voltage_v + 0.01)[150:])).json()
    assert "At 50 instants" in later["notes"][-1]
    exported = api.get(f"/api/v1/packs/p1/telemetry?from={START_S:.0f}&to={START_S + 199:.0f}")
    assert exported.getvalue() == plain_csv(log[:200])


def test_an_unreadable_upload_is_422_and_can_be_read_again(api, pack):
    body = b"time,current_a,v1\n0,1,3.7\n10,1,3.7\n"
    response = send(api, body)
    upload = Upload.objects.get()
    assert (response.status_code, "option start" in response.json()["detail"], upload.state) == (422, True, "rejected")
    assert chunks.file_bytes(upload.body) == body
    ingest.read_again(upload, {"start": "2026-03-02T08:00:00Z"})
    assert (Upload.objects.get().state, pack.chunks.get().rows) == ("stored", 2)


def test_another_packs_log_is_refused(api, pack):
    send(api, plain_csv(resting(cells=6)))
    assert "has 5 cell voltages, but the pack has 6" in send(api, plain_csv(resting(cells=5))).json()["detail"]


def test_a_stamp_in_the_future_does_not_become_the_packs_present(api, pack):
    log = resting()
    assert send(api, plain_csv(changed(log, time_s=log.time_s - START_S + time.time() + 1e7))).status_code == 422
    assert not Chunk.objects.exists()


def test_nothing_is_acknowledged_or_kept_when_the_database_fails(api, pack):
    with mock.patch.object(Upload, "save", side_effect=OperationalError):
        response = send(api, plain_csv(resting()))
    assert (response.status_code, response["Retry-After"], Chunk.objects.count()) == (503, "10", 0)


def test_too_much_is_413(api, pack):
    assert send(api, gzip.compress(b"0" * 2**20) * 300).status_code == 413
    assert (
        api.post("/api/v1/packs/p1/telemetry", b"x", content_type="text/csv", CONTENT_LENGTH=101 * 2**20).status_code
        == 413
    )


def test_an_export_has_every_column_that_the_pack_ever_sent(api, pack):
    log = resting(samples=4, cells=1, probes=0)
    send(api, plain_csv(log[:2]))
    send(api, plain_csv(changed(log, temperature_c=np.full((4, 1), 20.0), soc_percent=np.full(4, 50.0))[2:]))
    lines = api.get("/api/v1/packs/p1/telemetry").getvalue().decode().splitlines()
    assert (lines[0], lines[1][-2:], lines[4][-6:]) == ("time,current_a,v1,t1,soc_percent", ",,", ",20,50")


def test_the_docs_need_no_other_host(client, db):
    assert "/api/v1/packs/{serial}/telemetry" in client.get("/api/v1/openapi.json").json()["paths"]
    assert "://" not in client.get("/api/v1/docs").content.decode()
