import json
from argparse import ArgumentParser
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError

from fleet.management.base import BAD_INPUT, StandaloneCommand
from simulator.checks import ParameterError
from simulator.observability import best_placement
from simulator.training.parameters import PAPERS, read_parameters


class Command(StandaloneCommand):
    help = "Say on which cells of a parallel string a number of temperature sensors tell the most."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--parameters", type=Path, metavar="FILE.toml", help="default: the paper's string")
        parser.add_argument("--cells", type=int, help="default: as in the parameters")
        parser.add_argument("--sensors", type=int, help="default: each number in turn")
        parser.add_argument("--json", action="store_true")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            string = read_parameters(options["parameters"]) if options["parameters"] else PAPERS["thermal_cnn"]
            string = string if options["cells"] is None else replace(string, cells=options["cells"])
            found = [
                (states, best_placement(string.cell.thermal, string.cells, count, string.coolant_warming, states))
                for states in (1, 2)
                for count in (range(1, string.cells + 1) if options["sensors"] is None else [options["sensors"]])
            ]
        except ParameterError as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        if options["json"]:
            rows = [{"states": states, **asdict(best), "observable": best.observable} for states, best in found]
            self.stdout.write(json.dumps(rows, indent=2))
            return
        self.stdout.write("States a cell  Sensors  Condition number  On cells, along the coolant")
        for states, best in found:
            figure = f"{best.condition:.3g}" if best.observable else "not observable"
            cells = ", ".join(map(str, best.cells)) + " (best found)" * (not best.exhaustive)
            self.stdout.write(f"{states:13}  {len(best.cells):7}  {figure:>16}  {cells}")
