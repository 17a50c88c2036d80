from django.db import models
from django.urls import reverse

from diagnostics.features.segments import KINDS
from fleet.models.packs import Pack


class Cycle(models.Model):
    """One charge, discharge or rest."""

    pack = models.ForeignKey(Pack, models.CASCADE, related_name="cycles", db_index=False)
    kind = models.CharField(max_length=16, choices=[(kind, kind) for kind in KINDS])
    start_s = models.FloatField()
    end_s = models.FloatField()
    samples = models.PositiveIntegerField()
    net_ah = models.FloatField(null=True)
    lowest_v = models.FloatField(null=True)
    highest_v = models.FloatField(null=True)
    hottest_c = models.FloatField(null=True)

    class Meta:
        ordering = ["-start_s"]
        constraints = [models.UniqueConstraint(fields=["pack", "start_s"], name="one_cycle_an_instant")]

    def __str__(self) -> str:
        return f"{self.kind} of {self.pack}"

    def get_absolute_url(self) -> str:
        """The address goes by the cycle's start, because a cycle is stored anew each time that it grows."""
        return reverse("cycle", args=[self.pack.serial, round(self.start_s * 1000)])

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


class Record(models.Model):
    """What one detector made of one cycle."""

    cycle = models.ForeignKey(Cycle, models.CASCADE, related_name="records", db_index=False)
    detector = models.CharField(max_length=32)
    version = models.PositiveSmallIntegerField()
    state = models.CharField(max_length=16)
    reason = models.TextField(blank=True)
    data = models.BinaryField(null=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["cycle", "detector"], name="one_record_a_detector")]

    def __str__(self) -> str:
        return f"{self.detector} on {self.cycle}"


class DetectorTally(models.Model):
    """What the workers have spent on one detector, for the metrics."""

    detector = models.CharField(max_length=32, primary_key=True)
    calls = models.BigIntegerField(default=0)
    failures = models.BigIntegerField(default=0)
    seconds = models.FloatField(default=0)

    class Meta:
        ordering = ["detector"]
        verbose_name_plural = "detector tallies"

    def __str__(self) -> str:
        return self.detector
