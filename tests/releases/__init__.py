"""Each release's small backup, and the list of what it offers. `python -m tests.releases` writes this one's."""

from datetime import UTC, datetime, timedelta
from unittest import mock

TOKEN = "pw_of-the-release-fixtures"


def fill():
    """At least one row in every table."""
    from django.contrib.auth.models import User
    from django.utils import timezone

    from diagnostics.arrays import DAY_S
    from diagnostics.networks.cards import shipped
    from diagnostics.readers.plain import plain_csv
    from fleet.faults import notifications, triage
    from fleet.intake import ingest
    from fleet.models import Fleet, Network, Profile, Token
    from fleet.workers import diagnosing
    from simulator.experiments import seo_cell
    from simulator.faults import Short
    from simulator.fleets import with_faults
    from tests.logs import collapsing, van
    from tests.releases import _later_tables

    fleet, admin = Fleet.objects.create(name="Depot \u00fc\t\\N"), User.objects.create_superuser("admin")
    operator = fleet.memberships.create(user=User.objects.create_user("operator"), role="operator").user
    Profile.objects.create(user=operator, timezone="Europe/Berlin")
    strict = fleet.pack_types.create(name="Strict", thresholds={"imbalance_percent": [3, 9]})
    network = Network.keep(fleet, shipped("voltage_cnn"))
    leaking = with_faults(van(50, days=9, cells=6), "", Short(2, 100, 2 * DAY_S))
    for serial, log, own in (
        ("van", leaking.log(), {"capacity_ah": 150, "pack_type": strict}),
        ("rig", collapsing(), {"capacity_ah": 150}),
        ("cell", seo_cell(50, 2, (Short(1, 20),)).log(), {"capacity_ah": 2, "network": network}),
    ):
        pack = fleet.packs.create(serial=serial, chemistry="nmc", **own)
        ingest.receive(pack, plain_csv(log), f"{serial}.csv")
        diagnosing.take_turn(pack.pk)
    Token.issue(pack=pack)
    with mock.patch("secrets.token_urlsafe", return_value=TOKEN.removeprefix("pw_")):
        Token.issue(user=operator)
    fault, until = fleet.packs.get(serial="van").faults.get(), timezone.now() + timedelta(7)
    for action in ("acknowledge", "assign", "shelve"):
        fault = triage.act(
            operator, fault.pk, fault.version, triage.Order(action, "Line one\nand two", until, "operator")
        )
    triage.record_repair(admin, fleet.packs.get(serial="rig"), datetime(2026, 1, 1, tzinfo=UTC), [5], "New wire")
    notifications.post([fleet.destinations.create(name="Nobody", url="")], "A title", "A body", "/")
    _later_tables.fill(fleet, strict, operator)
