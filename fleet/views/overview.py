"""The first screen: which vehicles to pull today, and why."""

from datetime import timedelta
from typing import Any

from django.db.models import Count, F, Q
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.utils import timezone

from diagnostics import wording
from fleet.access import roles
from fleet.charts.faults import over_time
from fleet.intake import demo
from fleet.models import Destination, Role, Status
from fleet.models.faults import FaultQuerySet
from fleet.models.packs import STATES
from fleet.running import monitoring
from fleet.storage.codec import jsonable
from fleet.views.paging import number_in, page_of, text_asked

SOON = timedelta(days=7)
_LISTED = 5
_SORTS: dict[str, Any] = {
    "status": Status.worst_first("state"),
    "serial": F("serial"),
    "leak": -F("leak_percent_per_day"),
    "lowest": F("lowest_cell_percent"),
    "fleet": F("fleet__name"),
    "seen": F("last_sample_at"),
}


def _in_chosen_fleet(request: HttpRequest, path: str) -> Q:
    return Q(**{path: chosen}) if (chosen := number_in(request.GET.get("fleet", ""))) else Q()


def _to_pull(faults: FaultQuerySet) -> FaultQuerySet:
    """Critical, or growing so fast that it may be within a week."""
    soon = wording.iso(round((timezone.now() + SOON).timestamp()))
    growing = Q(finding__growing=True, finding__critical_between__0__lte=soon)
    return faults.queued().filter(Q(severity="critical") | growing).worst_first()


def fleet(request: HttpRequest) -> HttpResponse:
    visible = roles.packs_of(request.user).filter(_in_chosen_fleet(request, "fleet"))
    faults = (
        roles.faults_of(request.user)
        .filter(_in_chosen_fleet(request, "pack__fleet"))
        .select_related("pack", "assignee")
    )
    packs, state, search = visible.with_state(), request.GET.get("status", ""), text_asked(request, "search")
    counts = dict(packs.order_by().values_list("state").annotate(Count("pk")))
    if state in STATES:
        packs = packs.filter(state=state)
    if search:
        packs = packs.filter(Q(serial__icontains=search) | Q(name__icontains=search))
    sort = sort if (sort := request.GET.get("sort", "")).removeprefix("-") in _SORTS else "status"
    key = _SORTS[sort.removeprefix("-")]
    order = key.desc(nulls_last=True) if sort.startswith("-") else key.asc(nulls_last=True)
    packs = packs.order_by(order, _SORTS["leak"].asc(nulls_last=True), "serial")
    known = None if search else counts.get(state, 0) if state in STATES else sum(counts.values())
    # Sorting whole rows would cost more than all else in a large fleet.
    page = page_of(request, packs.values_list("pk", flat=True), count=known)
    rows = packs.filter(pk__in=list(page)).select_related("fleet")
    worse = faults.queued().filter(worsened_at__gte=timezone.now() - timedelta(days=1)).worst_first()
    seeding, backlog = demo.progress(visible), monitoring.backlog(visible)
    failing = Destination.objects.filter(failing_since__isnull=False, fleet__in=roles.fleets_of(request.user))
    context = {
        "tiles": [(value, counts.get(value, 0)) for value in STATES],
        "total": sum(counts.values()),
        "unwatched": counts.get("silent", 0) + counts.get("unknown", 0),
        "page": page,
        "packs": rows,
        "to_pull": page_of(request, _to_pull(faults), "pull", _LISTED),
        "worse": page_of(request, worse, "worse", _LISTED),
        "fleets": list(roles.fleets_of(request.user)),
        "chosen_fleet": number_in(request.GET.get("fleet", "")),
        "may_add": request.user.is_superuser or roles.fleets_of(request.user, Role.ADMIN).exists(),
        "status": state,
        "search": search,
        "sort": sort,
        "demo": seeding,
        "backlog": backlog,
        "failing": failing.filter(_in_chosen_fleet(request, "fleet")).select_related("fleet")[:_LISTED],
        "busy": backlog.uploads or bool(seeding and seeding.done < seeding.total),
        "origin": request.build_absolute_uri("/"),
    }
    return render(request, "fleet.html", context)


def faults_over_time(request: HttpRequest) -> HttpResponse:
    faults = roles.faults_of(request.user).filter(_in_chosen_fleet(request, "pack__fleet"))
    return JsonResponse(jsonable(over_time(faults)))
