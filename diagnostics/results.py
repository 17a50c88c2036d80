"""The diagnosis as it is stored, sent and shown. docs/api.md says what each field means."""

from typing import NotRequired, TypedDict


class SizeJson(TypedDict):
    at: str
    short_ohm: float
    short_ohm_range: list[float]


class ExplanationJson(TypedDict):
    name: str
    fit_percent: int  # of the fall, that it can account for
    won: bool


class FindingJson(TypedDict):
    cell: int | None
    cells: list[int]
    kind: str
    severity: str
    since: str
    detected_at: str
    ended_at: str | None
    short_ohm: float | None
    short_ohm_range: list[float] | None
    leak_percent_per_day: float | None
    leak_percent_per_day_range: list[float] | None
    growing: bool
    critical_between: list[str] | None
    size_percent: float | None
    detectors: list[str]
    summary: str
    next_step: str
    evidence: dict[str, str]
    evidence_against: dict[str, str]
    history: list[SizeJson]
    explanations: NotRequired[list[ExplanationJson]]
    last_heat_at: NotRequired[str]  # of a thermal event
    found_in: NotRequired[str]  # "earlier data" or "upload", where it is not the samples that are judged now


class DetectorState(TypedDict):
    state: str  # ran, skipped or failed
    reason: str | None
    flagged: list[int]


class FloorJson(TypedDict):
    percent_per_day: float | None
    short_ohm: float


class DoubtJson(TypedDict):
    """Cells that could hide clearly more than the rest, for one reason."""

    cells: list[int]
    percent_per_day: float | None  # the worst of their floors; None if they could hide anything
    explanation: str
    reason: str


class LoggingJson(TypedDict):
    kind: str  # rich, thin or extremes
    can_show: str
    would_help_most: str | None


class DataQuality(TypedDict):
    since: str
    trusted_voltage_percent: float
    left_out: list[str]


class Facts(TypedDict, total=False):
    """What single detectors add to the diagnosis."""

    balancing_logged: bool
    smallest_visible_new_leak_percent_per_day: float
    capacity_ah: float
    logging: LoggingJson
    curve: str  # whose voltage curve was borrowed: "pack type" or "chemistry"
    not_judged: str  # why a detector that ran rules out nothing
    caveat: str
    data_quality: DataQuality


class DiagnosisJson(Facts):
    """A pack with no telemetry has only the required fields."""

    status: str
    summary: str
    findings: list[FindingJson]
    detectors: dict[str, DetectorState]
    assurance: NotRequired[str]
    smallest_visible_leak: NotRequired[FloorJson | None]
    cell_floors_percent_per_day: NotRequired[list[float | None]]
    cells_in_doubt: NotRequired[list[DoubtJson]]
    notes: NotRequired[list[str]]
    unconfirmed_repair_at: NotRequired[str]
