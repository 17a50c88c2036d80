import os
from importlib.metadata import version
from pathlib import Path

import django

import tests.environment  # noqa: F401  (a home of its own)

os.environ["DJANGO_SETTINGS_MODULE"] = "fleet.settings"
django.setup()

from django.core.management import call_command  # noqa: E402

from fleet.running.embedded.postgres import database_running  # noqa: E402
from fleet.storage.backups import write_backup  # noqa: E402
from tests.releases import fill  # noqa: E402

path = Path(__file__).with_name(f"{version('packwarden')}.zip")
if path.exists():
    raise SystemExit(f"{path.name} is there already, and a release's data is never rewritten.")
with database_running():
    call_command("migrate", verbosity=0)
    fill()
    write_backup(path)
