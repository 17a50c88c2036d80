"""A file's bytes as a table, whatever its name says."""

import io
import json
import re
from typing import Any

import polars as pl

from diagnostics.readers.containers import is_workbook
from diagnostics.readers.delimited import header_place, read_delimited, to_utf8
from diagnostics.readers.errors import ReadError, TooLarge, quoted
from diagnostics.readers.table import Table, check_size

MAX_JSON_DEPTH = 8
MAX_JSON_PARTS = 6_000_000  # objects and lists: an empty one costs 3 bytes in a file and 70 in memory


def read_table(data: bytes) -> Table:
    if data[:4] == b"PAR1":
        return _read_parquet(data)
    if is_workbook(data):
        return _read_workbook(data)
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise ReadError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    text = to_utf8(data)
    return _read_json(text) if re.match(rb"\s*(\{|\[\s*[\[{\]])", text[:4096]) else read_delimited(text)


def _read_parquet(data: bytes) -> Table:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        rows, schema = scan.select(pl.len()).collect().item(), scan.collect_schema()
        check_size(rows, len(schema))
        lists = [name for name, dtype in schema.items() if isinstance(dtype, pl.List | pl.Array)]
        if lists and rows:
            first = scan.select(lists).head(1).collect().row(0)
            check_size(rows, len(schema) + sum(len(values or ()) for values in first))
        return Table.of(scan.collect())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ReadError(f"The Parquet file is damaged: {quoted(error, 100)}.") from None


def _read_workbook(data: bytes) -> Table:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheets = [book.load_sheet(name, header_row=None, dtypes="string") for name in book.sheet_names]
        if not sheets:
            raise ReadError("The workbook has no sheets.")
        # Cyclers put a sheet of settings first.
        sheet = max(sheets, key=lambda candidate: candidate.height * candidate.width)
        check_size(sheet.height, sheet.width)
        frame = sheet.to_polars()
    except (fastexcel.FastExcelError, pl.exceptions.PolarsError) as error:
        raise ReadError(f"The workbook is damaged: {quoted(error, 100)}.") from None
    _, first, names = header_place([[(field or "").strip() for field in row] for row in frame.head(200).rows()])
    unread = [other.name for other in sheets if other is not sheet and other.height > 1]
    notes = [f"Read the largest sheet, {quoted(sheet.name)}, and not {quoted(', '.join(unread))}."] if unread else []
    return Table(names, frame.slice(first).get_columns(), notes, decimal_comma=True)


def _read_json(text: bytes) -> Table:
    check_size(text.count(b","), 1)
    if text.count(b"{") + text.count(b"[") > MAX_JSON_PARTS:
        raise TooLarge(f"The JSON has more than {MAX_JSON_PARTS:,} objects and lists. Send it in several parts.")
    notes: list[str] = []
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise ReadError(
                    f"The JSON is broken at line {error.lineno}, column {error.colno}: {error.msg}."
                ) from None
            document = _json_lines(text, notes)
    except RecursionError:
        raise TooLarge(f"The JSON is nested more than {MAX_JSON_DEPTH} deep.") from None
    except ReadError:
        raise
    except ValueError as error:
        raise ReadError(f"The JSON cannot be read: {quoted(error, 100)}.") from None
    columns = _json_columns(document)
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{quoted(name)} has {len(values)}" for name, values in list(columns.items())[:6])
        raise ReadError(f"The JSON's lists must have one entry a sample, but {lengths}.")
    return Table(list(columns), [_series(values) for values in columns.values()], notes)


def _json_lines(text: bytes, notes: list[str]) -> list[Any]:
    lines, records = text.rstrip().split(b"\n"), []
    for number, line in enumerate(lines, 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            if number < len(lines) or not records:
                raise ReadError(f"The JSON is broken in line {number}: {error.msg}.") from None
            notes.append("The last line is cut off, and was left out.")
    return records


def _json_columns(document: Any) -> dict[str, list[Any]]:
    """Columns from a list of samples, an object of lists, or either inside an envelope."""
    if isinstance(document, dict):
        flat: dict[str, Any] = _flattened(document)
        lists = {name: value for name, value in flat.items() if isinstance(value, list)}
        samples = [value for value in lists.values() if value and isinstance(value[0], dict)]
        if samples:
            document = max(samples, key=len)
        elif any(re.search("time|date|stamp", name, re.I) for name in lists) or len(lists) == len(flat):
            return lists
        else:
            document = [document]
    if not all(isinstance(record, dict) for record in document):
        raise ReadError('The JSON must be an object such as {"time": [...], "v": [[...], ...]}, or a list of objects.')
    records = [_flattened(record) for record in document]
    names = dict.fromkeys(name for record in records for name in record)
    check_size(len(records), len(names))
    return {name: [record.get(name) for record in records] for name in names}


def _flattened(record: dict[str, Any], depth: int = 1) -> dict[str, Any]:
    if depth > MAX_JSON_DEPTH:
        raise TooLarge(f"The JSON is nested more than {MAX_JSON_DEPTH} deep.")
    if dict not in map(type, record.values()):
        return record
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{name} {inner}": leaf for inner, leaf in _flattened(value, depth + 1).items()}
        else:
            flat[name] = value
    return flat


def _series(values: list[Any]) -> pl.Series:
    def text(value: Any) -> str | None:
        return None if value is None or isinstance(value, list | dict) else str(value).encode(errors="replace").decode()

    listed = any(isinstance(value, list) for value in values)
    rows = [value if isinstance(value, list) else None for value in values] if listed else values
    leaves = (leaf for row in rows for leaf in row or ()) if listed else rows
    if set(map(type, leaves)) <= {float, int, type(None)}:
        try:
            return pl.Series(rows, dtype=pl.List(pl.Float64) if listed else pl.Float64, strict=False)
        except (OverflowError, TypeError):
            pass  # a number too long for a float is read as text below
    if listed:
        return pl.Series([row and [text(leaf) for leaf in row] for row in rows], dtype=pl.List(pl.String))
    return pl.Series([text(value) for value in values], dtype=pl.String)
