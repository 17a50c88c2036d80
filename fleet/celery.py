import gc
import os

from celery import Celery, signals
from django import db

from fleet._collector import collect_seldom

collect_seldom()
os.environ.setdefault("DJANGO_SETTINGS_MODULE", "fleet.settings")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # packs run in parallel, so torch needs no threads
os.environ.setdefault("CELERY_SKIP_CHECKS", "1")  # they import every page, and the web server has run them
app = Celery("packwarden", include=["fleet.tasks"])
app.config_from_object("django.conf:settings", namespace="CELERY")


@signals.setup_logging.connect
def _leave_logging_to_django(**details: object) -> None:
    """Celery sets up no handlers of its own once this signal has a receiver."""


@signals.task_prerun.connect
def _check_connections(**details: object) -> None:
    db.close_old_connections()


@signals.task_failure.connect
def _drop_connections(**details: object) -> None:
    """One that was opened while the database refused writes would go on refusing them."""
    db.connections.close_all()


@signals.task_postrun.connect
def _spare_the_collector(**details: object) -> None:
    """What a worker's first task has loaded stays for good, and every full collection would walk it again."""
    signals.task_postrun.disconnect(_spare_the_collector)
    gc.collect()
    gc.freeze()
