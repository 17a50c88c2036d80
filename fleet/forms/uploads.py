from django import forms

from diagnostics.readers.containers import MAX_FILE_BYTES
from diagnostics.readers.options import CHOICES, SIGNS


def _choice(label: str, choices: tuple[str, ...]) -> forms.ChoiceField:
    return forms.ChoiceField(
        label=label, required=False, choices=[("", "Detect it"), *((choice, choice) for choice in choices)]
    )


def _column(label: str, help_text: str = "") -> forms.CharField:
    return forms.CharField(
        label=label, required=False, help_text=help_text, widget=forms.TextInput({"list": "columns"})
    )


class UploadForm(forms.Form):
    file = forms.FileField(
        label="Log file", help_text="CSV, JSON, Parquet, xlsx or a CAN trace, plain or compressed, up to 100 MB."
    )
    time = _column("Time column")
    current = _column("Current column")
    cells = _column("Cell columns", "A * stands for the number, as in Cell *.")
    temperatures = _column("Temperature columns", "As for cells, or none.")
    soc = _column("State of charge column")
    v_min = _column("Lowest cell column")
    v_max = _column("Highest cell column")
    time_unit = _choice("Time unit", CHOICES["time_unit"])
    current_sign = _choice("Current sign", SIGNS)
    voltage_unit = _choice("Voltage unit", CHOICES["voltage_unit"])
    current_unit = _choice("Current unit", CHOICES["current_unit"])
    temperature_unit = _choice("Temperature unit", CHOICES["temperature_unit"])
    date_order = _choice("Date order", CHOICES["date_order"])
    timezone = forms.CharField(label="Time zone", required=False, help_text="Such as Europe/Berlin.")
    start = forms.CharField(required=False, help_text="For a log with no dates: 2026-03-02T08:00Z.")
    quiet = forms.BooleanField(label="This is history: tell nobody of the faults that it shows", required=False)
    earlier_too = forms.BooleanField(
        label="Read this pack's earlier uploads with these columns the same way", required=False
    )

    def corrections(self) -> list[forms.BoundField]:
        return [field for field in self if field.name not in ("file", "quiet", "earlier_too")]

    def log(self) -> tuple[bytes, str, dict[str, str]]:
        """The body, its name, and the options as the API takes them."""
        given = {field.name: value for field in self.corrections() if (value := self.cleaned_data[field.name])}
        options: dict[str, str] = {
            name: given.pop(name) for name in ("current_sign", "timezone", "start") if name in given
        }
        options["map"] = ",".join(f"{name}={value}" for name, value in given.items())
        return self.cleaned_data["file"].read(MAX_FILE_BYTES + 1), self.cleaned_data["file"].name, options
