"""Detection limits: a cell's is that of the detector that sees it best, and the pack's that of its worst cell."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from diagnostics import wording
from diagnostics.interface import DetectionLimit, Evaluation, ShortSize, worst_limit
from diagnostics.results import DoubtJson
from diagnostics.verdict.findings import Finding, cells_losing_charge

_BEHIND = "It could be self-discharging behind the lowest cell."
_DEAD = "It has read far below empty. Unless its sensor has failed, a short may have drained it."
_IN_DOUBT = 2.0  # times the median cell's detection limit


def _ohm(size: ShortSize | None) -> float:
    return size.ohm if size else 0.0


def stated_rate(size: ShortSize | None) -> float | None:
    """The rate of self-discharge as it is stated: to two figures, and never rounded down."""
    if not (size and size.percent_per_day):
        return None
    step = 10 ** (math.floor(math.log10(size.percent_per_day)) - 1)
    return wording.significant(math.ceil(size.percent_per_day / step - 1e-9) * step, 2)


@dataclass(frozen=True)
class DetectionLimits:
    by_cell: tuple[DetectionLimit, ...]  # empty where no detector tells cells apart
    reported: frozenset[int]  # the cells that a finding says are losing charge
    worst: ShortSize | None

    @classmethod
    def of(cls, evaluations: Collection[Evaluation], findings: list[Finding]) -> "DetectionLimits":
        evidence = [finding.sign for finding in findings]
        reported = cells_losing_charge(evidence)
        if any(each.kind == "thermal_event" or each.blinds for each in evidence):
            return cls((), reported, None)  # the days before it say nothing of the cells now
        empty = {cell for each in evidence if each.may_be_emptied for cell in each.cells or [each.cell]}
        if None not in empty and (by_cell := _best_for_each_cell(evaluations, empty)):
            return cls(by_cell, reported, worst_limit(by_cell, reported))
        return cls((), reported, None if empty else max((each.floor for each in evaluations), key=_ohm, default=None))

    @property
    def usual(self) -> ShortSize | None:
        """The worst detection limit of the cells that are not in doubt."""
        return worst_limit(self.by_cell, self.reported | {cell for doubt in self.doubts for cell in doubt["cells"]})

    @property
    def doubts(self) -> list[DoubtJson]:
        """The cells that could hide clearly more than the rest, worst first."""
        ohms = [limit.leak.ohm for limit in self.by_cell if limit.leak]
        least_ohm = float(np.median(ohms)) / _IN_DOUBT if ohms else np.inf
        alike = defaultdict(list)
        for cell, limit in sorted(enumerate(self.by_cell, 1), key=lambda each: _ohm(each[1].leak)):
            if cell not in self.reported and _ohm(limit.leak) < least_ohm:
                alike[limit.explanation, limit.reason, limit.leak is None].append(cell)
        return [
            {
                "cells": sorted(cells),
                "percent_per_day": stated_rate(self.by_cell[cells[0] - 1].leak),
                "explanation": explanation,
                "reason": reason,
            }
            for (explanation, reason, _), cells in alike.items()
        ]


def _best_for_each_cell(evaluations: Collection[Evaluation], empty: set[int | None]) -> tuple[DetectionLimit, ...]:
    # Of detectors that have no limit for a cell, the one with the longest look-back says why.
    telling = sorted((each for each in evaluations if each.cell_floors), key=lambda each: -(each.floor_span_s or 0))
    whole = [
        DetectionLimit(each.floor, "thin_log", _BEHIND) for each in evaluations if each.floor and not each.cell_floors
    ]
    return tuple(
        DetectionLimit(None, "leak", _DEAD) if cell in empty else max((*own, *whole), key=lambda each: _ohm(each.leak))
        for cell, own in enumerate(zip(*(each.cell_floors for each in telling), strict=True), 1)
    )
