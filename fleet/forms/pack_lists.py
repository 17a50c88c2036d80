"""A list of packs to add, as people save it from a spreadsheet."""

import csv
import io
import re
import unicodedata
from typing import Any

from django.db import IntegrityError, transaction

from diagnostics.readers import ReadError
from diagnostics.readers.delimited import to_utf8
from diagnostics.readers.errors import quoted
from fleet.forms.packs import PackForm
from fleet.models import Fleet, Token

MAX_BYTES, MAX_PACKS, _ERRORS_SHOWN = 2_000_000, 5000, 10
COLUMNS = tuple(name for name in PackForm.Meta.fields if name != "network")
_NEEDED = ("serial", "chemistry", "capacity_ah")
_NUMBERS = ("capacity_ah", "bleed_ohm", "measured_capacity_ah")


class BadList(ValueError):
    """Nothing was added. `args` holds the reasons."""


def _column(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", heading).lower()).strip("_")


def _rows(data: bytes) -> list[tuple[int, dict[str, str]]]:
    """Each with its line."""
    if len(data) > MAX_BYTES:
        raise BadList(f"The list is larger than {MAX_BYTES // 10**6} MB.")
    try:
        text = to_utf8(data).decode(errors="replace")
        if text.encode() != data and re.search("[\u00a1-\u00ff]{4}|\u00c3[\u00a0-\u00bf]", text):
            raise BadList("The list's letters are in no encoding that can be told. Save it as UTF-8.")
        heading = next((line for line in text.splitlines() if "serial" in line.lower()), "")
        delimiter = max(",;\t|", key=heading.count)
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
        lines = [(reader.line_num, [field.strip() for field in row]) for row in reader if "".join(row).strip()]
    except (ReadError, csv.Error) as error:
        raise BadList(f"The list must be CSV text: {error}") from None
    first = next((place for place, (_, row) in enumerate(lines) if "serial" in map(_column, row)), None)
    names = [] if first is None else [_column(field) for field in lines[first][1]]
    if first is None or not set(_NEEDED) <= set(names):
        raise BadList(f"The list needs a header with the columns {', '.join(_NEEDED)}.")
    if odd := [name for name in names if name and (name not in COLUMNS or names.count(name) > 1)]:
        raise BadList(f"The column {quoted(odd[0])} is unknown, or there twice. The columns are {', '.join(COLUMNS)}.")
    rows = [(number, row) for number, row in lines[first + 1 :] if row != lines[first][1]]
    if not 0 < len(rows) <= MAX_PACKS:
        raise BadList(f"The list must have 1 to {MAX_PACKS:,} packs, not {len(rows):,}.")
    for number, row in rows:
        if any(field for place, field in enumerate(row) if place >= len(names) or not names[place]):
            raise BadList(
                f"Line {number} has a value under no heading. Is there a comma in a value that is not quoted?"
            )
    named = [(number, dict(zip(names, row, strict=False))) for number, row in rows]
    figures = [(number, row.get(name, "")) for number, row in named for name in _NUMBERS]
    with_commas = delimiter == ";" or any("," in figure for _, figure in figures)
    for number, figure in figures:
        if re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}", figure) and with_commas:
            raise BadList(
                f"Line {number}: in {quoted(figure)}, the mark may be decimal or for thousands. Write 1400 or 1.4."
            )
    return named


def _fields(row: dict[str, str], types: dict[str, int]) -> dict[str, Any]:
    fields: dict[str, Any] = row | {name: row.get(name, "").lower() for name in ("chemistry", "layout")}
    for name in set(_NUMBERS) & set(row):
        fields[name] = row[name].replace(",", ".")
    if row.get("pack_type"):
        if row["pack_type"] not in types:
            raise ValueError(f"This fleet has no pack type {quoted(row['pack_type'])}.")
        fields["pack_type"] = types[row["pack_type"]]
    return fields


def add_packs(fleet: Fleet, data: bytes) -> list[tuple[str, str]]:
    """All or none. Returns each pack's serial and upload token."""
    types, added, errors = dict(fleet.pack_types.values_list("name", "pk")), [], []
    try:
        with transaction.atomic():
            for number, row in _rows(data):
                try:
                    form = PackForm(fleet, _fields(row, types))
                    if not form.is_valid():
                        said = (f"{name}: {text}" for name, texts in form.errors.items() for text in texts)
                        raise ValueError(" ".join(said).replace("__all__: ", ""))
                    added.append((form.instance.serial, Token.issue(pack=form.save())))
                except ValueError as error:
                    errors.append(f"Line {number}: {error}")
                if len(errors) == _ERRORS_SHOWN:
                    break
            if errors:
                raise BadList(*errors)
    except IntegrityError:
        raise BadList("One of these serials was added by someone else just now.") from None
    return added
