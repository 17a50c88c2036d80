"""A Django application whose one route only stores the body."""

import os
import uuid

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

os.environ["DJANGO_SETTINGS_MODULE"] = "fleet.settings"
settings.ROOT_URLCONF, settings.MIDDLEWARE = __name__, []
application = get_wsgi_application()


def store(request):
    from fleet.models import Upload

    Upload.objects.create(pack_id=1, digest=uuid.uuid4().hex, body=request.body, state="rejected")
    return HttpResponse(status=202)


urlpatterns = [path("", store)]
