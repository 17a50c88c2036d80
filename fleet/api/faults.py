from datetime import datetime
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Field, Router, Schema
from ninja.pagination import paginate

from fleet.api.access import require_user
from fleet.api.paging import Paging
from fleet.api.problems import documented
from fleet.models import Fault, Status
from fleet.models.faults import OPEN_STATES

router = Router(tags=["faults"])


class EventOut(Schema):
    at: datetime
    sample_at: datetime | None
    action: str
    severity: str
    text: str


class FaultOut(Schema):
    id: int
    pack: str = Field(validation_alias="pack.serial")
    cell: int | None
    kind: str
    severity: str
    state: Fault.State
    present: bool = Field(description="Whether the latest diagnosis still has it")
    since: datetime
    detected_at: datetime
    last_seen_at: datetime
    summary: str = Field(validation_alias="finding.summary")
    short_ohm: float | None = Field(validation_alias="finding.short_ohm")
    finding: dict[str, Any]
    events: list[EventOut]


@router.get("/faults", response=list[FaultOut], openapi_extra=documented())
@paginate(Paging)
def list_faults(
    request: HttpRequest,
    pack: str | None = None,
    fleet: str | None = None,
    kind: str | None = None,
    severity: str | None = None,
    state: Fault.State | None = None,
    open: bool | None = None,
) -> QuerySet[Fault]:
    """Worst first."""
    require_user(request)
    given = {"pack__serial": pack, "pack__fleet__name": fleet, "kind": kind, "severity": severity, "state": state}
    faults = Fault.objects.filter(**{name: value for name, value in given.items() if value})
    if open is not None:
        faults = faults.filter(state__in=OPEN_STATES) if open else faults.exclude(state__in=OPEN_STATES)
    return (
        faults.select_related("pack")
        .prefetch_related("events")
        .order_by(Status.worst_first("severity"), "-detected_at", "pk")
    )
