"""A list has what was asked for and no more, and a pack can be changed."""

from datetime import timedelta

import pytest
from django.utils import timezone

from fleet.models import Pack, Token


@pytest.mark.parametrize("route", ["packs", "faults", "packs/p1/repairs", "packs/p1/telemetry", "health"])
def test_a_filter_that_is_not_known_is_refused(api, pack, route):
    answer = api.get(f"/api/v1/{route}?colour=red&fleet=Vans")
    assert answer.status_code == 422 and '"colour"' in answer.json()["detail"]


@pytest.mark.parametrize(
    ("query", "cells"),
    [
        ("cell=8", [8]),
        ("depot=North", [7, 8]),
        ("depot=South", []),
        ("tag=leased", [7, 8]),
        ("tag=owned", []),
        ("since=2026-03-03T00:00Z", [8]),
        ("silent=true", [7, 8]),
        ("silent=false", []),
    ],
)
def test_faults_are_filtered(api, see, query, cells):
    see(1, "warning", cell=7)
    see(6, "warning", cell=8, since_day=5)
    Pack.objects.update(depot="North", tags=["leased"], reporting=True, last_sample_at=timezone.now() - timedelta(30))
    assert sorted(each["cell"] for each in api.get(f"/api/v1/faults?{query}").json()["items"]) == cells


def test_patch_changes_only_what_is_sent_and_judges_the_pack_again(api, faulty):
    def patch(given, **headers):
        return api.patch("/api/v1/packs/p1", given, content_type="application/json", **headers)

    assert patch({"depot": "North", "name": "Van"}).json()["depot"] == "North"
    assert not Pack.objects.get().rejudge_tries
    pack = patch({"capacity_ah": 120, "name": None}).json()
    assert (pack["depot"], pack["name"], pack["capacity_ah"]) == ("North", "", 120) and Pack.objects.get().rejudge_tries
    assert [patch(given).status_code for given in ({"capacity_ah": -1}, {"serial": "p2"})] == [422, 422]
    assert patch({"depot": "x"}, HTTP_AUTHORIZATION=f"Bearer {Token.issue(pack=faulty)}").status_code == 403
