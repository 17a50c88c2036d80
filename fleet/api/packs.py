from datetime import datetime
from typing import Any, Literal

from django.db import IntegrityError, transaction
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from ninja import Field, Router, Schema
from ninja import Status as Answer
from ninja.errors import HttpError
from ninja.pagination import paginate

from diagnostics.readers.errors import quoted
from fleet.api.access import find_pack, require_user
from fleet.api.paging import Paging
from fleet.api.problems import documented
from fleet.models import Fleet, Pack, Status, Token
from fleet.models.packs import DEFAULT_FLEET

router = Router(tags=["packs"])


class NewPack(Schema):
    model_config = {"extra": "forbid"}  # a misspelt field would otherwise be lost silently

    serial: str = Field(max_length=64)
    chemistry: Literal["nmc", "lfp"]
    capacity_ah: float = Field(description="Rated, of one series element")
    fleet: str | None = Field(None, max_length=100, description="Made if it does not exist")
    name: str | None = Field(None, max_length=200)
    layout: Literal["series", "modules", "parallel", "cell"] | None = None
    bleed_ohm: float | None = None
    cell_type: str | None = None
    measured_capacity_ah: float | None = None
    timezone: str | None = Field(None, description="Of uploaded times that name none")
    simulated: bool = Field(False, description="Marks it as such, and lets `packwarden demo remove` delete it")


class PackOut(Schema):
    serial: str
    name: str
    fleet: str = Field(validation_alias="fleet.name")
    simulated: bool
    chemistry: str
    capacity_ah: float
    layout: str
    bleed_ohm: float | None
    cell_type: str
    measured_capacity_ah: float | None
    timezone: str
    cell_count: int
    status: Status = Field(description="The worst open fault's severity, else ok or unknown")
    summary: str
    first_sample_at: datetime | None
    last_sample_at: datetime | None


class CreatedPack(PackOut):
    upload_token: str = Field(description="Shown only this once")


@router.post("/packs", response={201: CreatedPack}, openapi_extra=documented(400, 409))
def create_pack(request: HttpRequest, given: NewPack) -> Answer:
    require_user(request, "fleet.add_pack")
    taken = HttpError(409, f"There is already a pack {quoted(given.serial)}.")
    try:
        with transaction.atomic():
            fleet, _ = Fleet.objects.get_or_create(name=(given.fleet or "").strip() or DEFAULT_FLEET)
            pack = Pack(fleet=fleet, **given.model_dump(exclude={"fleet"}, exclude_none=True))
            pack.full_clean(validate_unique=False)
            pack.save()
            pack.upload_token = Token.issue(pack=pack)  # type: ignore[attr-defined]
    except IntegrityError:
        raise taken from None
    return Answer(201, pack)


@router.get("/packs", response=list[PackOut], openapi_extra=documented())
@paginate(Paging)
def list_packs(
    request: HttpRequest, fleet: str | None = None, status: Status | None = None, search: str | None = None
) -> QuerySet[Pack]:
    """Worst first."""
    require_user(request)
    filters = {name: value for name, value in (("fleet__name", fleet), ("status", status)) if value}
    matching = Q(serial__icontains=search) | Q(name__icontains=search) if search else Q()
    return (
        Pack.objects.select_related("fleet")
        .filter(matching, **filters)
        .order_by(Status.worst_first("status"), "serial")
    )


@router.get("/packs/{serial}", response=PackOut, openapi_extra=documented(404))
def get_pack(request: HttpRequest, serial: str) -> Pack:
    return find_pack(request, serial)


@router.get("/packs/{serial}/diagnosis", response=dict[str, Any], openapi_extra=documented(404))
def get_diagnosis(request: HttpRequest, serial: str) -> dict[str, Any]:
    """What the data says now: `status`, `findings` and `detectors`, as `packwarden diagnose --json` prints them."""
    return find_pack(request, serial).diagnosis()
