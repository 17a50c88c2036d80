from django.conf import settings
from django.db import models

from diagnostics.verdict import KINDS, SEVERITIES
from fleet.models.packs import Pack

OPEN_STATES = ("new", "acknowledged", "confirmed")
SEVERITY_CHOICES = [(severity, severity.title()) for severity in SEVERITIES]


class Fault(models.Model):
    """The case that people work on. It outlives the finding that opened it."""

    class State(models.TextChoices):
        NEW = "new"
        ACKNOWLEDGED = "acknowledged"
        CONFIRMED = "confirmed"
        RESOLVED = "resolved"
        FALSE_ALARM = "false_alarm"

    pack = models.ForeignKey(Pack, models.CASCADE, related_name="faults")
    cell = models.PositiveIntegerField(null=True, blank=True)
    kind = models.CharField(max_length=32, choices=[(kind, kind.replace("_", " ").capitalize()) for kind in KINDS])
    severity = models.CharField(max_length=16, choices=SEVERITY_CHOICES)
    state = models.CharField(max_length=16, choices=State, default=State.NEW)
    finding = models.JSONField()  # the latest
    present = models.BooleanField(default=True)  # whether the latest diagnosis still has it
    opened_at = models.DateTimeField(auto_now_add=True)

    # By the vehicle's clock
    since = models.DateTimeField()
    detected_at = models.DateTimeField()
    last_seen_at = models.DateTimeField()
    severity_seen_at = models.DateTimeField()  # when the finding was last this severe

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["pack", "cell", "kind"],
                condition=models.Q(state__in=OPEN_STATES),
                nulls_distinct=False,
                name="one_open_fault_a_cell_and_kind",
            )
        ]

    def __str__(self) -> str:
        return f"{self.get_kind_display()} in {f'cell {self.cell} of ' if self.cell else ''}{self.pack}"

    @property
    def is_open(self) -> bool:
        return self.state in OPEN_STATES


class FaultEvent(models.Model):
    """One step in a fault's history."""

    fault = models.ForeignKey(Fault, models.CASCADE, related_name="events")
    at = models.DateTimeField(auto_now_add=True)
    sample_at = models.DateTimeField(null=True, blank=True)  # the vehicle's time, where its data made the change
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.PROTECT, null=True, blank=True)
    action = models.CharField(max_length=32)
    severity = models.CharField(max_length=16, choices=SEVERITY_CHOICES)
    text = models.TextField(blank=True)

    class Meta:
        ordering = ["id"]

    def __str__(self) -> str:
        return f"{self.fault}: {self.action}"
