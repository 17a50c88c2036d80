"""Dropping many vehicles' logs in at once."""

from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.http import require_POST

from diagnostics.readers.files.containers import MAX_FILE_BYTES
from fleet.access import roles
from fleet.intake.sorting import Sorted, sort_in
from fleet.models import Pack, Role


def _sorted(request: HttpRequest, *, dry_run: bool) -> list[Sorted]:
    fleets = roles.fleets_of(request.user, Role.OPERATOR)
    if not (request.user.is_superuser or fleets.exists()):
        raise PermissionDenied("This needs the role operator in a fleet. One of its admins can give it.")
    files = ((file.name or "", file.read(MAX_FILE_BYTES + 1)) for file in request.FILES.getlist("files"))
    packs = Pack.objects.filter(fleet__in=fleets)
    return sort_in(packs, files, quiet="quiet" in request.POST, dry_run=dry_run) if request.FILES else []


def page(request: HttpRequest) -> HttpResponse:
    results = sorted(_sorted(request, dry_run=False), key=lambda each: each.is_stored)
    return render(request, "drop.html", {"results": results, "stored": sum(each.is_stored for each in results)})


@require_POST
def preview(request: HttpRequest) -> HttpResponse:
    """Which pack each part would go to. Nothing is stored."""
    results = sorted(_sorted(request, dry_run=True), key=lambda each: bool(each.pack))
    return render(
        request, "parts/matches.html", {"results": results, "matched": sum(bool(each.pack) for each in results)}
    )
