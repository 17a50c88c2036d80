"""Thin logs through the server: one result, whole exports, borrowed curves and complete pages."""

import numpy as np
import pytest

from diagnostics.arrays import DAY_S
from diagnostics.pipeline import diagnose
from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Pack
from simulator.fleets import logged_as, with_leak
from tests.logs import of_kind, van


def leaking(kind, days=16):
    return logged_as(with_leak(van(220, days=days), 0.5, 5 * DAY_S), kind)


def send(pack, *logs):
    for log in logs:
        upload, _ = ingest.receive(pack, plain_csv(log))
        assert upload.state == "stored", upload.detail


@pytest.mark.parametrize("kind", ["unnumbered", "extremes-and-lists", "hourly"])
def test_shuffled_pieces_give_one_result_and_a_whole_export(api, work, kind):
    given = {"serial": "thin", "chemistry": "nmc", "capacity_ah": 150, "cells": 12}
    assert api.post("/api/v1/packs", given, "application/json").json()["cells"] == 12
    pack, log, random = Pack.objects.get(), leaking(kind).log(), np.random.default_rng(1)
    for rows in random.permutation(np.array_split(np.arange(len(log) // 7 * 7), 7)):
        send(pack, log[rows])
        work()
    log = log[: len(log) // 7 * 7]
    pack.refresh_from_db()
    assert pack.status == "warning" and pack.diagnosis() == diagnose(log, pack.spec()).as_json()
    assert b"".join(api.get("/api/v1/packs/thin/telemetry").streaming_content) == plain_csv(log)


def test_a_pack_may_send_extremes_and_lists_in_uploads_of_their_own(pack, work):
    extremes, lists = leaking("unnumbered").log(), leaking("hourly").log()
    send(pack, extremes[:3000], lists, extremes[3000:])
    work()
    (short,) = of_kind(pack.diagnosis(), "short").values()
    assert short["cell"] == leaking("hourly").faults[0].cell
    assert pack.faults.count() == 1


def test_a_sparse_pack_borrows_its_types_curve_and_its_range_narrows(make_pack, work):
    sparse, rich = make_pack("sparse"), make_pack("rich")
    send(rich, van(221, days=10).log())
    send(sparse, leaking("hourly").log())

    def judged():
        Pack.objects.filter(pk=sparse.pk).judge_again()
        work()
        (short,) = of_kind(report := sparse.diagnosis(), "short").values()
        return report["curve"], *short["leak_percent_per_day_range"]

    alone = judged()
    Pack.objects.update(pack_type=sparse.fleet.pack_types.create(name="Van"))
    curve, low, high = judged()
    assert (alone[0], curve) == ("chemistry", "pack type")
    assert low < 0.5 < high and high - low < 0.7 * (alone[2] - alone[1])


@pytest.mark.parametrize("kind", ["extremes", "unnumbered", "daily", "no-current", "stored"])
def test_the_page_and_the_report_have_nothing_empty(admin_client, pack, work, kind):
    send(pack, leaking(kind).log())
    work()
    page = admin_client.get(pack.get_absolute_url())
    assert (
        b"What would help most" in page.content
        and b"What would help most" in admin_client.get("/packs/p1/report/").content
    )
    assert bool(page.context["cell_map"]) == (kind not in ("extremes", "unnumbered"))
    assert "resistance" in [chart.name for chart in page.context["charts"]] or kind == "daily"
    for chart in page.context["charts"]:
        for trace in admin_client.get(f"/packs/p1/charts/{chart.name}.json").json()["data"]:
            assert any(value is not None for value in trace["y"]), (chart.name, trace["name"])
