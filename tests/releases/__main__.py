import json
import os
from importlib.metadata import version
from pathlib import Path

import django

import tests.environment  # noqa: F401  (a home of its own)

os.environ["DJANGO_SETTINGS_MODULE"] = "fleet.settings"
django.setup()

from django.core.management import call_command  # noqa: E402

from fleet.running.embedded.postgres import database_running  # noqa: E402
from fleet.storage.backups import restore_backup, write_backup  # noqa: E402
from tests.releases import fill, offered, stored  # noqa: E402

backup, listing = (Path(__file__).with_name(f"{version('packwarden')}.{kind}") for kind in ("zip", "json"))
if listing.exists():
    raise SystemExit(f"{listing.name} is there already, and a release's data is never rewritten.")
with database_running():
    call_command("migrate", verbosity=0)
    if not backup.exists():
        fill()
        write_backup(backup)
    restore_backup(backup, replace=True)
    client = stored.admin_client()
    release = {"python": offered.python_names(), "lists": offered.lists(client), "stored": stored.as_read(client)}
listing.write_text(json.dumps(release, indent=1) + "\n")
