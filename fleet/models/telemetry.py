import uuid

from django.db import models

from fleet.models.packs import Pack


class Upload(models.Model):
    class State(models.TextChoices):
        STORED = "stored"
        DIAGNOSED = "diagnosed"
        REJECTED = "rejected"
        FAILED = "failed"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    pack = models.ForeignKey(Pack, models.CASCADE, related_name="uploads")
    received_at = models.DateTimeField(auto_now_add=True, db_index=True)
    filename = models.CharField(max_length=255, blank=True)
    options = models.JSONField(default=dict, blank=True)  # as the request gave them
    digest = models.CharField(max_length=64)  # of body and options
    body = models.BinaryField(null=True)  # compressed; kept to be read again, until its retention ends
    logger = models.CharField(max_length=16, blank=True)  # the same for uploads with the same columns
    state = models.CharField(max_length=16, choices=State)
    detail = models.TextField(blank=True)  # why it was rejected, or failed
    notes = models.JSONField(default=list, blank=True)
    rows = models.PositiveIntegerField(default=0)
    start_s = models.FloatField(null=True, blank=True)
    end_s = models.FloatField(null=True, blank=True)
    fresh = models.BooleanField(default=False)  # recent and small: goes ahead of backlog
    attempts = models.PositiveSmallIntegerField(default=0)

    class Meta:
        ordering = ["-received_at"]
        constraints = [models.UniqueConstraint(fields=["pack", "digest"], name="one_upload_a_body")]
        indexes = [
            models.Index(fields=["pack", "-received_at"]),
            models.Index(fields=["pack"], condition=models.Q(state="stored"), name="waiting_uploads"),
        ]

    def __str__(self) -> str:
        return self.filename or str(self.id)


class Chunk(models.Model):
    """A few thousand samples. A pack's chunks never overlap in time."""

    pack = models.ForeignKey(Pack, models.CASCADE, related_name="chunks", db_index=False)
    start_s = models.FloatField()
    end_s = models.FloatField()
    rows = models.PositiveIntegerField()
    data = models.BinaryField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["pack", "end_s"], name="one_chunk_an_instant")]

    def __str__(self) -> str:
        return f"{self.rows} samples of {self.pack}"
