"""A large table put together from pieces, so that its text, its lists and its objects are never all in memory."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl

from diagnostics.readers.errors import quoted
from diagnostics.readers.tables.lists import spread_lists
from diagnostics.readers.tables.table import BLANKS, Table, check_size, parse_numbers

PIECE_BYTES = 4 * 1024 * 1024
_Key = tuple[str, int]  # a name, and how many columns before it have that name


def stacked(pieces: Iterable[Table]) -> Table:
    """The rows of all. A column is known by its name, and is blank in a piece that lacks it."""
    stack = _Stack()
    for piece in pieces:
        stack.add(piece)
    return stack.table()


class _Stack:
    def __init__(self) -> None:
        self.parts: dict[_Key, list[tuple[int, pl.Series]]] = {}  # each with its first row
        self.rows, self.pieces, self.decimal_comma = 0, 0, False
        self.widths: dict[str, int] = {}
        self.odd_lists: Counter[str] = Counter()
        self.stray: Counter[str] = Counter()
        self.notes: list[str] = []

    def add(self, piece: Table) -> None:
        self.decimal_comma |= piece.decimal_comma
        self.notes += [note for note in piece.notes if note not in self.notes]
        piece, seen = spread_lists(piece, self.widths, self.odd_lists), Counter[str]()
        if self.pieces == 1:  # one piece alone keeps its text, for the notes on it
            for (name, _), parts in self.parts.items():
                parts[0] = (0, self._compact(name, parts[0][1], None))
        for name, column in zip(piece.names, piece.columns, strict=True):
            parts = self.parts.setdefault((name, seen[name]), [])
            seen[name] += 1
            if column.null_count() < len(column):
                parts.append(
                    (self.rows, self._compact(name, column, parts[0][1] if parts else None) if self.pieces else column)
                )
            elif not self.pieces:
                parts.append((0, column.cast(pl.Float64, strict=False)))
        self.rows, self.pieces = self.rows + len(piece), self.pieces + 1
        check_size(self.rows, len(self.parts))

    def _compact(self, name: str, column: pl.Series, first: pl.Series | None) -> pl.Series:
        """Text that is numbers, as numbers."""
        is_known = first is not None and first.null_count() < len(first)
        if column.dtype != pl.String or (is_known and first is not None and first.dtype == pl.String):
            return column
        text = column.str.strip_chars()
        numbers = parse_numbers(text, self.decimal_comma)
        lost = int((~text.filter(numbers.is_null()).str.to_lowercase().is_in(BLANKS)).sum())
        if not is_known and 2 * lost > len(column) - column.null_count():
            return column
        self.stray[name] += lost
        return numbers

    def table(self) -> Table:
        names, columns = [name for name, _ in self.parts], []
        for key in list(self.parts):
            columns.append(self._joined(self.parts.pop(key)))
        notes = [
            *self.notes,
            *(
                f"{count:,} rows of {quoted(name)} do not list the usual {self.widths[name]} values, and were left out."
                for name, count in (+self.odd_lists).items()
            ),
            *(
                f"Column {quoted(name)} has text in {count:,} rows, which was left out."
                for name, count in (+self.stray).most_common(3)
            ),
        ]
        return Table(names, columns, notes, self.decimal_comma)

    def _joined(self, parts: list[tuple[int, pl.Series]]) -> pl.Series:
        if len(parts) == 1 and len(parts[0][1]) == self.rows:
            return parts[0][1]
        kinds = {part.dtype for _, part in parts if part.null_count() < len(part)}
        if all(kind.is_numeric() or kind == pl.Boolean for kind in kinds):
            values = np.full(self.rows, np.nan)
            for first, part in parts:
                values[first : first + len(part)] = part.cast(pl.Float64).to_numpy()
            return pl.Series(values)
        kind, filled = kinds.pop() if len(kinds) == 1 else pl.String(), []
        for (first, part), stop in zip(parts, [*(first for first, _ in parts[1:]), self.rows], strict=True):
            filled.append(part.cast(kind, strict=False).extend_constant(None, stop - first - len(part)))
        return pl.concat([pl.Series([None], dtype=kind).new_from_index(0, parts[0][0]), *filled])
