from django.db import models

from fleet.models.fleets import Network, PackType


class Training(models.Model):
    """An admin's order to fit a network to a pack type's healthy packs, and what came of it."""

    class State(models.TextChoices):
        WAITING = "waiting"
        RUNNING = "running"
        DONE = "done"
        FAILED = "failed"

    pack_type = models.ForeignKey(PackType, models.CASCADE, related_name="trainings")
    serials = models.JSONField()
    state = models.CharField(max_length=16, choices=State, default=State.WAITING)
    attempts = models.PositiveSmallIntegerField(default=0)
    detail = models.TextField(blank=True)  # what it is doing, how well it fits, or why it failed
    parameters = models.TextField(blank=True)  # the fit, as `packwarden train --parameters` takes it
    network = models.ForeignKey(Network, models.CASCADE, null=True, related_name="trainings")
    asked_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        ordering = ["-pk"]

    def __str__(self) -> str:
        return f"Training for {self.pack_type}"
