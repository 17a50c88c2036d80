"""Text with a header and one delimiter, as loggers write it and as people save it."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from diagnostics.readers.errors import ReadError, quoted
from diagnostics.readers.table import Table, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHINESE_WORDS = ("电压", "电流", "时间")  # voltage, current, time
_VALUE = re.compile(r"[-+\u2212(]?[.,]?\d[\d\s.,:/'T+Z)eE-]*$")
_UNIT = re.compile(
    r"[\[(]?\s*(m?[vas]|m?ah|k?wh?|sec|min|h|%|volts?|amps?|[°º]?\s?[cfk]|deg\s?[cf]|℃|℉)\s*[\])]?$", re.I
)
_PREAMBLE_LINES, _SHOWN_ROWS = 200, 30
_PLAIN_NUMBERS = re.compile(r"(?:(?:-?\d+(?:\.\d*)?)?\n)*")


def to_utf8(data: bytes) -> bytes:
    """The text in UTF-8, with plain line ends."""
    head = data[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and not data.isascii():
        try:
            codecs.getincrementaldecoder("utf-8")().decode(data)  # forgives a last letter that was cut off
            encoding = "utf-8"
        except UnicodeDecodeError:
            # Numbers read the same in all code pages, so only the headers' language is at stake.
            chinese = any(word.encode("gb18030") in head for word in _CHINESE_WORDS)
            encoding = "gb18030" if chinese else "cp1252"
    if encoding:
        data = data.decode(encoding, errors="replace").replace("\ufeff", "").encode()
    data = data.rstrip(b"\x00\x1a")  # left by a power cut, or by DOS
    if b"\x00" in data[:4096]:
        raise ReadError("This is not a text file, nor Parquet, xlsx, gzip, zstd or zip.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def header_place(rows: Sequence[Sequence[str]]) -> tuple[int, int, list[str]]:
    """The header's row, the first row of data, and the column names with any units row folded in."""
    values = [sum(bool(_VALUE.match(field)) for field in row) for row in rows]
    words = [sum(map(bool, row)) - count for row, count in zip(rows, values, strict=True)]
    usual = Counter(count for count in values if count).most_common(1)
    if not usual:
        raise ReadError("The file has no rows of numbers under its header.")
    # Titles and settings may hold numbers too, but a header is the fullest line of words above the data.
    width = usual[0][0]
    data_rows = [index for index, count in enumerate(values) if count >= width]
    above = range(data_rows[0] if width >= 4 and data_rows[0] else data_rows[-1])
    headings = [index for index in above if words[index] >= 2 and values[index] <= min(words[index] // 2, width - 1)]
    if not headings and words[0] and len(rows) > 1 and values[0] < values[1]:
        headings = [0]  # its cells are named by their numbers alone
    if not headings:
        raise ReadError("The file has no header. Its first row must name the columns, such as time,current_a,v1,v2.")
    header = max(
        headings,
        key=lambda index: (words[index] - sum(bool(_UNIT.match(field)) for field in rows[index]) / 100, -index),
    )
    names = [field.lstrip("#").strip() for field in rows[header]]
    first = next(index for index in range(header + 1, len(rows)) if values[index])
    for row in rows[header + 1 : first]:
        if sum(bool(_UNIT.match(field)) for field in row) >= 2 and list(row) != list(rows[header]):
            units = [field.strip("[]() ") for field in row] + [""] * len(names)
            names = [
                f"{name} [{unit}]" if _UNIT.match(unit) else name for name, unit in zip(names, units, strict=False)
            ]
    return header, first, names


def read_delimited(data: bytes) -> Table:
    lines = data[: 16 * 1024 * 1024].split(b"\n", _PREAMBLE_LINES)[:_PREAMBLE_LINES]
    sample = [line[: 1024 * 1024].decode(errors="replace") for line in lines]
    delimiter = _delimiter(sample)
    rows = _first_rows(sample, delimiter)
    check_size(1, max(map(len, rows)))
    header, first, names = header_place(rows)
    body = data[sum(len(line) + 1 for line in lines[:first]) :]
    if delimiter == " ":
        body, delimiter = re.sub(rb" +", b"\t", re.sub(rb"(?m)^ +", b"", body)), "\t"
    width = max(len(names), Counter(len(row) for row in rows[first:] if any(row)).most_common(1)[0][0])
    check_size(int(np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n"))) + 1, width)
    notes: list[str] = []
    if lines[header] + b"\n" in body:
        body = body.replace(lines[header] + b"\n", b"")
    body = _without_cut_off_end(body, delimiter, notes)
    shown = [row for row in rows[first : first + _SHOWN_ROWS] if any(row)]
    columns = _parse(body, delimiter, width, shown)
    if overfull := int(columns.pop().cast(pl.String).str.strip_chars().str.len_bytes().gt(0).sum()):
        if overfull > len(columns[0]) / 2:
            raise ReadError(f"Most rows have more fields than the header's {width}. Are decimal commas unquoted?")
        notes.append(f"{overfull:,} rows have more fields than the header, and were left out.")
        columns = _parse(body, delimiter, width, shown, drop_overfull=True)[:-1]
    if (
        any(len(row) > len(names) + 1 and row[-2] for row in shown)
        and delimiter == ","
        and all("." not in "".join(row[1:]) for row in shown)
    ):
        raise ReadError(f"The rows have {width} fields and the header has {len(names)}. Are decimal commas unquoted?")
    if (
        not [*names, *[""] * width][width - 1]
        and not columns[-1].cast(pl.String).str.strip_chars().str.len_bytes().sum()
    ):
        width, names, columns = width - 1, names[: width - 1], columns[:-1]  # a delimiter at the end of every line
    commas = any("," in field and re.fullmatch(r"-?\d+,\d+", field) for row in shown for field in row)
    points = commas and any(re.fullmatch(r"-?[\d,]+\.(\d{1,2}|\d{4,})", field) for row in shown for field in row)
    return Table(names + [""] * (width - len(names)), columns, notes, decimal_comma=commas and not points)


def _first_rows(sample: Sequence[str], delimiter: str) -> list[list[str]]:
    """Up to where wide rows of numbers have surely begun."""
    rows, alike = [], 0
    for line in sample:
        rows.append(row := _fields(line, delimiter))
        is_data = len(row) >= 12 and sum(bool(_VALUE.match(field)) for field in row[:12]) >= 9
        alike = alike + 1 if is_data and len(row) == len(rows[-min(2, len(rows))]) else 0
        if alike == _SHOWN_ROWS:
            break
    return rows


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        raise ReadError(f"A field is too long to be a reading: {quoted(line)}.") from None


def _delimiter(sample: Sequence[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line) for line in sample if line.strip()]
    if not bare:
        raise ReadError("The file is empty.")
    # Commas come last: between semicolons or tabs, they are decimal commas or lists.
    for delimiter in ("\t", ";", "|", ","):
        holding = [line for line in bare if delimiter in line]
        in_header = any(
            len(re.findall(rf"[^\W\d]{re.escape(delimiter)}|{re.escape(delimiter)}\s*[^\W\d]", line)) >= 1
            for line in holding
        )
        if in_header and (2 * len(holding) > len(bare) or all(delimiter in line for line in bare[-2:])):
            return delimiter
    return "," if "," in bare[-1] else " "


def _without_cut_off_end(body: bytes, delimiter: str, notes: list[str]) -> bytes:
    """A last line with no line end may have lost fields, or digits of its last one."""
    if body.endswith(b"\n"):
        return body
    complete, _, last = body.rpartition(b"\n")
    lines = complete[-1_000_000:].rsplit(b"\n", 20)[-20:]
    earlier = [_fields(line.decode(errors="replace"), delimiter) for line in lines if line.strip()]
    if not earlier or not last.strip():
        return body
    fields = _fields(last.decode(errors="replace"), delimiter)
    if len(fields) < min(map(len, earlier)) or last.count(b'"') % 2:
        notes.append("The last line is cut off, and was left out.")
        return complete
    if fields[-1] and len(earlier) >= 5 and all(len(row[-1]) > len(fields[-1]) for row in earlier):
        notes.append(f"The file's very last value, {quoted(fields[-1])}, seems cut off, and was left out.")
        return body[: body.rindex(delimiter.encode()) + 1] if len(fields) > 1 else complete
    return body


def _parse(
    body: bytes, delimiter: str, width: int, shown: Sequence[Sequence[str]], drop_overfull: bool = False
) -> list[pl.Series]:
    """The columns, and one more that holds whatever overflows them."""

    def looks_numeric(index: int) -> bool:
        return index < width and bool(
            _PLAIN_NUMBERS.fullmatch("".join([f"{row[index]}\n" for row in shown if index < len(row)]))
        )

    def read(fast: bool, quote: str | None = '"') -> pl.DataFrame:
        schema = {f"c{index}": pl.Float64 if fast and looks_numeric(index) else pl.String for index in range(width + 1)}
        header = delimiter.join(schema).encode() + b"\n"
        return pl.read_csv(
            header + body, separator=delimiter, schema=schema, truncate_ragged_lines=True, quote_char=quote
        )

    for fast, quote in ((True, '"'), (False, '"'), (False, None)):
        try:
            frame = read(fast, quote)
            return (
                frame.filter(frame[:, -1].fill_null("").str.strip_chars() == "") if drop_overfull else frame
            ).get_columns()
        except pl.exceptions.PolarsError as error:
            cause = str(error).partition("\n")[0]
    raise ReadError(f"The rows do not form a table: {quoted(cause, 120)}.")
