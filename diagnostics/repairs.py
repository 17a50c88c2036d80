"""A repaired cell or part is judged only by what came after its repair."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from diagnostics.interface import CellFloor, Judgement, Sign


@dataclass(frozen=True)
class Repair:
    time_s: float
    cells: tuple[int, ...] = ()  # from 1. With no parts either: the whole pack
    parts: tuple[str, ...] = ()  # places that are no cells, such as "insulation" or "probe 3"

    @property
    def is_of_the_whole_pack(self) -> bool:
        return not self.cells and not self.parts

    def mends(self, cells: Collection[int], places: Collection[str]) -> bool:
        """Whether it takes in all of a fault's cells, or for a fault with none, all of its places."""
        is_theirs = set(cells) <= set(self.cells) if cells else bool(places) and set(places) <= set(self.parts)
        return self.is_of_the_whole_pack or is_theirs


_PART = re.compile(
    r"insulation|probe [1-9]\d{0,3}|hottest probe|current sensor|logger|(lowest|highest) cell|cell (list|numbers)|"
    r"min/max cell voltages"
)


def _checked_parts(parts: Iterable[str]) -> tuple[str, ...]:
    for part in (parts := sorted(set(parts))):
        if not _PART.fullmatch(part):
            raise ValueError(
                f"A part is named as in a finding's places, such as insulation or probe 3, not {part[:30]!r}."
            )
    return tuple(parts)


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


def _with_parts_repaired(whole: Judgement, after: Judgement | None, repair: Repair) -> Judgement:
    """The same for the parts of one repair, which have no detection limits."""
    earlier = [sign for sign in whole.signs if sign.members or not repair.mends((), sign.places)]
    later = [sign for sign in (after.signs if after else ()) if not sign.members and repair.mends((), sign.places)]
    return replace(whole, signs=[*earlier, *later])
