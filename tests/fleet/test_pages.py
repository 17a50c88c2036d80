from unittest import mock

import numpy as np
import pytest
from django.apps import apps
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command

from diagnostics.plain import plain_csv
from fleet import demo, ingest, tasks
from fleet.charts import CHARTS
from fleet.charts.telemetry import thinned
from fleet.models import Fleet, Pack, Token
from simulator.experiments import ghosh_pack, zhang_staged
from tests.logs import collapsing, leaking_van


@pytest.fixture
def faulty(pack, work):
    ingest.receive(pack, plain_csv(collapsing()), "<i>log</i>.csv")
    work()
    return pack


@pytest.mark.parametrize(
    "path",
    ["/", "/faults/", "/add-pack/", "/packs/p1/", "/packs/p1/upload/", "/packs/p1/charts/voltages.json", "/admin/"],
)
def test_pages_need_a_sign_in(client, pack, path):
    assert "/login/" in client.get(path)["Location"]


def test_a_user_with_no_permissions_can_look_but_not_add(client, django_user_model, pack):
    client.force_login(django_user_model.objects.create_user("viewer"))
    assert [client.get(path).status_code for path in ("/packs/p1/", "/add-pack/", "/packs/p1/upload/")] == [
        200,
        403,
        403,
    ]


def test_the_fleet_lists_the_worst_pack_first(admin_client, faulty, make_pack):
    make_pack("a0", status="ok")
    assert [pack.serial for pack in admin_client.get("/").context["page"]] == ["p1", "a0"]


def test_the_fleet_pages_queries_do_not_grow_with_it(admin_client, faulty, make_pack, django_assert_max_num_queries):
    for number in range(20):
        make_pack(f"more-{number}")
    with django_assert_max_num_queries(8):
        admin_client.get("/")


def test_users_text_stays_text(admin_client, faulty):
    Pack.objects.update(name="<i>van</i>")
    Fleet.objects.update(name="<i>fleet</i>")
    for path in ("/", "/faults/", "/packs/p1/"):
        page = admin_client.get(path).content.decode()
        assert "&lt;i&gt;" in page and "<i>" not in page


def test_every_chart_is_drawn_where_its_detector_has_evidence(admin_client, make_pack, work):
    drawn = set()
    for number, scenario in enumerate(
        [leaking_van()[0], zhang_staged(8300, ohms=(50,)), ghosh_pack(8300, charging=False)]
    ):
        pack = make_pack(f"p{number}", chemistry=scenario.spec.chemistry, capacity_ah=scenario.spec.capacity_ah)
        ingest.receive(pack, plain_csv(scenario.log()))
        work()
        for chart in admin_client.get(pack.get_absolute_url()).context["charts"]:
            figure = admin_client.get(f"/packs/{pack.serial}/charts/{chart.name}.json").json()
            assert any(value is not None for trace in figure["data"] for value in trace["y"])
            assert all(len(trace["x"]) == len(trace["y"]) for trace in figure["data"])
            drawn.add(chart.name)
    assert drawn == set(CHARTS)


def test_thinning_keeps_a_one_sample_spike():
    values = np.zeros((100_000, 1))
    values[[12_345, 77_777], 0] = 9, -4
    _, kept = thinned([(np.arange(100_000.0), values)], 500)
    assert (len(kept), kept.max(), kept.min()) == (400, 9, -4)


def test_the_upload_form_shows_why_a_file_was_refused(admin_client, pack):
    response = admin_client.post("/packs/p1/upload/", {"file": SimpleUploadedFile("x.csv", b"speed,v1\n3,3.7\n")})
    assert "No column holds the time" in response.content.decode()


def test_every_model_has_working_admin_pages(admin_client, faulty):
    Token.issue(pack=faulty)
    for model in apps.get_app_config("fleet").get_models():
        for path in ("", f"{model.objects.first().pk}/change/"):
            assert admin_client.get(f"/admin/fleet/{model._meta.model_name}/{path}").status_code == 200


def test_closing_a_fault_in_the_admin_is_recorded(admin_client, faulty):
    fault = faulty.faults.get()
    form = {"state": "resolved", "reason": "Pack replaced", "events-TOTAL_FORMS": 0, "events-INITIAL_FORMS": 0}
    admin_client.post(f"/admin/fleet/fault/{fault.pk}/change/", form)
    assert fault.events.values_list("user__username", "action", "text").last() == ("admin", "resolved", "Pack replaced")
    assert Pack.objects.get().status == "unknown"


def test_the_demo_is_seeded_with_progress_and_removed_without_real_packs(admin_client, pack):
    with mock.patch("simulator.demo.SERIALS", ("lab-cell", "lab-modules")):
        assert demo.plan() == 2
        assert "0 of 2 packs" in admin_client.get("/").content.decode()
        for pack_id in 2 * list(demo.unseeded().values_list("pk", flat=True)):
            tasks.seed_demo_pack(pack_id)
    assert "simulated, not real" in admin_client.get("/").content.decode()
    assert (
        list(Pack.objects.filter(simulated=True).values_list("status", "uploads__state"))
        == [("warning", "diagnosed")] * 2
    )
    Pack.objects.filter(pk=pack.pk).update(fleet=Fleet.objects.get(name=demo.FLEET_NAME))
    call_command("demo", "remove")
    assert list(Pack.objects.all()) == [pack]


def test_the_migrations_match_the_models(db):
    call_command("makemigrations", "--check", "--dry-run")
