"""A repaired cell is judged only by what came after its repair."""

from dataclasses import dataclass, replace

from diagnostics.interface import CellFloor, Judgement, Sign


@dataclass(frozen=True)
class Repair:
    time_s: float
    cells: tuple[int, ...] = ()  # from 1; none: the whole pack


def latest_by_time(repairs: list[Repair]) -> dict[float, set[int]]:
    """The cells that were last repaired at each time, oldest first."""
    latest = {cell: repair.time_s for repair in sorted(repairs, key=lambda each: each.time_s) for cell in repair.cells}
    return {time_s: {cell for cell in latest if latest[cell] == time_s} for time_s in sorted(set(latest.values()))}


def spliced(whole: Judgement, after: Judgement | None, cells: set[int]) -> Judgement:
    """One detector's judgement of the whole record, with these cells' part taken from its judgement since."""
    after = after or Judgement()

    def is_theirs(sign: Sign) -> bool:
        return sign.cell in cells if sign.cell else bool(sign.cells) and set(sign.cells) <= cells

    flagged = None
    if whole.flagged is not None:
        flagged = sorted({*whole.flagged} - cells | {*(after.flagged or ())} & cells)
    too_new = CellFloor(None, "replaced_part", "Its repair is not confirmed yet: that needs 4 days of use.")
    floors = tuple(
        floor if cell not in cells else after.cell_floors[cell - 1] if after.cell_floors else too_new
        for cell, floor in enumerate(whole.cell_floors, 1)
    )
    return replace(
        whole,
        cell_floors=floors,
        signs=[*(sign for sign in whole.signs if not is_theirs(sign)), *filter(is_theirs, after.signs)],
        flagged=flagged,
        against={cell: text for cell, text in whole.against.items() if cell not in cells}
        | {cell: text for cell, text in after.against.items() if cell in cells},
    )
