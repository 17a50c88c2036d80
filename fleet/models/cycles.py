from django.db import models

from diagnostics.segments import KINDS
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
