"""The fleet page with 10,000 packs against 1,000, and what a pack's page sends with a year of data."""

import re
import time
from functools import partial
from html import unescape

import httpx

from benchmarks.serving import add_pack, fresh_server, is_diagnosed, send, wait_until
from benchmarks.timing import Figures, best_s
from diagnostics.arrays import DAY_S
from simulator.fleets import vehicle, with_leak

# Copies of the one real pack. One in twenty has its fault too.
_COPY = """
from django.db import connection
from fleet.models import Fault, Pack
pack, fault = Pack.objects.get(serial="year"), Fault.objects.earliest("pk")
def copy(row, **changes):
    own = {field.attname: getattr(row, field.attname) for field in row._meta.fields}
    return type(row)(**own | changes | {"id": None})
numbers = range(Pack.objects.count(), %d)
packs = [copy(pack, serial=f"copy-{n}", status="ok" if n %% 20 else "warning") for n in numbers]
Pack.objects.bulk_create(packs)
Fault.objects.bulk_create(copy(fault, pack_id=each.pk) for each in packs if each.status != "ok")
connection.cursor().execute("ANALYZE")
"""


def run() -> Figures:
    scenario = with_leak(vehicle("van", 3, 365), 0.1, 320 * DAY_S)
    log = scenario.log(epoch_s=(time.time() // DAY_S - 365) * DAY_S)
    with fresh_server() as (server, api), httpx.Client(base_url=server.url, trust_env=False, timeout=60) as browser:
        add_pack(api, "year", scenario.spec)
        for upload_id in [send(api, "year", log[first : first + 50_000]) for first in range(0, len(log), 50_000)]:
            wait_until(partial(is_diagnosed, api, upload_id), 0.5)
        token = browser.get("/accounts/login/").cookies["csrftoken"]
        browser.post(
            "/accounts/login/", data={"username": "admin", "password": server.password, "csrfmiddlewaretoken": token}
        )
        times_s = []
        for packs in (1000, 10_000):
            server.command("shell", "-c", f"exec({_COPY % packs!r}, {{}})").check_returncode()
            times_s.append(best_s(lambda: browser.get("/").raise_for_status(), 15))
        yield (
            "the fleet with 10,000 packs against 1,000",
            f"{times_s[1] / times_s[0]:.2f} times ({1000 * times_s[1]:.0f} ms)",
        )
        page = browser.get("/packs/year/").raise_for_status()
        paths = re.findall(r'(?:data-source|rel="stylesheet" href)="([^"]+)"', page.text)
        parts = [page, *(browser.get(unescape(path)).raise_for_status() for path in paths)]
        sent, unpacked = sum(each.num_bytes_downloaded for each in parts), sum(len(each.content) for each in parts)
        yield (
            "a pack's page and charts, with a year of data",
            f"{sent / 1e6:.2f} MB sent ({unpacked / 1e6:.2f} MB unpacked)",
        )
