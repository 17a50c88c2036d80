from typing import Any

from django.core.exceptions import ValidationError
from django.core.validators import RegexValidator
from django.db import models
from django.urls import reverse

from diagnostics.readers import ReadError
from diagnostics.readers.options import known_zone
from diagnostics.spec import CHEMISTRIES, LAYOUTS, PackSpec, SpecError

DEFAULT_FLEET = "Default"
validate_serial = RegexValidator(
    r"^[A-Za-z0-9][A-Za-z0-9_.:-]*\Z", "A serial is letters, digits and _ . : - and starts with a letter or digit."
)


class Status(models.TextChoices):
    """Worst first."""

    CRITICAL = "critical", "Critical"
    WARNING = "warning", "Warning"
    WATCH = "watch", "Watch"
    UNKNOWN = "unknown", "Not judged"
    OK = "ok", "OK"

    @classmethod
    def worst_first(cls, field: str) -> models.Case:
        return models.Case(*(models.When(**{field: status}, then=rank) for rank, status in enumerate(cls.values)))


class Fleet(models.Model):
    name = models.CharField(max_length=100, unique=True)
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name


class Pack(models.Model):
    serial = models.CharField(max_length=64, unique=True, validators=[validate_serial])
    name = models.CharField(max_length=200, blank=True, help_text="What people call the vehicle.")
    fleet = models.ForeignKey(Fleet, models.PROTECT, related_name="packs")
    chemistry = models.CharField(max_length=8, choices=[(name, name.upper()) for name in CHEMISTRIES])
    capacity_ah = models.FloatField("capacity (Ah)", help_text="Rated, of one cell or parallel group.")
    layout = models.CharField(
        max_length=16, blank=True, choices=[(name, name) for name in LAYOUTS], help_text="Blank: by the first upload."
    )
    bleed_ohm = models.FloatField("balancing resistor (ohm)", null=True, blank=True)
    cell_type = models.CharField(max_length=64, blank=True)
    measured_capacity_ah = models.FloatField("measured capacity (Ah)", null=True, blank=True)
    timezone = models.CharField(
        "time zone", max_length=64, blank=True, help_text="Of times that name none. Blank: UTC."
    )
    simulated = models.BooleanField(default=False, editable=False)  # marked on every page; `demo remove` deletes it
    created_at = models.DateTimeField(auto_now_add=True)

    # Kept by ingestion
    settled_reading = models.JSONField(default=dict, editable=False)
    cell_count = models.PositiveIntegerField(default=0, editable=False)
    probe_count = models.PositiveIntegerField(default=0, editable=False)
    logs_soc = models.BooleanField(default=False, editable=False)
    logs_balancing = models.BooleanField(default=False, editable=False)
    first_sample_at = models.DateTimeField(null=True, editable=False)
    last_sample_at = models.DateTimeField(null=True, editable=False)

    correction = models.JSONField(null=True, editable=False)  # waiting to be applied to the kept uploads
    correction_error = models.TextField(blank=True, editable=False)

    # Kept by the workers
    status = models.CharField(max_length=16, choices=Status, default=Status.UNKNOWN, editable=False, db_index=True)
    summary = models.TextField(default="No telemetry yet.", editable=False)
    measured_with = models.CharField(
        max_length=64, blank=True, editable=False
    )  # a digest of spec and detector versions
    stale = models.BooleanField(default=False, editable=False)  # needs judging again, with no new upload

    class Meta:
        ordering = ["serial"]

    def __str__(self) -> str:
        return self.serial

    def get_absolute_url(self) -> str:
        return reverse("pack", args=[self.serial])

    def clean(self) -> None:
        try:
            if self.chemistry in CHEMISTRIES:
                self.spec()
            if self.timezone:
                known_zone(self.timezone)
        except (SpecError, ReadError) as error:
            raise ValidationError(str(error)) from None
        if self.layout in ("cell", "parallel") and self.cell_count > 1:
            raise ValidationError(f"The layout '{self.layout}' has one voltage, but this pack has {self.cell_count}.")

    def spec(self) -> PackSpec:
        return PackSpec(
            chemistry=self.chemistry,
            capacity_ah=self.capacity_ah,
            layout=self.layout or None,
            bleed_ohm=self.bleed_ohm,
            cell_type=self.cell_type or None,
            measured_capacity_ah=self.measured_capacity_ah,
        )

    def diagnosis(self) -> dict[str, Any]:
        stored = Report.objects.filter(pack=self).values_list("diagnosis", flat=True).first()
        return stored or {"status": Status.UNKNOWN.value, "summary": self.summary, "findings": [], "detectors": {}}


class Report(models.Model):
    """A pack's latest diagnosis. It stands apart so that lists of packs stay light."""

    pack = models.OneToOneField(Pack, models.CASCADE, primary_key=True, related_name="report")
    diagnosis = models.JSONField()
    views = models.BinaryField()  # what each detector has to draw, as compressed JSON
    made_at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return f"Report on {self.pack}"
