from argparse import ArgumentParser
from typing import Any

from django.core.management import call_command
from django.core.management.base import BaseCommand

from fleet.access.accounts import create_first_admin
from fleet.intake.demo import plan


class Command(BaseCommand):
    help = "Bring the database up to this release, and make the first admin. `up` does this by itself."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--demo", action="store_true", help="seed the simulated fleet, if this is the first start")

    def handle(self, *args: Any, **options: Any) -> None:
        call_command("migrate", verbosity=0, skip_checks=True)
        if sign_in := create_first_admin():
            self.stdout.write(sign_in)
            if options["demo"]:
                plan()
                self.stdout.write("Seeding a simulated fleet. To remove it: packwarden demo remove")
