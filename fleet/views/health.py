from django.db import Error, connection
from django.http import HttpRequest, JsonResponse
from kombu.exceptions import OperationalError
from redis import RedisError

from fleet.celery import app


def healthz(request: HttpRequest) -> JsonResponse:
    """200 when the database, the broker and a worker answer."""
    answers = {"database": False, "broker": False, "worker": False}
    try:
        with connection.cursor() as cursor:
            cursor.execute("SELECT 1")
        answers["database"] = True
    except Error:
        pass
    try:
        with app.connection_for_write() as broker:
            broker.ensure_connection(max_retries=0)
            answers["broker"] = True
            answers["worker"] = bool(app.control.ping(timeout=2, limit=1, connection=broker))
    except (OperationalError, RedisError, OSError):
        pass
    return JsonResponse(answers, status=200 if all(answers.values()) else 503)
