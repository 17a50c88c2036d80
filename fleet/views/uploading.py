from typing import Any

from django import forms
from django.contrib import messages
from django.contrib.auth.decorators import login_required, permission_required
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.cache import never_cache

from diagnostics.readers import TooLarge
from diagnostics.readers.containers import MAX_FILE_BYTES
from diagnostics.readers.options import SIGNS
from fleet import ingest
from fleet.models import Fleet, Pack, Token, Upload
from fleet.models.packs import DEFAULT_FLEET


class PackForm(forms.ModelForm):
    fleet_name = forms.CharField(
        label="Fleet", max_length=100, initial=DEFAULT_FLEET, help_text="A new name makes a new fleet."
    )

    class Meta:
        model = Pack
        fields = ["serial", "name", "chemistry", "capacity_ah", "layout", "bleed_ohm", "timezone"]

    def save(self, commit: bool = True) -> Any:
        self.instance.fleet, _ = Fleet.objects.get_or_create(name=self.cleaned_data["fleet_name"])
        return super().save(commit)


class UploadForm(forms.Form):
    file = forms.FileField(label="Log file", help_text="CSV, JSON, Parquet or xlsx, plain or compressed, up to 100 MB.")
    start = forms.CharField(required=False, help_text="For a log with no dates, such as 2026-03-02T08:00:00Z.")
    timezone = forms.CharField(
        label="Time zone", required=False, help_text="Of times that name none, such as Europe/Berlin."
    )
    current_sign = forms.ChoiceField(required=False, choices=[("", "Detect it"), *((sign, sign) for sign in SIGNS)])
    map = forms.CharField(
        label="Columns and units", required=False, help_text="Such as current=Amps,cells=U*,voltage_unit=mV."
    )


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
        options = dict(form.cleaned_data)
        file = options.pop("file")
        try:
            stored, repeat = ingest.receive(pack, file.read(MAX_FILE_BYTES + 1), file.name, options)
        except TooLarge as error:
            form.add_error("file", str(error))
        else:
            if stored.state != Upload.State.REJECTED:
                messages.success(
                    request, "This file was uploaded before." if repeat else f"Stored {stored.rows:,} samples."
                )
                return redirect(pack)
            form.add_error("file", stored.detail)
    return render(request, "upload.html", {"pack": pack, "form": form})
