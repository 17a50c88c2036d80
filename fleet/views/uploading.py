"""Dropping a log in by hand, with a look at how it is understood."""

from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from diagnostics.readers import ReadError, TooLarge
from diagnostics.segments import trusted
from fleet.access import roles
from fleet.charts.figure import Evidence
from fleet.charts.telemetry import readings_figure
from fleet.forms.uploads import UploadForm
from fleet.intake import ingest, withdrawals
from fleet.models import Role, Upload
from fleet.storage.codec import jsonable
from fleet.views._column_pickers import pickers


def upload(request: HttpRequest, serial: str) -> HttpResponse:
    pack = roles.pack_for(request.user, serial, Role.OPERATOR)
    form = UploadForm(request.POST or None, request.FILES or None)
    if form.is_valid():
        body, filename, options = form.log()
        try:
            stored, repeat = ingest.receive(
                pack, body, filename, options, quiet=form.cleaned_data["quiet"], attended=True
            )
        except TooLarge as error:
            form.add_error("file", str(error))
        else:
            if stored.state == Upload.State.WITHDRAWN:
                messages.error(request, "This file was uploaded before, and withdrawn. You can put it back here.")
                return redirect(stored)
            if stored.state != Upload.State.REJECTED:
                if form.cleaned_data["earlier_too"]:
                    ingest.ask_for_correction(pack, stored.logger, options)
                messages.success(
                    request, "This file was uploaded before." if repeat else f"Stored {stored.rows:,} samples."
                )
                return redirect(pack)
            form.add_error("file", stored.detail)
    return render(request, "upload.html", {"pack": pack, "form": form})


@require_POST
def preview(request: HttpRequest, serial: str) -> HttpResponse:
    """How the form's file would be understood. Nothing is stored."""
    pack, form = roles.pack_for(request.user, serial, Role.OPERATOR), UploadForm(request.POST, request.FILES)
    try:
        if not form.is_valid():
            raise ReadError(" ".join(str(error) for errors in form.errors.values() for error in errors))
        reading, spec = ingest.read_for(pack, *form.log())
    except ReadError as error:
        return render(request, "parts/preview.html", {"error": str(error), "pickers": pickers(error.columns, {})})
    log, left_out = trusted(reading.log, spec)
    span_s = (float(log.time_s[0]), float(log.time_s[-1]))
    evidence = Evidence(spec, log.cell_count, pack.diagnosis() | {"findings": []}, {}, lambda *_: [log], span_s, span_s)
    context = {"reading": reading, "notes": reading.notes + left_out, "rows": len(log), "span_s": span_s}
    context |= {"figure": jsonable(readings_figure(evidence)), "pickers": pickers(reading.columns, reading.roles)}
    return render(request, "parts/preview.html", context)


def detail(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    """One upload, which an operator can withdraw or put back."""
    own = roles.upload_for(request.user, upload_id, Role.OPERATOR if request.method == "POST" else Role.VIEWER)
    changes = {"withdraw": withdrawals.withdraw, "put_back": withdrawals.put_back}
    if change := changes.get(request.POST.get("action", "")):
        try:
            change(request.user, own, request.POST.get("reason", ""))
        except ReadError as error:
            messages.error(request, str(error))
        return redirect(own)
    context = {
        "upload": own,
        "pack": own.pack,
        "is_kept": Upload.objects.filter(pk=own.pk, body__isnull=False).exists(),
        "may_act": roles.may(request.user, Role.OPERATOR, own.pack.fleet_id),
    }
    return render(request, "upload_detail.html", context)
