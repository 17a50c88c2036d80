"""What a page counts, ranks and draws agrees with the rest of that page and with the others. In a real browser."""

from datetime import timedelta

import numpy as np
import pytest
from django.utils import timezone
from playwright.sync_api import expect

from diagnostics.arrays import median
from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Pack, Source
from simulator.experiments import working_string
from tests.browsers import drawn
from tests.logs import ago, changed, collapsing, ending, leaking_van, resting

pytestmark = pytest.mark.django_db(transaction=True)


def fall_silent(packs):
    packs.update(reporting=True, last_sample_at=timezone.now() - timedelta(days=30))


def test_the_fleet_page_counts_the_vehicles_of_the_chosen_depot(browse, make_pack, work):
    for number in range(7):
        pack = make_pack(f"van-{number}", depot="North" if number else "South")
        for days in (20, 0):  # two fires are still one vehicle
            ingest.receive(pack, plain_csv(ago(collapsing(), days)))
    ingest.receive(make_pack("quiet", depot="North"), plain_csv(resting()))
    work()
    fall_silent(Pack.objects.filter(serial="quiet"))
    page = browse("/?depot=North")
    expect(page.locator("#pull h2")).to_contain_text("6 vehicles")
    expect(page.locator("#pull li")).to_have_count(6)
    for label, count in (("Critical", 6), ("Silent", 1), ("Not judged", 1)):
        expect(page.locator(".tiles a").filter(has_text=label)).to_contain_text(str(count))


def test_a_burnt_pack_has_no_health_and_its_reports_say_what_it_is_and_that_it_is_silent(browse, pack, work):
    log = leaking_van()[1]
    ingest.receive(pack, plain_csv(log))
    work()
    assert Pack.objects.get().health_percent
    fire = resting(cells=12, probes=log.temperature_c.shape[1])
    fire.voltage_v[200:, 2], fire.temperature_c[200:, 0] = 2.0, np.linspace(100, 130, 100)
    ingest.receive(pack, plain_csv(ending(changed(fire), log.time_s[-1] + 3600)))
    work()
    Pack.objects.update(vin="WV1ZZZ7HZLH000123", model="Long van", depot="North")
    fall_silent(Pack.objects)
    expect(browse("/packs/p1/health/").locator("#health")).to_contain_text("After a thermal event")
    assert Pack.objects.get().health_percent is None
    for path in ("/packs/p1/", pack.faults.get(kind="thermal_event").get_absolute_url()):
        report = browse(f"{path}report/").locator("main")
        for words in ("WV1ZZZ7HZLH000123", "Long van", "North", "No sample since"):
            expect(report).to_contain_text(words)


def test_a_pack_with_no_clear_trend_is_not_ranked_as_ageing_fastest(browse, pack, work):
    Pack.objects.update(capacity_ah=170, in_service_on="2024-01-01")
    ingest.receive(pack, plain_csv(leaking_van()[1]))
    work()
    ranking = browse("/health/").locator("#fastest")
    expect(ranking).to_contain_text("No pack's trend is clear yet")
    average = ranking.locator("tbody td").nth(2).inner_text().split()[0]
    expect(browse("/packs/p1/health/").locator("#health")).to_contain_text(f"{average} points a year on average")


def test_charts_say_what_they_show(browse, pack, make_pack, work):
    string = working_string(1)
    fields = {name: getattr(string.spec, name) for name in ("chemistry", "capacity_ah", "layout", "cell_type")}
    ingest.receive(make_pack("string", **fields), plain_csv(string.log()))
    ingest.receive(pack, plain_csv(log := leaking_van()[1]))
    ingest.receive(make_pack("topped-up"), plain_csv(log[median(log.voltage_v) > 3.85]))
    work()
    title = drawn(browse("/packs/p1/"), "ic-curves").locator(".xtitle").text_content()
    assert "in the wide charge of 2026-" in title
    title = drawn(browse("/packs/topped-up/"), "ic-curves").locator(".xtitle").text_content()
    assert "in the partial charge of 2026-" in title
    legend = drawn(browse("/packs/string/"), "string-resistance").locator(".legendtext").all_text_contents()
    assert legend[-2:] == ["Critical", "Warning"]

    chart = drawn(browse("/packs/p1/explore/?cells=1-9"), "explore")
    styles = chart.evaluate("chart => chart.data.slice(0, 9).map(each => each.line.color + each.line.dash)")
    assert len(set(styles)) == 9 and "Cell 9" in chart.locator(".legendtext").all_text_contents()


def test_on_a_phone_a_figure_keeps_its_heading(browse, faulty):
    figures = browse("/", width=390).locator("#packs tbody td")
    assert '"Last sample"' in " ".join(
        figures.evaluate_all("cells => cells.map(cell => getComputedStyle(cell, '::before').content)")
    )


def test_a_sources_page_says_that_the_broker_is_gone_while_a_device_is_being_adopted(browse, pack):
    source = pack.fleet.sources.create(name="Depot", broker="mqtt://127.0.0.1:1", format="plain", up_at=timezone.now())
    source.devices.create(name="van", heard_at=timezone.now(), state=b"{}", seen={"waiting_rows": 3})
    page = browse(source.get_absolute_url())
    expect(page.locator("#source-state")).to_contain_text("Connected")
    page.get_by_label("Capacity (Ah)").fill("150")
    Source.objects.update(up_at=timezone.now() - timedelta(hours=1), error="The broker refused the connection.")
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator("#source-state")).not_to_contain_text("Connected")
    expect(page.get_by_label("Capacity (Ah)")).to_have_value("150")
