"""An admin's pages for a fleet's live sources, and the devices heard on them."""

from typing import Any

from django.contrib import messages
from django.db import transaction
from django.db.models import Count, F, Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse

from fleet.access import roles
from fleet.forms.sources import AdoptionForm, SourceForm
from fleet.intake.live._assembling import MOST_UNADOPTED
from fleet.intake.live._devices import KEPT_READINGS
from fleet.models import Device, Pack, Source
from fleet.views.paging import number_in, page_of

_COUNTS = {
    "received": "Messages",
    "rows": "Rows stored",
    "rejected_rows": "Rows that their pack rejected",
    "passed_over": "Other topics",
    "retained": "Retained, so not used",
    "bad": "Bad",
    "too_large": "Too large",
    "too_frequent": "Too frequent",
    "no_room": "Of devices with no room",
}
_ABOVE_ANY_LFP_V = 3.7


def sources(request: HttpRequest, fleet_id: int) -> HttpResponse:
    fleet = roles.fleet_to_manage(request.user, fleet_id)
    form = SourceForm(request.POST or None, Source(fleet=fleet), request.user.is_superuser)
    if form.is_valid():
        return redirect(form.save())
    listed = fleet.sources.annotate(heard=Count("devices"), new=Count("devices", filter=Q(devices__pack=None)))
    return render(request, "manage/sources.html", {"fleet": fleet, "form": form, "sources": listed.order_by("name")})


def edit_source(request: HttpRequest, fleet_id: int, source_id: int) -> HttpResponse:
    own = get_object_or_404(roles.fleet_to_manage(request.user, fleet_id).sources, pk=source_id, in_a_terminal=False)
    form, back = SourceForm(request.POST or None, own, request.user.is_superuser), own.get_absolute_url()
    if form.is_valid():
        form.instance.save(update_fields=[*form.Meta.fields, "session", "changed_at", "error"])
        return redirect(back)
    context = {"form": form, "heading": "Change the source", "button": "Save the source", "back": back, "wide": True}
    return render(request, "form.html", context | {"note": "Its listener connects anew."})


def source(request: HttpRequest, fleet_id: int, source_id: int) -> HttpResponse:
    fleet = roles.fleet_to_manage(request.user, fleet_id)
    own = get_object_or_404(fleet.sources, pk=source_id)
    if request.method == "POST":
        if "remove" in request.POST:
            own.delete()
            return redirect(reverse("manage_sources", args=[fleet.pk]))
        if own.devices.filter(pk=number_in(request.POST.get("release", "")) or 0).update(pack=None, is_released=True):
            messages.success(
                request, "It feeds no pack now. What it has sent stays: withdraw those uploads if they are wrong."
            )
        waiting = own.devices.filter(pack=None).defer("state")
        waiting.filter(pk=number_in(request.POST.get("forget", "")) or 0).delete()
        if device := waiting.filter(pk=number_in(request.POST.get("adopt", "")) or 0).first():
            _adopt(request, own, device)
        return redirect(request.get_full_path())
    devices = own.devices.defer("state").select_related("pack").order_by(F("pack").asc(nulls_first=True), "name")
    page = page_of(request, devices, size=20)
    alike = fleet.packs.order_by(F("device").desc(nulls_last=True), "-pk").first()
    context = {
        "fleet": fleet,
        "source": own,
        "page": page,
        "devices": [(device, _proposed(device, alike)) for device in page],
        "counts": [
            (label, own.counts.get(name, 0))
            for name, label in _COUNTS.items()
            if own.counts.get(name) or name == "received"
        ],
        "limits": (MOST_UNADOPTED, KEPT_READINGS),
    }
    return render(request, "manage/source.html", context)


def _proposed(device: Device, alike: Pack | None) -> dict[str, Any]:
    """A new pack's settings, copied from the fleet's latest, so that adopting the next of its kind is one click."""
    volts, chemistry = device.seen.get("volts"), alike.chemistry if alike else "lfp"
    chemistry = "nmc" if volts and volts[1] > _ABOVE_ANY_LFP_V else chemistry
    return {
        "chemistry": chemistry,
        "capacity_ah": alike.capacity_ah if alike and alike.chemistry == chemistry else None,
    }


@transaction.atomic
def _adopt(request: HttpRequest, source: Source, device: Device) -> None:
    """Into a new pack, or into one of the fleet's that no device feeds."""
    pack = source.fleet.packs.filter(serial=request.POST.get("serial", "").replace("\x00", "")).first()
    if pack and Device.objects.filter(pack=pack).exists():
        return messages.error(request, f"Another device already feeds {pack}. Two would double its rows.")
    form = AdoptionForm(request.POST, instance=Pack(fleet=source.fleet))
    if pack is None and not form.is_valid():
        return messages.error(request, " ".join(str(text) for texts in form.errors.values() for text in texts))
    Device.objects.filter(pk=device.pk).update(pack=(pack := pack or form.save()), is_released=False)
    messages.success(request, f"{device} now feeds {pack}, beginning with the rows that were kept.")
