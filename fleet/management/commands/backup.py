from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from fleet.management.base import BAD_INPUT
from fleet.running.embedded.postgres import database_running
from fleet.storage.backups import BackupError, write_backup


class Command(BaseCommand):
    help = "Write all the data to one file. Packwarden can keep running meanwhile."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            with database_running():
                rows = write_backup(options["file"])
        except OSError as error:
            raise CommandError(f"Cannot write {options['file']}: {error.strerror}.", returncode=BAD_INPUT) from None
        except BackupError as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        self.stdout.write(f"Wrote {rows:,} rows to {options['file']}. It holds secrets, so keep it private.")
