from argparse import ArgumentParser
from typing import Any

from django.core.management.base import BaseCommand

from fleet.intake import demo


class Command(BaseCommand):
    help = "Add or remove the simulated demo fleet."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("action", choices=("add", "remove"))

    def handle(self, *args: Any, **options: Any) -> None:
        if options["action"] == "add":
            self.stdout.write(f"Added {demo.plan()} simulated packs. The workers now fill them.")
        else:
            self.stdout.write(f"Removed {demo.remove()} simulated packs.")
