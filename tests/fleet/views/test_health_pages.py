import csv
import io
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose
from diagnostics.readers.plain import plain_csv
from diagnostics.telemetry import concatenate
from fleet.intake import ingest, withdrawals
from fleet.models import Fleet, Pack, Survey
from fleet.storage import _surveys, retention
from fleet.workers import _health
from tests.logs import START_S, ago, changed, collapsing, leaking_van, resting, wall_s


def table(response):
    return list(csv.DictReader(io.StringIO(response.getvalue().decode("utf-8-sig"))))


def test_health_outlives_the_telemetry_and_follows_a_withdrawal(pack, work, settings, admin_user):
    log = leaking_van()[1]
    old, new = ago(log[: len(log) // 2], 400), ago(log[len(log) // 2 :], 2)
    uploads = [ingest.receive(pack, plain_csv(part))[0] for part in (new, old)]
    work()
    whole = pack.diagnosis()["health"]
    assert whole == diagnose(concatenate([old, new]), Pack.objects.get().spec()).health
    withdrawals.withdraw(admin_user, uploads[1], "x")
    work()
    assert pack.diagnosis()["health"] == diagnose(new, Pack.objects.get().spec()).health != whole
    withdrawals.put_back(admin_user, uploads[1], "x")
    work()
    settings.KEEP_TELEMETRY_DAYS = 130
    retention.prune()
    assert not pack.chunks.filter(start_s__lte=old.time_s[0]).exists()
    Pack.objects.all().judge_again(measured_with="all")
    work()
    assert pack.diagnosis()["health"] == whole


def test_an_upload_within_the_day_does_not_evaluate_health_again(pack, work):
    log = leaking_van()[1]
    ingest.receive(pack, plain_csv(log[:-5]))
    work()
    with mock.patch.object(_health.life, "evaluate") as evaluate:
        ingest.receive(pack, plain_csv(log[-5:]))
        work()
    assert (
        not evaluate.called
        and Pack.objects.get().health_percent == pack.diagnosis()["health"]["capacity"]["percent"]["value"]
    )


@pytest.fixture
def aged_fleet(db):
    """Two points lost a year, but for one pack, which also charges fast."""
    fleet, now = Fleet.objects.create(name="Vans"), timezone.now()
    for number in range(12):
        percent = 100 - 2 * number - 15 * (number == 5) + 0.3 * (number % 3)
        use = {"full_cycles": 10.0 * number, "fast_charging_percent": 90.0 if number == 5 else 10.0 + number}
        fleet.packs.create(
            serial=f"van-{number:02}",
            chemistry="nmc",
            capacity_ah=150,
            depot=("North", "=South")[number % 2],
            tags=["leased"] * (number < 3),
            vin=f"WV1ZZZ{number:011}",
            in_service_on=(now - timedelta(365.25 * number)).date(),
            last_sample_at=now - timedelta(days=9 * (number < 2)),
            status="warning" if number == 0 else "ok",
            health_percent=percent,
            health_figures={"range": [percent - 2, percent + 2], "use": use},
        )
    fleet.packs.create(serial="new", chemistry="nmc", capacity_ah=150)
    return fleet


def test_the_health_page_and_the_api_name_the_outlier_and_its_habit(aged_fleet, admin_client, api):
    page = admin_client.get("/health/").context
    assert [pack.serial for pack, _ in page["outliers"]] == ["van-05"] == page["scatter"]["data"][-1]["text"]
    assert (page["fastest"], page["most_worn"][0][0].serial, page["unmeasured"]) == ([], "van-05", 1)
    survey = api.get("/api/v1/health?fleet=Vans").json()
    assert survey["fastest"][0] == {"pack": "van-05", "points_per_year": 4.9, "range": [4.5, 5.3], "is_measured": False}
    assert survey["axes"]["age"]["outliers"][0]["expected_percent"] == pytest.approx(90, abs=1)
    habits = [api.get(f"/api/v1/packs/van-{number}/health").json()["stands_out"] for number in ("05", "11")]
    assert habits == ["fast_charging_percent", None]
    assert api.get("/api/v1/packs?sort=health&depot==South").json()["items"][0]["health_percent_range"] == [73.6, 77.6]


def test_a_large_fleets_page_reads_no_pack_and_asks_once_for_a_newer_survey(aged_fleet, admin_client):
    _surveys.renew(aged_fleet.pk)
    Survey.objects.update(made_at=(then := timezone.now() - timedelta(hours=1)), asked_at=then)
    with (
        mock.patch.object(_surveys, "_LIVE_UP_TO", 5),
        mock.patch.object(_surveys.queues, "hint") as hint,
        CaptureQueriesContext(connection) as queries,
    ):
        pages = [admin_client.get(f"/health/?fleet={aged_fleet.pk}").content for _ in range(2)]
    assert hint.call_count == 1 and b"Newer ones are being made" in pages[1]
    assert all('"id" IN (' in each["sql"] for each in queries if 'FROM "fleet_pack"' in each["sql"])


def test_the_list_filters_sorts_counts_and_exports(aged_fleet, admin_client):
    def serials(query):
        return [pack.serial for pack in admin_client.get(f"/?{query}").context["packs"]]

    assert serials("tag=leased&depot=North") == ["van-00", "van-02"] and serials("search=zzz00000000007") == ["van-07"]
    assert serials("sort=health")[::12] == ["van-05", "new"]
    page = admin_client.get("/")
    assert dict(page.context["tiles"])["silent"] == len(serials("status=silent")) == 2 and page.context["total"] == 13
    assert page.content.decode().partition("<tbody>")[2].count("badge silent") == 2
    rows = table(admin_client.get("/packs.csv?depot==South&sort=health"))
    assert len(rows) == 6
    assert [rows[0][name] for name in ("serial", "depot", "health_low_percent")] == ["van-05", "'=South", "73.6"]


@pytest.fixture
def spiked(pack, work):
    """Two drives a day apart, and one odd reading while it is parked between them."""
    parts = [resting(samples=3000, seed=seed) for seed in range(3)]
    log = concatenate([changed(part, time_s=part.time_s + day * DAY_S / 2) for day, part in enumerate(parts)])
    log.current_a[:3000] = log.current_a[6000:] = -20
    log.voltage_v[4500, 1] = 3.3
    ingest.receive(pack, plain_csv(log))
    work()
    return log


@pytest.mark.parametrize("fold", ["", "on"])
def test_a_spike_survives_thinning_and_folding(spiked, admin_client, fold):
    figure = admin_client.get(f"/packs/p1/explore.json?cells=2,4&probes=all&show=distance&fold={fold}").json()
    traces = {each["name"]: each for each in figure["data"]}
    assert list(traces) == ["Cell 2", "Cell 4", "Probe 1", "Probe 2", "Probe 3", "Current"]
    x, y = traces["Cell 2"]["x"], np.array(traces["Cell 2"]["y"], float)
    x = np.array(x, float) if fold else wall_s(x)
    assert len(y) < 2000 and np.nanmin(y) == pytest.approx(-500, abs=4)
    first_drive = np.argmax(np.isnan(y) | (np.array(traces["Current"]["y"], float) == 0)) - 1
    assert (x[first_drive] - x[0]) / np.ptp(x) == pytest.approx(0.46 if fold else 0.034, abs=0.01)


def test_the_download_has_every_sample_of_what_is_shown(spiked, admin_client):
    span = "start=2026-02-02T14:40:00&end=2026-02-02T15:30:00"
    rows = table(admin_client.get(f"/packs/p1/explore.csv?cells=2&{span}"))
    assert list(rows[0]) == ["time", "v2", "t_min", "t_max", "current_a", "soc_percent"]
    assert [float(row["v2"]) for row in rows] == spiked.voltage_v[3000:6000, 1].tolist()
    assert float(rows[0]["time"]) == START_S + DAY_S / 2
    for query, words in (
        ("cells=7", "from 1 to 6"),
        ("start=0001-01-01", "from 1971"),
        (f"{span}&end=2026-01-01", "later"),
    ):
        assert words in admin_client.get(f"/packs/p1/explore/?{query}").content.decode()
        assert admin_client.get(f"/packs/p1/explore.json?{query}").status_code == 400
    assert admin_client.get("/packs/p1/explore.json?start=2030-01-01&fold=on").json()["data"] == []


def test_a_thermal_events_page_shows_the_heat_and_the_minutes_before(faulty, admin_client):
    path = faulty.faults.get().get_absolute_url()
    page = admin_client.get(path).content.decode()
    assert "As above" not in page and "<dt>Detected</dt>" in page and "chart-temperatures" in page
    hottest = admin_client.get(f"{path}charts/temperatures.json").json()["data"][0]
    assert (hottest["name"], hottest["y"][0], max(hottest["y"])) == ("Probe 2", 25, 130)
    assert wall_s(hottest["x"])[0] == collapsing().time_s[0]


def test_a_cell_that_stopped_reading_is_in_no_legend(pack, work, admin_client):
    log = resting()
    log.voltage_v[:, 3] = 0
    ingest.receive(pack, plain_csv(log))
    work()
    traces = admin_client.get("/packs/p1/charts/voltages.json?cell=4").json()["data"]
    assert [each.get("showlegend") for each in traces if each["name"] == "Cell 4"] == [False]
