import gc
import os

from django.core.wsgi import get_wsgi_application
from django.urls import get_resolver

from fleet._collector import collect_seldom

collect_seldom()
os.environ.setdefault("DJANGO_SETTINGS_MODULE", "fleet.settings")
application = get_wsgi_application()
get_resolver().check()  # import the views now, not during the first request
gc.freeze()  # all that is loaded by now stays, and every full collection would walk it again
