from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.models import User
from django.core.management.base import BaseCommand, CommandError

from fleet.models import Token


class Command(BaseCommand):
    help = "Print a new API token for an admin."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--user", help="whose token it is (default: the first admin)")

    def handle(self, *args: Any, **options: Any) -> None:
        wanted = {"username": options["user"]} if options["user"] else {"is_superuser": True}
        user = User.objects.filter(is_active=True, **wanted).order_by("pk").first()
        if user is None:
            raise CommandError(
                f"There is no active user {options['user']!r}."
                if options["user"]
                else "There is no admin yet. Run `packwarden up` first."
            )
        self.stdout.write(Token.issue(user=user, name="The command line"))
