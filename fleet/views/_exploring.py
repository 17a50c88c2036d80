"""A free look at one pack's readings. All that is chosen lives in the URL."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

import numpy as np
from django import forms
from django.http import HttpRequest, HttpResponse, HttpResponseBase, JsonResponse
from django.shortcuts import render
from django.utils import timezone

from diagnostics import wording
from diagnostics.arrays import DAY_S
from fleet.access import roles
from fleet.charts._overlay import Choice, columns_of, folding, overlay, values_of
from fleet.charts.figure import _unix_s
from fleet.models import Fault, Pack
from fleet.storage import chunks
from fleet.storage._evidence import window_s
from fleet.storage.codec import jsonable
from fleet.views.spreadsheets import csv_response

_FIRST_VIEW_S = 7 * DAY_S


class _WallTime(forms.DateTimeField):
    """A time in the hour that comes twice in autumn is no error here: a zoom can begin or end in it."""

    def __init__(self, label: str, *, is_end: bool) -> None:
        super().__init__(label=label, required=False, widget=forms.TextInput({"type": "datetime-local", "step": "any"}))
        self.is_end = is_end

    def to_python(self, value: Any) -> datetime | None:
        with timezone.override(UTC):
            moment = super().to_python(value)
        if moment is None:
            return None
        if not 1971 <= moment.year <= 2200:
            raise forms.ValidationError("Give a time from 1971 to 2200.")
        has_its_own_zone = re.search(r"\d:\d\d[\d:.]*\s*(Z|[+-][\d:]+)$", value.strip())
        return moment if has_its_own_zone else wording.moment(_unix_s(moment, is_end=self.is_end))


class _ChoiceForm(forms.Form):
    cells = forms.CharField(required=False, max_length=500, widget=forms.TextInput({"placeholder": "3, 7-9 or all"}))
    probes = forms.CharField(required=False, max_length=500, widget=forms.TextInput({"placeholder": "1-4 or all"}))
    start, end = _WallTime("From", is_end=False), _WallTime("To", is_end=True)
    show = forms.ChoiceField(required=False, choices=[("", "Volts"), ("distance", "Distance from the median")])
    fold = forms.BooleanField(label="Fold parked time away", required=False)

    def __init__(self, pack: Pack, data: Any) -> None:
        super().__init__(data)
        self.pack = pack

    def _numbers(self, name: str, most: int) -> tuple[int, ...]:
        if (text := self.cleaned_data[name].lower()) == "all":
            return tuple(range(1, most + 1))
        try:
            if text and not most:
                raise ValueError(f"This pack's logs do not list its {name}. Leave it blank for the extremes.")
            return wording.read_numbers(text, most)
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None

    def clean_cells(self) -> tuple[int, ...]:
        return self._numbers("cells", self.pack.cell_count)

    def clean_probes(self) -> tuple[int, ...]:
        return self._numbers("probes", self.pack.probe_count)

    def clean(self) -> None:
        start, end = self.cleaned_data.get("start"), self.cleaned_data.get("end")
        if start and end and start >= end:
            self.add_error("end", "This must be later than the start.")

    def choice(self) -> Choice:
        given, now = self.cleaned_data, timezone.now()
        first_s, last_s = ((each or now).timestamp() for each in (self.pack.first_sample_at, self.pack.last_sample_at))
        end_s = given["end"].timestamp() if given["end"] else np.floor(last_s) + 1
        start_s = given["start"].timestamp() if given["start"] else max(np.floor(first_s), end_s - _FIRST_VIEW_S)
        edges_s = (min(start_s, end_s - 1e-3), end_s) if given["end"] else (start_s, max(end_s, start_s + 1))
        return Choice(*edges_s, given["cells"], given["probes"], given["show"] == "distance", given["fold"])


def _wall(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, timezone.get_current_timezone()).replace(tzinfo=None).isoformat()[:23]


def query_for(fault: Fault) -> str:
    """An event with all probes, or a slow fault's cells against the median since before it began."""
    cells = ",".join(str(cell) for cell in fault.cells[:12] if cell <= fault.pack.cell_count)
    asked = {"cells": cells, "zone": timezone.get_current_timezone_name()}
    if fault.kind == "thermal_event":
        start_s, end_s = window_s(fault)
        return urlencode(asked | {"probes": "all", "start": _wall(start_s // 1), "end": _wall(end_s // 1)})
    start_s = max(fault.since.timestamp() - _FIRST_VIEW_S, fault.last_seen_at.timestamp() - 90 * DAY_S)
    return urlencode(asked | {"show": "distance", "fold": "on", "start": _wall(start_s // 1)})


def page(request: HttpRequest, serial: str) -> HttpResponse:
    pack = roles.pack_for(request.user, serial)
    if (form := _ChoiceForm(pack, request.GET)).is_valid():
        choice = form.choice()
        form = _ChoiceForm(pack, request.GET.dict() | {"start": _wall(choice.start_s), "end": _wall(choice.end_s)})
    return render(request, "explore.html", {"pack": pack, "form": form})


def _refusal(form: _ChoiceForm) -> HttpResponse:
    said = " ".join(f"{form[name].label}: {text}" for name, texts in form.errors.items() for text in texts)
    return HttpResponse(said, content_type="text/plain; charset=utf-8", status=400)


def chart(request: HttpRequest, serial: str) -> HttpResponse:
    pack = roles.pack_for(request.user, serial)
    if not (form := _ChoiceForm(pack, request.GET)).is_valid():
        return _refusal(form)
    choice = form.choice()
    near = pack.cycles.filter(start_s__range=(choice.start_s - DAY_S, choice.end_s), end_s__gte=choice.start_s)
    in_use_s = near.exclude(kind="rest").order_by("start_s").values_list("start_s", "end_s")
    logs = chunks.stream(pack, choice.start_s, choice.end_s)
    return JsonResponse(jsonable(overlay(logs, choice, pack.spec(), folding(choice, in_use_s))))


def download(request: HttpRequest, serial: str) -> HttpResponseBase:
    """Every sample of what is shown, not the thinned ones."""
    pack = roles.pack_for(request.user, serial)
    if not (form := _ChoiceForm(pack, request.GET)).is_valid():
        return render(request, "explore.html", {"pack": pack, "form": form}, status=400)
    choice, spec = form.choice(), pack.spec()

    def rows() -> Iterator[list[Any]]:
        for log in chunks.stream(pack, choice.start_s, choice.end_s):
            table = np.column_stack([log.time_s, values_of(log, choice, spec)])
            yield from np.where(np.isnan(table), None, table).tolist()  # type: ignore[call-overload]

    return csv_response(
        f"{pack.serial}-readings.csv", ["time", *(each.heading for each in columns_of(choice, spec))], rows()
    )
