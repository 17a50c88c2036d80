import pytest
from django.conf import settings
from django.db import connections

from tests.browsers import chromium


@pytest.fixture
def browse(live_server, admin_client):
    """Opens a page as the site's admin, in a real browser, on the test's own database."""
    name, errors = settings.SESSION_COOKIE_NAME, []
    with chromium() as browser:

        def open_page(path, zone="Asia/Tokyo", width=1280):
            viewport = {"width": width, "height": 900}
            page = browser.new_page(base_url=live_server.url, timezone_id=zone, viewport=viewport)
            page.on("pageerror", errors.append)
            cookies = {name: admin_client.cookies[name].value, "timezone": zone}
            page.context.add_cookies(
                [{"name": key, "value": each, "url": live_server.url} for key, each in cookies.items()]
            )
            page.goto(path)
            return page

        yield open_page
        connections.close_all()  # those that the test opened under Playwright's event loop
    assert errors == []
