from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from fleet.management.base import BAD_INPUT
from fleet.running.embedded.postgres import database_running
from fleet.storage.backups import BackupError, restore_backup


class Command(BaseCommand):
    help = "Put a backup in the place of all the data, or change nothing. Backups of earlier releases are migrated."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")
        parser.add_argument("--replace", action="store_true", help="even if the database has real packs")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            with database_running():
                made_at = restore_backup(options["file"], replace=options["replace"])
        except BackupError as error:
            raise CommandError(f"{error} Nothing was changed.", returncode=BAD_INPUT) from None
        self.stdout.write(f"Restored the backup of {made_at}. Its users, passwords and tokens now apply.")
