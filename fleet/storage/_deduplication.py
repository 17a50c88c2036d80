"""A kept file without the readings that the pack's telemetry holds anyway. It unfolds to the very same bytes.

Each row's run of cell voltages, and then of temperatures, is spelt as the file spells it. Where that text is found,
one marker byte takes its place. Stored readings never change, so the spelling finds them again until they are deleted.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import zstandard

from diagnostics.arrays import Floats, Ints
from diagnostics.telemetry import STEPS_PER_UNIT, Telemetry

FORMAT = b"\x02"
# By reading: its marker, and the usual ways to write it, as (a unit's parts, decimals)
_READINGS = {
    "voltage_v": (b"\x01", ((1, 3), (1000, 0), (1, 4), (1, 2), (1, 5), (1000, 1))),
    "temperature_c": (b"\x02", ((1, 0), (1, 1), (1, 2))),
}
_BETWEEN = (",", ";", ", ", "\t", " ", "_", "|", '","', "~")
_ROWS_AT_ONCE, _MOST_MISSES, _LEAST_COLUMNS = 2000, 50, 4


class _Spelling(NamedTuple):
    """Part of the stored format, as is `rows`."""

    name: str
    columns: int
    parts: int
    decimals: int
    least_decimals: int  # trailing zeros beyond these are left off
    point: str
    between: str

    def number(self, count: int) -> str:
        scaled = abs(count) * self.parts * 10**self.decimals // STEPS_PER_UNIT[self.name]
        whole, rest = divmod(scaled, 10**self.decimals)
        digits = f"{rest:0{self.decimals}}".rstrip("0").ljust(self.least_decimals, "0")
        return f"{'-' * (count < 0)}{whole}{self.point if digits else ''}{digits}"

    def rows(self, values: Floats) -> Iterator[bytes]:
        for first in range(0, len(values), _ROWS_AT_ONCE):
            counts = np.rint(values[first : first + _ROWS_AT_ONCE, : self.columns] * STEPS_PER_UNIT[self.name])
            each = np.unique(counts)
            words = np.array([(self.between + self.number(int(count))).encode() for count in each.tolist()])
            for row in words[each.searchsorted(counts)]:
                yield row.tobytes().replace(b"\0", b"")[len(self.between) :]


def deduplicated(body: bytes, log: Telemetry, pack_id: int) -> bytes | None:
    """`log` is the body's samples, which that pack must have stored as they are. None where that saves nothing."""
    rest, spellings, steps = body, [], []
    for name, (marker, ways) in _READINGS.items():
        values = getattr(log, name)
        whole = np.flatnonzero(np.isfinite(values).all(axis=1))  # a later upload may fill a blank
        if values.shape[1] < _LEAST_COLUMNS or not len(whole) or marker in body:
            continue
        if spelling := _spelling_in(rest, name, values[whole[:4]], ways):
            pieces, found = _cut_out(rest, spelling.rows(values[whole]), len(log))
            rest = marker.join(pieces)
            spellings.append(spelling)
            steps.append(np.diff(_ms(log)[whole[found]], prepend=0).tolist())
    if not spellings or 2 * len(rest) > len(body):
        return None
    head = json.dumps([zlib.crc32(body), pack_id, spellings, steps], separators=(",", ":")).encode()
    return FORMAT + zstandard.compress(head + b"\n" + rest, 3)


def restored(data: bytes | memoryview, stored: Callable[[int, float, float], Iterable[Telemetry]]) -> bytes:
    """`stored` gives a pack's samples between two times, in order."""
    head, _, rest = zstandard.decompress(bytes(data[1:])).partition(b"\n")
    checksum, pack_id, spellings, steps = json.loads(head)
    spelt: list[tuple[_Spelling, Ints, list[bytes]]] = [
        (_Spelling(*each), np.cumsum(own), []) for each, own in zip(spellings, steps, strict=True)
    ]
    every_s = np.concatenate([times_ms for _, times_ms, _ in spelt]) / 1000
    for part in stored(pack_id, float(every_s.min()), float(every_s.max())):
        for spelling, times_ms, rows in spelt:
            values = getattr(part, spelling.name)[np.isin(_ms(part), times_ms)]
            rows += spelling.rows(np.nan_to_num(values))
    for spelling, _, rows in reversed(spelt):
        pieces = rest.split(_READINGS[spelling.name][0])
        rest = b"".join(text for pair in zip(pieces, [*rows, b""], strict=False) for text in pair)
    if zlib.crc32(rest) != checksum:
        raise ValueError("The stored samples that it shares have been changed or deleted.")
    return rest


def _ms(log: Telemetry) -> Ints:
    return np.rint(log.time_s * 1000).astype(np.int64)


def _spelling_in(body: bytes, name: str, values: Floats, ways: Iterable[tuple[int, int]]) -> _Spelling | None:
    """The one in which these rows all stand near its start."""
    head, (first, second, third) = body[:262_144], np.rint(values[0, :3] * STEPS_PER_UNIT[name]).astype(int).tolist()
    for parts, decimals in ways:
        for least, point in dict.fromkeys((min(least, decimals), point) for point in ".," for least in (9, 1, 0)):
            spelling = _Spelling(name, values.shape[1], parts, decimals, least, point, "")
            words = [spelling.number(count).encode() for count in (first, second, third)]
            for between in _BETWEEN if words[0] in head else ():
                if between.encode().join(words) in head:
                    spelling = spelling._replace(between=between)
                    if all(row in head for row in spelling.rows(values)):
                        return spelling
    return None


def _cut_out(body: bytes, rows: Iterable[bytes], lines: int) -> tuple[list[bytes], list[int]]:
    """The text around the rows that stand in it in this order, and their places among the rows."""
    pieces, found, at, misses, reach = [], [], 0, 0, 262_144 + 4 * _MOST_MISSES * len(body) // lines
    for place, row in enumerate(rows):
        if (start := body.find(row, at, at + reach)) >= 0:
            pieces.append(body[at:start])
            found.append(place)
            at, misses = start + len(row), 0
        elif (misses := misses + 1) == _MOST_MISSES:
            break
    return [*pieces, body[at:]], found
