import json
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError

from diagnostics.pipeline import diagnose
from diagnostics.spec import CHEMISTRIES, LAYOUTS, PackSpec, SpecError, apparent_chemistry
from fleet.management.base import BAD_INPUT, StandaloneCommand, add_reading_arguments, read_files

SPEC_OPTIONS = ("chemistry", "capacity_ah", "layout", "bleed_ohm", "cell_type", "measured_capacity_ah")
COLOURS = {"critical": "bold red", "warning": "dark_orange", "watch": "yellow", "ok": "green", "unknown": "dim"}


class Command(StandaloneCommand):
    help = "Diagnose one pack's logs, with no database and no server."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
        parser.add_argument("--json", action="store_true", help="print the diagnosis as JSON")
        spec = parser.add_argument_group("the pack")
        spec.add_argument("--capacity-ah", type=float, help="rated, of one series element (default: estimated)")
        spec.add_argument("--chemistry", choices=CHEMISTRIES, help="default: by the voltages")
        spec.add_argument("--layout", choices=LAYOUTS, help="default: by the voltages")
        spec.add_argument("--bleed-ohm", type=float, help="the balancing resistor")
        spec.add_argument("--cell-type", help="for the detectors that know one type of cell")
        spec.add_argument("--measured-capacity-ah", type=float, help="from a capacity test or the BMS")
        add_reading_arguments(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        reading = read_files(options["files"], options)
        notes = list(reading.notes)
        if options["chemistry"] is None:
            options["chemistry"] = chemistry = apparent_chemistry(reading.log.voltage_v)
            notes.append(f"No chemistry was given. By its voltages, the pack was taken to be {chemistry.upper()}.")
        if not reading.dated:
            notes.append("The log has no dates, so times count from its own start, shown as 1970. --start dates it.")
        try:
            report = diagnose(reading.log, PackSpec(**{name: options[name] for name in SPEC_OPTIONS})).as_json()
        except SpecError as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        report["notes"] = notes + report["notes"]
        if options["json"]:
            self.stdout.write(json.dumps(report, indent=2, allow_nan=False))
        else:
            self._print(report)

    def _print(self, report: dict[str, Any]) -> None:
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        console = Console(file=self.stdout._out, markup=False, highlight=False)
        console.print(Text(report["status"].upper(), COLOURS[report["status"]]), report["assurance"])
        if report["findings"]:
            findings = Table("Cell", "Kind", "Severity", "What the data shows, and what to do", box=box.SIMPLE_HEAD)
            for finding in report["findings"]:
                words = Text.assemble(finding["summary"], "\n", (finding["next_step"], "italic"))
                findings.add_row(
                    str(finding["cell"] or "pack"),
                    finding["kind"],
                    Text(finding["severity"], COLOURS[finding["severity"]]),
                    words,
                )
            console.print(findings)
        detectors = Table("Detector", "State", "Flagged", "Reason", box=box.SIMPLE_HEAD)
        for name, detector in report["detectors"].items():
            detectors.add_row(name, detector["state"], ", ".join(map(str, detector["flagged"])), detector["reason"])
        console.print(detectors)
        for note in report["notes"]:
            console.print(f"Note: {note}")
