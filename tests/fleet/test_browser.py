import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from diagnostics.plain import plain_csv
from tests.logs import leaking_van


@pytest.fixture
def page(server):
    """Fails the test on a console error, or on a request to another host."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    complaints = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found)
        page = browser.new_page(base_url=server.url)
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on(
            "request", lambda request: request.url.startswith((server.url, "data:")) or complaints.append(request.url)
        )
        yield page
        browser.close()
    assert complaints == []


def test_a_newcomer_signs_in_uploads_a_log_and_sees_the_fault(server, page):
    scenario, log = leaking_van()
    page.goto("/")
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password").fill(server.password)
    page.get_by_role("button", name="Sign in").click()
    page.get_by_role("link", name="Add a pack").click()
    page.get_by_label("Serial").fill("in-browser")
    page.get_by_label("Chemistry").select_option("nmc")
    page.get_by_label("Capacity (Ah)").fill("150")
    page.get_by_role("button", name="Add the pack").click()
    page.get_by_label("Log file").set_input_files({"name": "van.csv", "mimeType": "text/csv", "buffer": plain_csv(log)})
    expect(page.locator("#chart-preview .scatterlayer .trace").first).to_be_attached(timeout=60_000)
    page.get_by_text("Correct how it is read").click()
    page.get_by_label("Current sign").select_option("discharge-positive")
    expect(page.locator("#preview")).to_contain_text("but the voltage answers it as charge-positive", timeout=30_000)
    page.get_by_label("Current sign").select_option("")
    page.get_by_role("button", name="Upload").click()

    cell = scenario.faults[-1].cell
    expect(page.get_by_role("heading", name=f"Short, cell {cell}")).to_be_visible(timeout=120_000)
    expect(page.locator("#chart-drift .scatterlayer .trace")).to_have_count(12, timeout=30_000)
    expect(page.locator("#chart-drift .legendtext").first).to_have_text(f"Cell {cell}")

    voltages = page.locator("#chart-voltages .nsewdrag").first
    voltages.scroll_into_view_if_needed()
    box = voltages.bounding_box()
    with page.expect_response(lambda response: "voltages.json?from=" in response.url and "NaN" not in response.url):
        page.mouse.move(box["x"] + 200, box["y"] + 60)
        page.mouse.down()
        page.mouse.move(box["x"] + 400, box["y"] + 60, steps=5)
        page.mouse.up()
    page.get_by_role("link", name="Faults").click()
    expect(page.get_by_role("row").filter(has_text="in-browser").first).to_contain_text(f"Short, cell {cell}")
