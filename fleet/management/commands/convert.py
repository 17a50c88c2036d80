from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path
from typing import Any

from diagnostics.features.segments import trusted
from diagnostics.health.capacity import estimate_capacity_ah
from diagnostics.readers.plain import plain_csv
from diagnostics.spec import CHEMISTRIES, PackSpec
from fleet.management.base import StandaloneCommand, add_reading_arguments, read_files


class Command(StandaloneCommand):
    compiles = True
    help = "Print a log as plain telemetry, as it was understood. How it was read goes to standard error."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
        parser.add_argument("--chemistry", choices=CHEMISTRIES, default="nmc")
        add_reading_arguments(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        reading = read_files(options["files"], options)
        spec = PackSpec(options["chemistry"]).for_telemetry(reading.log)
        log, left_out = trusted(reading.log, replace(spec, capacity_ah=estimate_capacity_ah(reading.log, spec)))
        self.stdout.write(plain_csv(log).decode(), ending="")
        undated = [] if reading.dated else ["The log has no dates: its times count from its own start."]
        for line in [
            *(f"{role}: {how}" for role, how in reading.understood.items()),
            *reading.notes,
            *left_out,
            *undated,
        ]:
            self.stderr.write(line, style_func=str)
