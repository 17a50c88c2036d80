import os

from celery import Celery, signals

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "fleet.settings")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # packs run in parallel, so torch needs no threads
app = Celery("packwarden", include=["fleet.tasks"])
app.config_from_object("django.conf:settings", namespace="CELERY")


@signals.setup_logging.connect
def _leave_logging_to_django(**details: object) -> None:
    """Celery sets up no handlers of its own once this signal has a receiver."""
