import os

from celery import Celery

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "fleet.settings")
app = Celery("packwarden", include=["fleet.tasks"])
app.config_from_object("django.conf:settings", namespace="CELERY")
