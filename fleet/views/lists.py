from django.contrib.auth.decorators import login_required
from django.core.paginator import Paginator
from django.db.models import Count, Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from fleet import demo
from fleet.diagnosing import waiting_uploads
from fleet.models import Fault, Pack, Status
from fleet.models.faults import OPEN_STATES

PAGE_SIZE = 50


@login_required
def fleet(request: HttpRequest) -> HttpResponse:
    packs = Pack.objects.select_related("fleet")
    counts = dict(packs.order_by().values_list("status").annotate(Count("pk")))
    status, search = request.GET.get("status", ""), request.GET.get("search", "").replace("\x00", "").strip()
    if status in Status.values:
        packs = packs.filter(status=status)
    if search:
        packs = packs.filter(Q(serial__icontains=search) | Q(name__icontains=search) | Q(fleet__name__icontains=search))
    seeding = demo.progress()
    context = {
        "tiles": [(value, counts.get(value, 0)) for value in Status.values],
        "total": sum(counts.values()),
        "page": Paginator(packs.order_by(Status.worst_first("status"), "serial"), PAGE_SIZE).get_page(
            request.GET.get("page")
        ),
        "status": status,
        "search": search,
        "demo": seeding,
        "busy": waiting_uploads().exists() or bool(seeding and seeding.done < seeding.total),
    }
    return render(request, "fleet.html", context)


@login_required
def faults(request: HttpRequest) -> HttpResponse:
    closed = request.GET.get("show") == "closed"
    every = Fault.objects.select_related("pack__fleet").order_by(Status.worst_first("severity"), "-detected_at", "pk")
    shown = every.exclude(state__in=OPEN_STATES) if closed else every.filter(state__in=OPEN_STATES)
    return render(
        request,
        "faults.html",
        {"page": Paginator(shown, PAGE_SIZE).get_page(request.GET.get("page")), "closed": closed},
    )
