from collections.abc import Callable
from functools import cache
from typing import Any
from urllib.parse import unquote
from zoneinfo import available_timezones

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from fleet.access import roles
from fleet.models import Profile, Role

_zones = cache(available_timezones)


def in_users_zone(respond: Callable[[HttpRequest], HttpResponse]) -> Callable[[HttpRequest], HttpResponse]:
    """The zone that the URL names, as a shared link does. Else the user's choice, or what their browser told."""

    def middleware(request: HttpRequest) -> HttpResponse:
        zone = None
        if not request.path.startswith(("/api/", "/healthz", "/metrics")) and request.user.is_authenticated:
            chosen = Profile.objects.filter(user=request.user.pk).values_list("timezone", flat=True).first()
            zone = request.GET.get("zone") or chosen or unquote(request.COOKIES.get("timezone", ""))
        with timezone.override(zone if zone and zone in _zones() else "UTC"):
            return respond(request)

    return middleware


def page_context(request: HttpRequest) -> dict[str, Any]:
    """What every page's frame needs. The callable is run only where a template asks."""
    return {
        "manages": lambda: request.user.is_superuser or roles.fleets_of(request.user, Role.ADMIN).exists(),
        "zone": timezone.get_current_timezone_name(),
        "oidc_name": settings.OIDC_NAME if settings.OIDC_ISSUER else None,
    }


def client_address(request: HttpRequest) -> str | None:
    """Behind the TLS proxy it is the last forwarded address: the only one that the proxy itself wrote."""
    forwarded = request.headers.get("X-Forwarded-For", "") if settings.SECURE_PROXY_SSL_HEADER else ""
    return forwarded.rpartition(",")[2].strip() or request.META.get("REMOTE_ADDR")
