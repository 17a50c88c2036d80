import math

from django.contrib.auth.decorators import login_required
from django.core.paginator import Paginator
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, render

from diagnostics.detectors import DETECTORS
from fleet.charts import CHARTS, Evidence
from fleet.codec import jsonable
from fleet.diagnosing import waiting_uploads
from fleet.models import FaultEvent, Pack
from fleet.models.faults import OPEN_STATES

ROWS = 10


@login_required
def page(request: HttpRequest, serial: str) -> HttpResponse:
    pack = get_object_or_404(Pack.objects.select_related("fleet"), serial=serial)
    evidence = Evidence.of(pack)
    states = evidence.diagnosis["detectors"]
    context = {
        "pack": pack,
        "diagnosis": evidence.diagnosis,
        "unseen_faults": pack.faults.filter(state__in=OPEN_STATES, present=False),
        "charts": [chart for chart in CHARTS.values() if chart.applies(evidence)],
        "detectors": [(detector, states[detector.name]) for detector in DETECTORS if detector.name in states],
        "titles": {detector.name: detector.title for detector in DETECTORS},
        "events": Paginator(
            FaultEvent.objects.filter(fault__pack=pack).select_related("fault", "user").order_by("-pk"), ROWS
        ).get_page(request.GET.get("events")),
        "cycles": Paginator(pack.cycles.all(), ROWS).get_page(request.GET.get("cycles")),
        "uploads": Paginator(pack.uploads.defer("body"), ROWS).get_page(request.GET.get("uploads")),
        "busy": pack.stale or waiting_uploads().filter(pack=pack).exists(),
        "version": evidence.made_at,
    }
    return render(request, "pack.html", context)


@login_required
def chart(request: HttpRequest, serial: str, name: str) -> HttpResponse:
    """A Plotly figure. Those that show samples take `from` and `to`, in Unix seconds."""
    try:
        window = (float(request.GET["from"]), float(request.GET["to"])) if "from" in request.GET else None
    except (KeyError, ValueError):
        window = None
    if window and not (math.isfinite(sum(window)) and 0 <= window[0] < window[1] < 1e10):
        window = None
    evidence = Evidence.of(get_object_or_404(Pack, serial=serial), window)
    if name not in CHARTS or not CHARTS[name].applies(evidence):
        raise Http404
    return JsonResponse(jsonable(CHARTS[name].draw(evidence)))
