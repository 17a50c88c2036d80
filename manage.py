#!/usr/bin/env python3
"""The `packwarden` command."""

import os
import sys
from importlib import import_module

# These need neither the database nor Django's start-up, which is most of a short run.
STANDALONE = (
    "convert", "diagnose", "simulate", "study", "live", "up", "train", "place_sensors", "upload", "serve", "prepare"
)  # fmt: skip


def main() -> None:
    from fleet._collector import collect_seldom
    from fleet.running.embedded.process import ServiceError
    from fleet.running.home import HomeError, configure_numerics

    if sys.argv[1:] in (["--version"], ["version"]):  # Django would give its own
        print(import_module("importlib.metadata").version("packwarden"))
        return
    collect_seldom()
    configure_numerics()
    if len(sys.argv) > 1 and sys.argv[1] in STANDALONE:
        import_module(f"fleet.management.commands.{sys.argv[1]}").Command().run_from_argv(sys.argv)
        return
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "fleet.settings")
    from django.core.exceptions import ImproperlyConfigured
    from django.core.management import execute_from_command_line
    from django.db import OperationalError

    try:
        import_module(os.environ["DJANGO_SETTINGS_MODULE"])  # or Django would hide a bad setting behind another error
        execute_from_command_line(sys.argv)
    except (ImproperlyConfigured, HomeError, ServiceError) as error:
        sys.exit(str(error))
    except OperationalError as error:
        cause = str(error).strip().partition("\n")[0]
        sys.exit(f"The database does not answer. Is `packwarden up` running with the same PACKWARDEN_HOME? ({cause})")


if __name__ == "__main__":
    main()
