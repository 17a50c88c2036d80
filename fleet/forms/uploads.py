from collections.abc import Mapping

from django import forms

from diagnostics.readers import ReadError, ReadOptions
from diagnostics.readers.files.containers import MAX_FILE_BYTES
from diagnostics.readers.options import CHOICES, SIGNS
from fleet.templatetags._field_names import READING_LABELS


def _choice(name: str, choices: tuple[str, ...]) -> forms.ChoiceField:
    offered = [("", "Detect it"), *((choice, choice) for choice in choices)]
    return forms.ChoiceField(label=READING_LABELS[name], required=False, choices=offered)


def _text(name: str, help_text: str = "", **attributes: str) -> forms.CharField:
    widget = forms.TextInput(attributes)
    return forms.CharField(label=READING_LABELS[name], required=False, help_text=help_text, widget=widget)


def _column(name: str, help_text: str = "") -> forms.CharField:
    return _text(name, help_text, list="columns")


class _CorrectionsForm(forms.Form):
    """How a file is to be read."""

    time = _column("time")
    current = _column("current")
    cells = _column("cells", "A * stands for the number, as in Cell *.")
    temperatures = _column("temperatures", "As for cells, or none.")
    soc = _column("soc")
    v_min = _column("v_min")
    v_max = _column("v_max")
    time_unit = _choice("time_unit", CHOICES["time_unit"])
    current_sign = _choice("current_sign", SIGNS)
    voltage_unit = _choice("voltage_unit", CHOICES["voltage_unit"])
    current_unit = _choice("current_unit", CHOICES["current_unit"])
    temperature_unit = _choice("temperature_unit", CHOICES["temperature_unit"])
    date_order = _choice("date_order", CHOICES["date_order"])
    timezone = _text("timezone", "Such as Europe/Berlin.")
    start = _text("start", "For a log with no dates: 2026-03-02T08:00Z.")
    map = _text("map", "As a note on the file suggests, such as cells_from=0.")

    @classmethod
    def filled_from(cls, options: Mapping[str, str]) -> "_CorrectionsForm":
        """The reverse of `options`."""
        try:
            mapping = ReadOptions.parse(map=options.get("map")).map
        except ReadError:
            return cls(initial=dict(options))
        others = ",".join(f"{key}={value}" for key, value in mapping.items() if key not in cls.base_fields)
        return cls(initial={**options, **mapping, "map": others})

    def corrections(self) -> list[forms.BoundField]:
        return [field for field in self if field.name in READING_LABELS]

    def options(self) -> dict[str, str]:
        """The reading options, as the API takes them."""
        given = {field.name: value for field in self.corrections() if (value := self.cleaned_data[field.name])}
        options: dict[str, str] = {
            name: given.pop(name) for name in ("current_sign", "timezone", "start") if name in given
        }
        others = [given.pop("map")] if "map" in given else []
        return options | {"map": ",".join([*(f"{name}={value}" for name, value in given.items()), *others])}


class UploadForm(_CorrectionsForm):
    file = forms.FileField(
        label="Log file", help_text="CSV, JSON, Parquet, xlsx or a CAN trace, plain or compressed, up to 100 MB."
    )
    quiet = forms.BooleanField(label="This is history: tell nobody of the faults that it shows", required=False)
    earlier_too = forms.BooleanField(
        label="Read this pack's earlier uploads with these columns the same way", required=False
    )

    def log(self) -> tuple[bytes, str, dict[str, str]]:
        """The body, its name, and the options as the API takes them."""
        return self.cleaned_data["file"].read(MAX_FILE_BYTES + 1), self.cleaned_data["file"].name, self.options()
