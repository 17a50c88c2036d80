from django.contrib import messages
from django.contrib.auth.decorators import login_required, permission_required
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST

from diagnostics.readers import ReadError, TooLarge
from diagnostics.segments import trusted
from fleet import ingest
from fleet.charts import Evidence
from fleet.charts.telemetry import readings_figure
from fleet.codec import jsonable
from fleet.forms import PackForm, UploadForm
from fleet.models import Pack, Token, Upload


@login_required
@permission_required("fleet.add_pack", raise_exception=True)
@never_cache
def add_pack(request: HttpRequest) -> HttpResponse:
    form = PackForm(request.POST or None, label_suffix="")
    if not form.is_valid():
        return render(request, "add_pack.html", {"form": form})
    with transaction.atomic():
        pack = form.save()
        token = Token.issue(pack=pack)
    context = {
        "pack": pack,
        "form": UploadForm(label_suffix=""),
        "token": token,
        "origin": request.build_absolute_uri("/"),
    }
    return render(request, "upload.html", context)


@login_required
@permission_required("fleet.add_upload", raise_exception=True)
def upload(request: HttpRequest, serial: str) -> HttpResponse:
    pack = get_object_or_404(Pack, serial=serial)
    form = UploadForm(request.POST or None, request.FILES or None, label_suffix="")
    if form.is_valid():
        body, filename, options = form.log()
        try:
            stored, repeat = ingest.receive(pack, body, filename, options)
        except TooLarge as error:
            form.add_error("file", str(error))
        else:
            if stored.state != Upload.State.REJECTED:
                if form.cleaned_data["earlier_too"]:
                    ingest.ask_for_correction(pack, stored.logger, options)
                messages.success(
                    request, "This file was uploaded before." if repeat else f"Stored {stored.rows:,} samples."
                )
                return redirect(pack)
            form.add_error("file", stored.detail)
    return render(request, "upload.html", {"pack": pack, "form": form})


@login_required
@permission_required("fleet.add_upload", raise_exception=True)
@require_POST
def preview(request: HttpRequest, serial: str) -> HttpResponse:
    """How the form's file would be understood. Nothing is stored."""
    pack, form = get_object_or_404(Pack, serial=serial), UploadForm(request.POST, request.FILES)
    try:
        if not form.is_valid():
            raise ReadError(" ".join(str(error) for errors in form.errors.values() for error in errors))
        reading, spec = ingest.read_for(pack, *form.log())
    except ReadError as error:
        return render(request, "parts/preview.html", {"error": str(error)})
    log, left_out = trusted(reading.log, spec)
    start_s, end_s = float(log.time_s[0]), float(log.time_s[-1])
    pack.cell_count, pack.layout = log.cell_count, spec.layout or ""
    figure = readings_figure(Evidence(pack, {"findings": []}, {}, None), [log], start_s, end_s)
    context = {
        "reading": reading,
        "notes": reading.notes + left_out,
        "rows": len(log),
        "start_s": start_s,
        "end_s": end_s,
    }
    return render(request, "parts/preview.html", context | {"figure": jsonable(figure)})
