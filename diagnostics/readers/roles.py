"""Which column is what, by its name and by what it holds."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from diagnostics.arrays import median
from diagnostics.readers._extremes import find_summaries
from diagnostics.readers.errors import ReadError, TooLarge, quoted
from diagnostics.readers.headers import Header, parse_header
from diagnostics.readers.options import _SUMMARY_KEYS, COLUMN_KEYS
from diagnostics.readers.table import Table
from diagnostics.telemetry import MAX_CELLS

_NOT_A_READING = (
    "extreme",
    "id",
    "limit",
    "ccl",
    "dcl",
    "target",
    "set",
    "setpoint",
    "request",
    "status",
    "count",
    "number",
    "no",
    "index",
    "flag",
    "alarm",
    "fault",
    "position",
)
_NOT_A_CELL = (
    *_NOT_A_READING,
    "temperature",
    "balancing",
    "resistance",
    "res",
    "ir",
    "open",
    "ocv",
    "soc",
    "soh",
    "capacity",
    "current",
    "dv",
    "dt",
    "obd",
)
_ELSEWHERE = (
    "motor",
    "inverter",
    "ambient",
    "outside",
    "cabin",
    "air",
    "charger",
    "obc",
    "dcdc",
    "tire",
    "tyre",
    "aux",
    "lv",
    "mosfet",
    "mos",
    "fet",
    "cpu",
    "chamber",
    "coolant",
    "gps",
    "inlet",
    "outlet",
)


@dataclass(frozen=True)
class Roles:
    """Column indexes. None in a list is a number that the file skips."""

    time: list[int]
    current: int | None
    cells: list[int | None]
    temperatures: list[int | None]
    soc: int | None
    balancing: list[int | None]
    insulation: int | None = None
    summaries: dict[str, int] = field(default_factory=dict)  # the extremes and their kin, by their keys in the map


def time_columns(table: Table) -> list[int]:
    headers = [parse_header(name) for name in table.names]
    found = [
        index
        for index, header in enumerate(headers)
        if (
            header.has("time", "date", "epoch", "unix", "elapsed", "millis")
            or (
                header.stem[:1] == ("t",)
                and not header.numbers
                and header.unit in (None, "s", "ms")
                and len(header.stem) <= 2
                and not header.has("max")
            )
        )
        and not header.has("step", "remaining", "zone", "since", "cycle", "dv", "relax", "timer", "lifetime")
    ]
    if found:
        return found
    return [
        index
        for index in range(min(len(headers), 3))
        if table.columns[index].dtype.is_temporal() or table.text(index).head(5).str.contains(r"\d\d:\d\d:\d\d").any()
    ][:1]


def assign_roles(table: Table, chosen: dict[str, str]) -> Roles:
    headers = [parse_header(name) for name in table.names]
    families = _families(table, headers)
    picked = {key: _matching(table, key, chosen[key]) for key in COLUMN_KEYS if key in chosen}
    time = picked.get("time") or time_columns(table)
    if not time:
        raise ReadError(f"No column holds the time. {_seen(table)} Name it with the option map: time=NAME.")
    cells = _slots(picked["cells"], headers) if "cells" in picked else _cells(table, headers, families)
    summaries = _summaries(table, headers, picked, {*time, *cells})
    if not cells and summaries.keys().isdisjoint(("v_min", "v_max")):
        raise ReadError(_why_no_cells(table, summaries))
    if len(cells) > MAX_CELLS:
        raise TooLarge(f"The log has {len(cells):,} cells. The limit is {MAX_CELLS:,}.")
    taken = {*time, *cells}
    # Where cells are listed and probes are not, the extreme temperatures are its probes too, unless it is plain.
    as_probes = {summaries.get(key) for key in ("t_min", "t_max") if cells and key not in table.names}
    taken |= set(summaries.values()) - as_probes
    free = [index for index in range(len(headers)) if index not in taken]
    families = [
        (header, slots) for header, slots in families if taken.isdisjoint(slot for slot in slots if slot is not None)
    ]
    flags = next((slots for header, slots in families if header.has("balancing") and len(slots) == len(cells)), [])
    return Roles(
        time=time,
        current=next(iter(picked["current"]), None) if "current" in picked else _current(table, headers, free),
        cells=cells,
        temperatures=_slots(picked["temperatures"], headers)
        if "temperatures" in picked
        else _probes(headers, families, free),
        soc=next(iter(picked["soc"]), None) if "soc" in picked else _state_of_charge(headers, free),
        balancing=_slots(picked["balancing"], headers) if "balancing" in picked else flags,
        insulation=next(iter(picked["insulation"]), None)
        if "insulation" in picked
        else _insulation(table, headers, free),
        summaries=summaries,
    )


def _summaries(table: Table, headers: list[Header], picked: dict[str, list[int]], taken: set) -> dict[str, int]:
    taken = taken | {index for indexes in picked.values() for index in indexes}
    free = [index for index, header in enumerate(headers) if index not in taken and not header.has(*_ELSEWHERE)]
    found = {key: index for key, index in find_summaries(table, headers, free).items() if key not in picked}
    return found | {key: picked[key][0] for key in _SUMMARY_KEYS if picked.get(key)}


def _why_no_cells(table: Table, summaries: dict[str, int]) -> str:
    if "pack_v" not in summaries:
        return f"No column holds a cell voltage. {_seen(table)} Name them with the option map: cells=NAME*."
    return (
        f"No column holds a cell voltage, only the pack's voltage, in {quoted(table.names[summaries['pack_v']])}. "
        "One leaking cell moves that less than the sensor's own error does. Log each cell's voltage, or at least the "
        "lowest and the highest cell's. If they are here, name them with the option map: cells=NAME*, or "
        "v_min=NAME,v_max=NAME."
    )


def _seen(table: Table) -> str:
    return f"The columns are {quoted(', '.join(table.names), 200)}."


def _matching(table: Table, key: str, pattern: str) -> list[int]:
    """The columns that a user named: `A|B`, where `*` stands for a number. Nothing, or `none`, for none."""
    if pattern.lower() in ("", "none"):
        return []
    found = []
    for part in pattern.split("|"):
        expression = re.compile(r"\s*\d+".join(map(re.escape, re.split(r"\s*\*+", part.strip(), maxsplit=3))), re.I)
        matches = [index for index, name in enumerate(table.names) if expression.fullmatch(name.strip())]
        matches = matches or [
            index for index, name in enumerate(table.names) if "*" in part and expression.match(name.strip())
        ]
        if not matches:
            raise ReadError(f"map gives {key}={quoted(part)}, but no column has that name. {_seen(table)}")
        found += matches
    return found


def _slots(members: list[int], headers: list[Header]) -> list[int | None]:
    """Numbered columns in their numbers' order, with holes where a number is skipped."""
    numbers = [headers[index].numbers for index in members]
    if len(set(numbers)) < len(members) or not all(numbers):
        return list(members)
    by_number = dict(sorted(zip(numbers, members, strict=True)))
    if all(len(number) == 1 for number in numbers) and max(numbers)[0] < min(2 * len(members) + 2, 2 * MAX_CELLS):
        return [by_number.get((number,)) for number in range(min(min(numbers)[0], 1), max(numbers)[0] + 1)]
    return list(by_number.values())


def _families(table: Table, headers: list[Header]) -> list[tuple[Header, list[int | None]]]:
    """Runs of columns that belong together: numbered alike, or unnamed after a named first one."""
    families: list[tuple[Header, list[int | None]]] = []
    numbered = defaultdict(list)
    index = 0
    while index < len(headers):
        header, stop = headers[index], index + 1
        if (
            header.has("cell", "voltage", "temperature")
            and not header.has("extreme", "pack")
            and len(table.names[index]) > 4
            and (not header.numbers or re.search(r"\.\d$", table.names[index]))
        ):
            while stop < len(headers) and _runs_on(header, headers[stop], stop - index):
                stop += 1
        if stop - index >= 3:
            if families and families[-1][0].stem == header.stem:
                families[-1][1].extend(range(index, stop))
            else:
                families.append((header, list(range(index, stop))))
        else:
            stop = index + 1
            if header.numbers:
                numbered[header.stem].append(index)
        index = stop
    for members in numbered.values():
        if len({headers[member].numbers for member in members}) < len(members) and headers[members[0]].has("voltage"):
            twice = next(
                member
                for member in members
                if [headers[other].numbers for other in members].count(headers[member].numbers) > 1
            )
            if not headers[twice].has(*_NOT_A_CELL):
                raise ReadError(f"Two columns are called {quoted(table.names[twice])}. Rename or remove one.")
        families.append((headers[members[0]], _slots(members, headers)))
    return families


def _runs_on(head: Header, header: Header, place: int) -> bool:
    if not header.stem or header.stem[0] in ("unnamed", "column"):
        return True
    same_kind = header.has("temperature") == head.has("temperature") and header.has("voltage", "temperature")
    return same_kind and len(header.stem) == 1 and header.numbers == (place,) and head.stem[-1].endswith("m")


def _level(table: Table, slots: list[int | None]) -> float:
    """The usual size of the readings that are not zero."""
    shown = [slot for slot in slots if slot is not None]
    step = max(1, len(table) // 500)
    values = np.abs(np.concatenate([table.numbers(slot)[::step] for slot in shown[:: max(1, len(shown) // 8)]]))
    return float(median(values[(values > 0) & (values != 65535) & (values != 65.535)]))


def _cells(table: Table, headers: list[Header], families: list[tuple[Header, list[int | None]]]) -> list[int | None]:
    def is_cell_level(slots: list[int | None]) -> bool:
        level = _level(table, slots)
        return 1.5 <= level <= 5 or 1500 <= level <= 5000 or 15000 <= level <= 50000

    allowed = [
        (header, slots)
        for header, slots in families
        if not header.has(*_NOT_A_CELL, *_ELSEWHERE) and header.unit in (None, "V", "mV")
    ]
    named = [
        (header, slots)
        for header, slots in allowed
        if header.has("voltage", "cell", "module") and (len(slots) > 1 or not header.has("pack"))
    ]
    if named:
        best = max(named, key=lambda family: (is_cell_level(family[1]), len(family[1]), family[0].has("cell")))[1]
        if (
            is_cell_level(best)
            or len(best) >= 3
            or np.isnan(_level(table, best))
            or not any(header.has("voltage") and not header.numbers for header in headers)
        ):
            return best
    nameless = [
        index
        for index, header in enumerate(headers)
        if header.stem in ((), ("unnamed",)) and not table.names[index].strip().isdigit()
    ]
    if sum(is_cell_level([index]) for index in nameless[:50]) >= 3:
        raise ReadError("Columns with no name seem to hold cell voltages, in an unknown order. Name them v1, v2, ...")
    unnamed = [slots for _, slots in allowed if len(slots) >= 3 and is_cell_level(slots)]
    if unnamed:
        return max(unnamed, key=len)
    singles = [
        index
        for index, header in enumerate(headers)
        if header.has("voltage") and not header.has(*_NOT_A_CELL, *_ELSEWHERE) and is_cell_level([index])
    ]
    return [min(singles, key=lambda index: len(headers[index].stem))] if singles else []


def _current(table: Table, headers: list[Header], free: list[int]) -> int | None:
    def rank(index: int) -> tuple[bool, bool, bool, int]:
        header = headers[index]
        return not header.has("charge", "discharge"), header.has("hv", "pack"), header.has("bms"), -len(header.stem)

    candidates = [
        index
        for index in free
        if (headers[index].has("current") or headers[index].stem in (("a",), ("ma",)))
        and headers[index].unit in (None, "A", "mA")
        and not headers[index].has(
            *_NOT_A_READING, *_ELSEWHERE, "balancing", "hours", "time", "speed", "soc", "mode", "state"
        )
        and 12 not in headers[index].numbers
    ]
    best = max(candidates, key=rank, default=None)
    if best is not None and len(rivals := [index for index in candidates if rank(index) == rank(best)]) > 1:
        others = ", ".join(table.names[index] for index in rivals)
        table.notes.append(
            f"Took {quoted(table.names[best])} as the current, of {quoted(others, 120)}. The option map can choose "
            "another."
        )
    return best


def _probes(
    headers: list[Header], families: list[tuple[Header, list[int | None]]], free: list[int]
) -> list[int | None]:
    def is_probe(header: Header) -> bool:
        return (
            header.has("temperature")
            and header.unit in (None, "C", "F", "K")
            and not header.has(*_ELSEWHERE, *_NOT_A_READING[1:], "rise")
        )

    named = [(header, slots) for header, slots in families if is_probe(header) and not header.has("extreme")]
    if named:
        return max(named, key=lambda family: (len(family[1]), family[0].unit != "F"))[1][:MAX_CELLS]
    # With no probes of its own, a log's highest and lowest temperature still show heat.
    singles = [
        index for index in free if is_probe(headers[index]) and not headers[index].has("delta", "diff", "spread", "std")
    ]
    singles.sort(key=lambda index: headers[index].stem)
    return [*singles[:MAX_CELLS]]


def _state_of_charge(headers: list[Header], free: list[int]) -> int | None:
    named = (index for index in free if headers[index].has("soc") or {"state", "charge", "of"} <= headers[index].words)
    return next((index for index in named if not headers[index].has("extreme", "target", "limit")), None)


def _insulation(table: Table, headers: list[Header], free: list[int]) -> int | None:
    """Where each pole has its own, the lower counts."""
    named = [
        index
        for index in free
        if headers[index].has("insulation")
        and not headers[index].has(
            *_NOT_A_READING[1:], "voltage", "current", "time", "date", "state", "warning", "level", "error"
        )
        and set(np.unique(table.numbers(index)[np.isfinite(table.numbers(index))])) - {0, 1}  # or it is a flag
    ]
    return min(named, key=lambda index: _level(table, [index]), default=None)
