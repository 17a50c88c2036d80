"""What the data rules out: a cell's floor from the detector that sees it best, the pack's from its worst cell."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from diagnostics import wording
from diagnostics.interface import CellFloor, Judgement, Leak, worst_floor
from diagnostics.results import DoubtJson
from diagnostics.verdict import Finding

_BEHIND = "It could be leaking behind the lowest cell."
_DEAD = "It has read far below empty. Unless its sensor has failed, a short may have drained it."
_IN_DOUBT = 2.0  # times the median cell's floor


def _ohm(leak: Leak | None) -> float:
    return leak.ohm if leak else 0.0


def stated_rate(leak: Leak | None) -> float | None:
    """To two figures, and never rounded down."""
    if not (leak and leak.percent_per_day):
        return None
    step = 10 ** (math.floor(math.log10(leak.percent_per_day)) - 1)
    return wording.significant(math.ceil(leak.percent_per_day / step - 1e-9) * step, 2)


@dataclass(frozen=True)
class Floors:
    by_cell: tuple[CellFloor, ...]  # empty where no detector tells cells apart
    reported: frozenset[int]  # the cells that a finding says are leaking
    worst: Leak | None

    @classmethod
    def of(cls, judgements: Iterable[Judgement], findings: list[Finding]) -> "Floors":
        signs, judgements = [finding.sign for finding in findings], list(judgements)
        leaks = [sign for sign in signs if sign.kind in ("short", "drain")]
        reported = frozenset(cell for sign in leaks for cell in sign.cells or [sign.cell] if cell)
        if any(sign.kind == "thermal_event" or sign.blinds for sign in signs):
            return cls((), reported, None)  # the days before it say nothing of the cells now
        # Of detectors that see nothing in a cell, the one with the longest memory says why.
        telling = sorted((each for each in judgements if each.cell_floors), key=lambda each: -(each.floor_span_s or 0))
        dead = {cell for sign in signs if sign.may_be_emptied for cell in sign.cells or [sign.cell]}
        if not telling or None in dead:
            floors = () if dead else (each.floor for each in judgements)
            return cls((), reported, max(floors, key=_ohm, default=None))
        whole = [
            CellFloor(each.floor, "thin_log", _BEHIND) for each in judgements if each.floor and not each.cell_floors
        ]
        by_cell = tuple(
            CellFloor(None, "leak", _DEAD) if cell in dead else max((*own, *whole), key=lambda floor: _ohm(floor.leak))
            for cell, own in enumerate(zip(*(each.cell_floors for each in telling), strict=True), 1)
        )
        return cls(by_cell, reported, worst_floor(by_cell, reported))

    @property
    def usual(self) -> Leak | None:
        """The worst floor of the cells that are not in doubt."""
        return worst_floor(self.by_cell, self.reported | {cell for doubt in self.doubts for cell in doubt["cells"]})

    @property
    def doubts(self) -> list[DoubtJson]:
        """The cells that could hide clearly more than the rest, worst first."""
        ohms = [floor.leak.ohm for floor in self.by_cell if floor.leak]
        least_ohm = float(np.median(ohms)) / _IN_DOUBT if ohms else np.inf
        alike = defaultdict(list)
        for cell, floor in sorted(enumerate(self.by_cell, 1), key=lambda each: _ohm(each[1].leak)):
            if cell not in self.reported and _ohm(floor.leak) < least_ohm:
                alike[floor.explanation, floor.reason, floor.leak is None].append(cell)
        return [
            {
                "cells": sorted(cells),
                "percent_per_day": stated_rate(self.by_cell[cells[0] - 1].leak),
                "explanation": explanation,
                "reason": reason,
            }
            for (explanation, reason, _), cells in alike.items()
        ]
