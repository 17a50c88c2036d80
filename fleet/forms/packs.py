import re
from functools import partial
from typing import Any

from django import forms
from django.db import transaction
from django.utils import timezone

from diagnostics import wording
from diagnostics.networks.cards import MAX_BYTES, Weights, WeightsError
from diagnostics.readers import ReadError
from diagnostics.readers._can import MAX_DBC_BYTES, dbc_text
from diagnostics.spec import CHEMISTRIES, SpecError, Thresholds, read_rest_curve
from diagnostics.telemetry import MAX_CELLS
from fleet.models import Dbc, Fleet, Pack, PackType
from fleet.running import queues

_LABELS = ("vin", "model", "depot", "tags", "in_service_on")  # which no diagnosis reads
_THRESHOLD_LABELS = {
    "short_critical_ohm": ["A short is critical to (ohm)"],
    "short_critical_percent_per_hour": ["A short is also critical from (% an hour)"],
    "short_warning_ohm": ["A short is a warning to (ohm)"],
    "parallel_critical_ohm": ["Parallel string: critical to (ohm)"],
    "parallel_warning_ohm": ["Parallel string: reported to (ohm)"],
    "under_voltage_v": ["A cell is too low under (V)"],
    "over_voltage_v": ["A cell is too high over (V)"],
    "hot_c": ["Too hot from (\u00b0C)"],
    "runaway_c": ["Thermal event from (\u00b0C)"],
    "hot_spot_c": ["A hot spot from (\u00b0C above its usual)"],
    "insulation_ohm_per_v": ["Insulation is too low under (ohm a volt)"],
    "low_capacity_percent": ["Low capacity: watch from (%)", "Low capacity: warning from (%)"],
    "high_resistance_percent": ["High resistance: watch from (%)", "High resistance: warning from (%)"],
    "imbalance_percent": ["Imbalance: watch from (%)", "Imbalance: warning from (%)"],
    "sensor_s": ["Sensor: watch from (s)", "Sensor: warning from (s)"],
}


class _Tags(forms.CharField):
    def prepare_value(self, value: Any) -> Any:
        return ", ".join(value) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[str]:
        return sorted({tag.strip().lower() for tag in re.split("[,;]", super().clean(value))} - {""})

    def has_changed(self, initial: Any, data: Any) -> bool:
        return self.clean(data) != (initial or [])


class PackForm(forms.ModelForm):
    tags = _Tags(required=False, help_text="With commas between them.")

    class Meta:
        model = Pack
        fields = (
            *("serial", "name", "chemistry", "capacity_ah", "layout", "cells", "bleed_ohm", "timezone"),
            *("pack_type", "cell_type", "measured_capacity_ah", "network"),
            *_LABELS,
            "cells_in_a_module",
        )

    def __init__(self, fleet: Fleet, data: Any = None, instance: Pack | None = None) -> None:
        super().__init__(data, instance=instance or Pack(fleet=fleet))
        self.fields["serial"].disabled = instance is not None  # vehicles upload by it
        for name, choices in (("pack_type", fleet.pack_types.all()), ("network", fleet.networks.defer("data"))):
            self.fields[name].queryset = choices  # type: ignore[attr-defined]

    def save(self, commit: bool = True) -> Pack:
        if self.instance.pk is None:
            return super().save()
        # The workers write the other fields.
        changes = {name: getattr(self.instance, name) for name in self.changed_data}
        if changes and set(changes) <= {"name", *_LABELS}:
            Pack.objects.filter(pk=self.instance.pk).update(**changes)
            return self.instance
        Pack.objects.filter(pk=self.instance.pk).judge_again(**changes)
        transaction.on_commit(partial(queues.ask_for_diagnosis, self.instance.pk))
        return self.instance


class PackListForm(forms.Form):
    file = forms.FileField(label="List of packs")


class PackTypeForm(forms.ModelForm):
    class Meta:
        model = PackType
        fields = ["name"]

    def __init__(self, data: Any, instance: PackType, files: Any = None) -> None:
        super().__init__(data, files, instance=instance)
        kept = Dbc.objects.filter(pack_type=instance.pk or 0).values_list("filename", flat=True).first()
        hint = f"Now {kept}. Choose another to replace it." if kept else "Only for packs that send CAN traces."
        self.fields["dbc"] = forms.FileField(label="DBC file", required=False, initial="", help_text=hint)
        if kept:
            self.fields["without_dbc"] = forms.BooleanField(label="Remove the DBC", required=False)
        self.fields["rest_curve"] = forms.CharField(
            label="Its cell's rest curve",
            required=False,
            initial=", ".join(f"{each:g}" for each in instance.rest_curve_v),
            help_text="Volts at even steps from empty to full, from the cell's maker. Health is surer with it.",
        )
        current = Thresholds.of(instance.thresholds)
        for name, labels in _THRESHOLD_LABELS.items():
            value = getattr(current, name)
            for place, label in enumerate(labels):
                initial = value[place] if len(labels) > 1 else value
                is_optional = getattr(Thresholds, name) is None
                self.fields[f"{name}_{place}"] = forms.FloatField(
                    label=label,
                    initial=initial and f"{initial:g}",
                    required=not is_optional,
                    help_text="Blank: the chemistry's usual limit." if is_optional else "",
                )

    def clean_name(self) -> str:
        name = self.cleaned_data["name"]
        if self.instance.fleet.pack_types.filter(name=name).exclude(pk=self.instance.pk).exists():
            raise forms.ValidationError("This fleet already has a pack type of that name.")
        return name

    def clean_rest_curve(self) -> None:
        try:
            self.instance.rest_curve_v = list(read_rest_curve(self.cleaned_data["rest_curve"]))
        except SpecError as error:
            raise forms.ValidationError(str(error)) from None

    def clean_dbc(self) -> Dbc | None:
        if not (file := self.cleaned_data["dbc"]):
            return None
        try:
            return Dbc(
                filename="".join(filter(str.isprintable, file.name)), text=dbc_text(file.read(MAX_DBC_BYTES + 1))
            )
        except ReadError as error:
            raise forms.ValidationError(str(error)) from None

    def save(self, commit: bool = True) -> PackType:
        pack_type, dbc = super().save(commit), self.cleaned_data["dbc"]
        if commit and (dbc or self.cleaned_data.get("without_dbc")):
            Dbc.objects.filter(pack_type=pack_type).delete()
        if commit and dbc:
            dbc.pack_type = pack_type
            dbc.save()
        return pack_type

    def clean(self) -> None:
        given = {
            name: [self.cleaned_data.get(f"{name}_{place}") for place in range(len(labels))]
            for name, labels in _THRESHOLD_LABELS.items()
        }
        if not self.errors:
            try:
                chosen, defaults = vars(Thresholds.of(given)), vars(Thresholds())
            except SpecError as error:
                raise forms.ValidationError(str(error)) from None
            self.instance.thresholds = {name: value for name, value in chosen.items() if value != defaults[name]}


class WeightsForm(forms.Form):
    file = forms.FileField(label="Weights", help_text="A .safetensors file from packwarden train.")

    def clean_file(self) -> Weights:
        try:
            return Weights.from_bytes(self.cleaned_data["file"].read(MAX_BYTES + 1))
        except WeightsError as error:
            raise forms.ValidationError(str(error)) from None


class RepairForm(forms.Form):
    cells = forms.CharField(max_length=500, help_text="Such as 7, or 13-24 for a module, or all for the whole pack.")
    at = forms.DateTimeField(
        label="When",
        initial=timezone.now,
        widget=forms.DateTimeInput({"type": "datetime-local"}, "%Y-%m-%dT%H:%M"),
        help_text="Readings from before then no longer count against these cells.",
    )
    note = forms.CharField(label="What was done", max_length=5000, widget=forms.Textarea({"rows": 3}))

    new_chemistry = forms.ChoiceField(
        label="New pack's chemistry",
        required=False,
        choices=[("", "The same"), *((name, name.upper()) for name in CHEMISTRIES)],
        help_text="These three are for a whole new pack that differs. Its logs say how many cells they list.",
    )
    new_capacity_ah = forms.FloatField(label="New pack's capacity (Ah)", required=False)
    new_cells = forms.IntegerField(label="New pack's cells in series", required=False, min_value=2, max_value=MAX_CELLS)

    def __init__(self, pack: Pack, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.pack = pack

    def given(self) -> tuple[Any, tuple[int, ...], str, dict[str, Any]]:
        """When, which cells, the note, and what a new pack changes."""
        data = self.cleaned_data
        changes = {name.removeprefix("new_"): value for name, value in data.items() if name.startswith("new_")}
        return (
            data["at"],
            data["cells"],
            data["note"],
            {name: value for name, value in changes.items() if value not in (None, "")},
        )

    def clean_cells(self) -> tuple[int, ...]:
        if (text := self.cleaned_data["cells"].lower()) == "all":
            return ()
        try:
            cells = wording.read_numbers(text, self.pack.place_count or MAX_CELLS)
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None
        if not cells:
            raise forms.ValidationError("Name the cells, or write all.")
        return cells
