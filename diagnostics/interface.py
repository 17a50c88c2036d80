"""The two-stage interface: `measure` reduces a segment to a small record, `judge` looks across records."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from diagnostics import wording
from diagnostics._episodes import Episode
from diagnostics.arrays import DAY_S, Floats
from diagnostics.results import ExplanationJson, Facts
from diagnostics.segments import Segment, Span
from diagnostics.spec import PackSpec
from diagnostics.views import NoView, View

Record = dict[str, np.ndarray]
History = Sequence[tuple[Span, Record]]  # oldest first, never empty
LOOK_BACK_S = 120 * DAY_S
ONE_EVENT_WITHIN_S = 1800.0  # two spells of heat that are no further apart are one thermal event
LASTING_SAMPLES = 3  # fewer may be a glitch


_Row = TypeVar("_Row", bound=tuple)


def as_rows(rows: Sequence[_Row], kind: type[_Row]) -> Floats:
    """Named tuples of numbers as one array of a record. The order of their fields is part of the stored format."""
    return np.array(rows, float).reshape(-1, len(kind.__annotations__))


def stored_rows(history: History, name: str, kind: type[_Row]) -> list[_Row]:
    """The reverse of `as_rows`, over all records that have this array."""
    types = kind.__annotations__.values()
    return [
        kind(*(type_(value) for type_, value in zip(types, row, strict=True)))
        for _, record in history
        if name in record
        for row in record[name].tolist()
    ]


def lasting_across(history: History, name: str, kind: type[_Row], key: Callable[[_Row], Hashable]) -> list[list[_Row]]:
    """The runs of rows that have one key in `LASTING_SAMPLES` or more records running.

    In sparse telemetry each sample is a segment of its own, so no one record can show that something lasts.
    """
    found, going_on = list[list[_Row]](), dict[Hashable, list[_Row]]()
    for entry in history:
        if going_on or name in entry[1]:
            rows = {key(row): row for row in stored_rows([entry], name, kind)}
            going_on = {own: going_on.get(own, []) for own in rows}
            for own, run in going_on.items():
                run.append(rows[own])
                if len(run) == LASTING_SAMPLES:
                    found.append(run)  # and it goes on growing there
    return found


class Skip(Exception):
    """The detector cannot judge this data. The message says what it lacks."""


class Sized(NamedTuple):
    """A short's resistance as it was measured at one time, with its 90% range."""

    time_s: float
    ohm: float
    low_ohm: float
    high_ohm: float


@dataclass(frozen=True)
class Leak:
    """The size of a short. The ranges are 90% ranges."""

    ohm: float
    ohm_range: tuple[float, float]
    percent_per_day: float | None = None
    percent_per_day_range: tuple[float, float] | None = None
    growing: bool = False
    critical_in_s: tuple[float, float] | None = None  # soonest and latest, if it keeps growing as it has
    history: tuple[Sized, ...] = ()
    lost_percent: float | None = None  # since it began. None: the verdict adds it up from the history
    current_ma: float | None = None  # set by the verdict

    @classmethod
    def of(cls, ohm: float, ohm_range: tuple[float, float], voltage_v: float, spec: PackSpec, **rest: Any) -> "Leak":
        if not spec.capacity_ah:
            return cls(ohm, ohm_range, **rest)
        at_one_ohm = 100 * 24 * voltage_v / spec.capacity_ah
        return cls(ohm, ohm_range, at_one_ohm / ohm, (at_one_ohm / ohm_range[1], at_one_ohm / ohm_range[0]), **rest)

    def is_critical(self, spec: PackSpec) -> bool:
        """By its heat, or by how fast it drains the cell."""
        limits, percent_per_hour = spec.thresholds, (self.percent_per_day or 0) / 24
        hot = wording.significant(self.ohm) <= limits.short_critical_ohm
        return hot or percent_per_hour >= limits.short_critical_percent_per_hour


@dataclass(frozen=True)
class CellFloor:
    """The fastest steady leak that one cell could have without a finding."""

    leak: Leak | None  # None: any
    explanation: str = "leak"  # what could hide it
    reason: str = ""  # the same in words


def worst_floor(floors: Sequence[CellFloor], reported: Collection[int] = ()) -> Leak | None:
    """Of the cells that have no finding of a leak. None if one of them has no floor."""
    leaks = [floor.leak for cell, floor in enumerate(floors, 1) if cell not in reported]
    return min(filter(None, leaks), key=lambda leak: leak.ohm, default=None) if all(leaks) else None


@dataclass(frozen=True)
class Sign:
    """One detector's evidence of one fault. Cells count from 1."""

    kind: str
    cell: int | None  # None: the whole pack, or the group in `cells`
    since_s: float
    detected_s: float
    summary: str
    size: float = 0.0  # percent for look-alikes, seconds for sensors
    leak: Leak | None = None
    severity: str | None = None  # None: the verdict grades it by its size
    measured_s: float = 0.0  # how recent the data behind its size is
    ended_s: float | None = None
    cells: tuple[int, ...] = ()
    conclusive: bool = True  # False: it can support another detector's finding, but not raise one
    explanations: tuple[ExplanationJson, ...] = ()  # that competed for it, the winner first
    blinds: bool = False  # while it lasts, no leak can be ruled out
    may_be_emptied: bool = False  # a cell that may be empty has no detection limit
    parts: tuple[str, ...] = ()  # where it is, if that is no cell: "probe 3", "current sensor"
    episodes: tuple[Episode, ...] = ()  # each time that it happened, for a fault that comes and goes
    may_follow_a_short: bool = False  # a short in its cell would bring it about

    @property
    def members(self) -> tuple[int, ...]:
        """Its one cell, or its group."""
        return self.cells or tuple(filter(None, [self.cell]))

    @property
    def places(self) -> tuple[str, ...]:
        return self.parts or tuple(f"cell {cell}" for cell in self.members) or ("pack",)

    @property
    def last_evidence_s(self) -> float:
        return max(self.detected_s, self.measured_s)


@dataclass(frozen=True)
class Judgement:
    signs: Sequence[Sign] = ()
    flagged: Sequence[int] | None = None  # None: the cells of its shorts and thermal events
    against: dict[int, str] = field(default_factory=dict)  # by cell, why it sees no short there
    floor: Leak | None = None  # the smallest steady leak that it would have found; None if it rules out none
    floor_span_s: float | None = None  # how long that leak would have had to last
    floor_until_s: float = 0.0  # how recent the data behind it is, where a later sign could be set against it
    facts: Facts = field(default_factory=Facts)  # more entries for the diagnosis
    view: View = field(default_factory=NoView)  # what the pack page draws
    cell_floors: tuple[CellFloor, ...] = ()  # one a cell, where they differ; `floor` is then the worst


@dataclass(frozen=True)
class Detector:
    name: str
    title: str
    version: int  # raise it when `measure` changes, so that stored records are made again
    measure: Callable[[Segment, PackSpec], Record | None]  # None: nothing in this segment concerns it
    judge: Callable[[History, PackSpec], Judgement]
    needs: str  # the reason for skipping when no segment concerned it
    look_back_s: float = LOOK_BACK_S
    reads_backlog: bool = False  # whether it can use samples whose times are only those of their arrival


def require_neighbours(segment: Segment, spec: PackSpec, *, now_and_then: bool = False) -> None:
    if segment.is_extremes and not (now_and_then and segment.log.cell_count):
        raise Skip("needs every cell's voltage; this log has the lowest and the highest")
    if spec.layout not in ("series", "modules") or segment.log.cell_count < 3:
        raise Skip(f"needs the voltages of 3 or more cells in series; this log has {segment.log.cell_count}")


def require_charge_count(segment: Segment, spec: PackSpec) -> float:
    """The rated capacity, if charge can be counted."""
    if not segment.has_current:
        raise Skip("needs the current")
    if not spec.capacity_ah:
        raise Skip("needs the pack's capacity, which this log is too short to show")
    return spec.capacity_ah
