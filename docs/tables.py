"""Draws the measured figures in figures/ into results.md: `python -m docs.tables`.

`packwarden study --save` and `python -m benchmarks --save` write those files. A line `<!-- NAME: PART -->` marks the
place of one part of figures/NAME.json: its `command`, its `lines`, or the table whose title begins so. Titles with
` + ` between them join their tables into one. A NAME with `*` joins the first table of each such file.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path

RESULTS, FIGURES = Path(__file__).with_name("results.md"), Path(__file__).with_name("figures")
_PLACE = re.compile(r"^(<!-- ([\w*-]+): (.+) -->\n)(?:.+\n)*", re.MULTILINE)


def _markdown(columns: list[str], rows: list[list[str]]) -> str:
    heading, *lines = (f"| {' | '.join(row)} |\n" for row in (columns, *rows))
    return "".join([heading, "|---" * len(columns) + "|\n", *lines])


def _labelled(tables: Iterable[tuple[str, dict]]) -> list[list[str]]:
    """The rows of several tables, with each table's label before its first."""
    return [
        [f"`{label}`" if place == 0 else "", *row] for label, table in tables for place, row in enumerate(table["rows"])
    ]


def _joined(pattern: str) -> str:
    """Each table is labelled with the arguments that set its study apart."""
    studies = [json.loads(path.read_text()) for path in sorted(FIGURES.glob(f"{pattern}.json"))]
    rows = _labelled((own["command"].split(maxsplit=3)[3], own["tables"][0]) for own in studies)
    return _markdown(["Arguments", *studies[0]["tables"][0]["columns"]], rows)


def _part(name: str, part: str) -> str:
    if "*" in name:
        return _joined(name)
    saved = json.loads((FIGURES / f"{name}.json").read_text())
    if part == "command":
        return f"```sh\n{saved['command']}\n```\n"
    if part == "lines":
        return "".join(f"- {line}\n" for line in saved["lines"])
    titles = part.split(" + ")
    tables = [next(each for each in saved["tables"] if each["title"].startswith(title)) for title in titles]
    if len(tables) == 1:
        return _markdown(tables[0]["columns"], tables[0]["rows"])
    return _markdown(["Name", *tables[0]["columns"]], _labelled(zip(titles, tables, strict=True)))


def with_tables(text: str) -> str:
    return _PLACE.sub(lambda place: place[1] + _part(place[2], place[3]), text)


if __name__ == "__main__":
    RESULTS.write_text(with_tables(RESULTS.read_text()))
