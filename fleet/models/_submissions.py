from django.db import models
from django.utils import timezone


class Submission(models.Model):
    """A form that was sent, so that sending it again does nothing twice."""

    digest = models.CharField(max_length=64, primary_key=True)  # of the page that it came from, and all its fields
    at = models.DateTimeField(default=timezone.now, db_index=True)
    answer = models.BinaryField(null=True)  # for a few minutes. It may hold a new token, so it is encrypted

    def __str__(self) -> str:
        return self.digest
