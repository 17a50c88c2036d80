import gzip
import json
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError

from diagnostics.readers.plain import plain_csv
from fleet.management.base import BAD_INPUT, StandaloneCommand, with_progress
from simulator.checks import ParameterError, require_range
from simulator.fleets import fleet_member, logged_as
from simulator.scenario import EPOCH_S, Scenario
from simulator.thinning import LOGS


class Command(StandaloneCommand):
    compiles = True
    help = "Write a simulated fleet: NAME.csv.gz and NAME.truth.json for each pack. A seed always gives the same bytes."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--out", type=Path, required=True, metavar="DIR")
        parser.add_argument("--packs", type=int, default=12)
        parser.add_argument("--days", type=float, default=28)
        parser.add_argument("--cells", type=int, default=96, help="in series, in each pack")
        parser.add_argument("--seed", type=int, default=1)
        parser.add_argument("--log", choices=LOGS, default="full", help="what the packs' loggers keep")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            require_range("packs", options["packs"], 1)
            for number in with_progress("Simulating", range(options["packs"]), options["packs"]):
                member = fleet_member(number, options["days"], options["seed"], options["cells"])
                write(logged_as(member, options["log"]), options["out"])
        except ParameterError as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        except OSError as error:
            raise CommandError(f"Cannot write to {options['out']}: {error.strerror}.", returncode=BAD_INPUT) from None
        self.stdout.write(f"Wrote {options['packs']} packs to {options['out']}")


def write(scenario: Scenario, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    last_s = EPOCH_S
    with gzip.GzipFile(folder / f"{scenario.name}.csv.gz", "wb", compresslevel=3, mtime=0) as file:
        for index, piece in enumerate(filter(len, scenario.pieces())):
            file.write(
                plain_csv(piece, header=index == 0, with_soc=scenario.sensors.logs_soc and scenario.thinning.soc)
            )
            last_s = float(piece.time_s.max(initial=last_s))
    (folder / f"{scenario.name}.truth.json").write_text(json.dumps(scenario.truth(last_s), indent=1) + "\n")
