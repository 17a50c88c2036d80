"""A chart shows the user's wall clock, east and west of UTC, and on both sides of a change of clocks."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from diagnostics.telemetry import concatenate
from fleet.intake import ingest
from tests.browsers import drawn
from tests.logs import changed, collapsing, resting

# The day before the clocks change
ZONES = {"Europe/Berlin": "2026-03-28T16:14", "America/New_York": "2026-03-07T16:14"}
# Where Plotly has put the first and the last point, by its own axis
ENDS = """chart => [0, -1].map(end =>
    chart._fullLayout.xaxis.c2d(chart.calcdata[0].filter(each => Number.isFinite(each.x)).at(end).x))"""


@pytest.fixture(params=ZONES)
def zone(request, transactional_db, pack, work):
    """The pack rests at 16:14 by its wall clock. A day later, which is then 17:14, a cell collapses."""
    start_s = datetime.fromisoformat(ZONES[request.param]).replace(tzinfo=ZoneInfo(request.param)).timestamp()
    logs = zip((resting(), collapsing()), (start_s, start_s + DAY_S - 200), strict=True)
    log = concatenate([changed(log, time_s=log.time_s - log.time_s[0] + first_s) for log, first_s in logs])
    ingest.receive(pack, plain_csv(log))
    work()
    return request.param


def clock(chart):
    return [text[11:16] for text in chart.evaluate(ENDS)]


def test_charts_and_reports_agree_with_the_words_beside_them(browse, zone, pack):
    assert clock(drawn(browse("/packs/p1/explore/", zone), "explore")) == ["16:14", "17:15"]
    for path in ("", "report/"):
        page = browse(pack.faults.get().get_absolute_url() + path, zone)
        expect(page.locator("main")).to_contain_text("17:14")
        assert clock(drawn(page, "temperatures"))[1] == "17:15"


def test_zooming_on_the_collapse_shows_it_and_its_link_means_the_same_in_any_zone(browse, zone):
    page = browse("/packs/p1/explore/?cells=3", zone)
    box = drawn(page, "explore").locator(".nsewdrag").first.bounding_box()
    with page.expect_response(lambda response: "explore.json" in response.url):
        page.mouse.move(box["x"] + box["width"] * 0.97, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] + 5, box["y"] + 30, steps=5)
        page.mouse.up()
    assert zone.replace("/", "%2F") in page.url
    for each in (page, browse(page.url, "Asia/Tokyo")):
        each.reload()
        assert clock(drawn(each, "explore")) == ["17:10", "17:15"]
        with each.expect_download() as download:
            each.get_by_role("button", name="Download CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + len(collapsing())
