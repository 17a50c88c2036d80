"""Which column is what: by what it holds, with its name as a prior, unless the user has said."""

from dataclasses import dataclass, field

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.readers.columns import others, together
from diagnostics.readers.columns.cells import Cells, find_cells
from diagnostics.readers.columns.clock import find_clocks, named_clocks
from diagnostics.readers.columns.current import Current, find_current
from diagnostics.readers.columns.extremes import find_summaries
from diagnostics.readers.columns.names import ELSEWHERE, by_place, families, in_order, listed, matching, present, seen
from diagnostics.readers.errors import NoCells, TooLarge, quoted
from diagnostics.readers.options import _SUMMARY_KEYS, COLUMN_KEYS
from diagnostics.readers.tables.sample import Sample
from diagnostics.readers.tables.table import Table
from diagnostics.telemetry import MAX_CELLS

_ONLY_THE_PACK = (
    "One leaking cell moves that less than the sensor's own error does. Log each cell's voltage, or at least the "
    "lowest and the highest cell's."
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
    discharge_current: int | None = None  # where `current` holds the charging alone
    direction: int | None = None  # the words that give `current` its sign
    proven: dict[str, str] = field(default_factory=dict)  # as the option map would say what the contents showed


def time_columns(table: Table) -> list[int]:
    return named_clocks(table)


def assign_roles(
    table: Table, chosen: dict[str, str], time_s: Floats | None = None, is_in_seconds: bool = True
) -> Roles:
    """`time_s` puts the rows in order. Without it they are taken as they stand."""
    sample = Sample(table, time_s, is_in_seconds)
    headers, blocks = sample.headers, families(table, sample.headers)
    picked = {key: matching(table, key, chosen[key]) for key in COLUMN_KEYS if key in chosen}
    time = picked.get("time") or find_clocks(table)
    taken = {*time, *(index for indexes in picked.values() for index in indexes)}

    def free() -> list[int]:
        return [index for index in range(len(headers)) if index not in taken]

    def slots(key: str) -> list[int | None]:
        return [*picked[key]] if chosen[key].startswith("#") else in_order(picked[key], headers)

    def one(key: str) -> int | None:
        return next(iter(picked[key]), None)

    cells = (
        Cells(slots("cells"), names_mislead="names" in chosen)
        if "cells" in picked
        else find_cells(sample, blocks, free())
    )
    if len(cells.slots) > MAX_CELLS:
        raise TooLarge(f"The log has {len(cells.slots):,} cells. The limit is {MAX_CELLS:,}.")
    listed_cells, mislead = present(cells.slots), cells.names_mislead
    taken |= set(listed_cells)
    summaries = _summaries(sample, picked, cells, free())
    voltages = [index for index in listed_cells if sample.level(index) > 0] or listed_cells
    if not voltages or np.isnan(sample.values(voltages[0])).mean() > 0.5:
        voltages = [summaries[key] for key in ("v_min", "v_max") if key in summaries] or voltages
    if not voltages:
        raise NoCells(_why_no_cells(sample, summaries, free()))
    # Where cells are listed and probes are not, the extreme temperatures are its probes too, unless it is plain.
    as_probes = {summaries.get(key) for key in ("t_min", "t_max") if listed_cells and key not in table.names}
    taken |= set(summaries.values()) - as_probes
    current = Current(one("current")) if "current" in picked else find_current(sample, voltages, free(), mislead)
    taken |= set(present([current.column, current.discharge, current.direction]))
    blocks = [] if mislead else [block for block in blocks if taken.isdisjoint(block.members)]
    named = [] if mislead else free()
    if "temperatures" in picked:
        probes = slots("temperatures")
    else:
        probes = others.find_probes(sample, blocks, named, len(cells.slots))
    soc = one("soc") if "soc" in picked else others.find_state_of_charge(sample, cells.slots, free(), mislead)
    if cells.by_content and not probes and "temperatures" not in picked:
        others.note_possible_probes(sample, [index for index in free() if index != soc])
    flags = [block.slots for block in blocks if block.header.has("balancing") and len(block.slots) == len(cells.slots)]
    proven = {"cells": by_place(listed_cells)} if cells.by_content else {}
    proven |= {"names": "mislead", "soc": by_place(present([soc]))} if mislead and cells.by_content else {}
    proven |= {"current": by_place(present([current.column]))} if current.by_content else {}
    return Roles(
        time=time,
        current=current.column,
        cells=cells.slots,
        temperatures=probes,
        soc=soc,
        balancing=slots("balancing") if "balancing" in picked else next(iter(flags), []),
        insulation=one("insulation") if "insulation" in picked else others.find_insulation(sample, named),
        summaries=summaries,
        discharge_current=current.discharge,
        direction=current.direction,
        proven=proven,
    )


def _summaries(sample: Sample, picked: dict[str, list[int]], cells: Cells, free: list[int]) -> dict[str, int]:
    table, listed_cells = sample.table, present(cells.slots)
    named = [] if cells.names_mislead else [index for index in free if not sample.headers[index].has(*ELSEWHERE)]
    found = {key: index for key, index in find_summaries(table, sample.headers, named).items() if key not in picked}
    found |= {key: picked[key][0] for key in _SUMMARY_KEYS if picked.get(key)}
    read = [index for index in listed_cells if sample.level(index) > 0]
    among = [found["pack_v"]] if "pack_v" in found else free if cells.by_content and "pack_v" not in picked else []
    if read and among and (pack := together.pack_column(sample, read, among)):
        if together.adds_up(pack[1], len(read)):
            found["pack_v"] = pack[0]
        elif pack[1] > len(cells.slots) + 0.5 and not together.adds_up(pack[1], len(cells.slots)):
            table.notes.append(
                f"The voltage in {quoted(table._title(pack[0]))} is that of about {pack[1]:.0f} cells, but the log "
                f"lists {len(cells.slots)}. The others are not watched."
            )
    return found


def _why_no_cells(sample: Sample, summaries: dict[str, int], free: list[int]) -> str:
    table, headers = sample.table, sample.headers
    remedy = "name them with the option map: cells=NAME*, or v_min=NAME,v_max=NAME."
    if "pack_v" in summaries:
        return (
            f"No column holds a cell voltage, only the pack's voltage, in {quoted(table.names[summaries['pack_v']])}. "
            f"{_ONLY_THE_PACK} {seen(table)} If they are here, {remedy}"
        )
    low = [index for index in free if headers[index].has("voltage") and headers[index].unit == "V"]
    if low := [index for index in low if 0 < sample.level(index) < 1.5 and not headers[index].has("extreme", "dv")]:
        return (
            f"No column holds a cell voltage: {listed(table, low)} is about {sample.level(low[0]):.2g} V, too low for "
            f"a lithium-ion cell. Is it a half cell? {seen(table)} To read it all the same, {remedy}"
        )
    maybe = [index for index in free if sample.could_be_a_cell(index)]
    doubt = f" Nothing shows that {listed(table, maybe)} is one, though it lies in that range." if maybe else ""
    return f"No column holds a cell voltage.{doubt} {seen(table)} If they are here, {remedy}"
