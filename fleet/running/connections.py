"""Where the database and the broker are. With no URL, that is the embedded service on its private socket."""

import os
from typing import Any
from urllib.parse import urlsplit

import dj_database_url
from django.core.exceptions import ImproperlyConfigured

from fleet.running.home import run_folder

EMBEDDED_NAME = "packwarden"  # of the database and of its user
EMBEDDED_PORT = 5432  # only names the socket file


def database() -> dict[str, Any]:
    if url := os.environ.get("DATABASE_URL"):
        if urlsplit(url).scheme not in ("postgres", "postgresql"):
            raise ImproperlyConfigured("DATABASE_URL must look like postgresql://USER:PASSWORD@HOST:PORT/NAME.")
        settings: dict[str, Any] = dict(dj_database_url.parse(url))
        if not (settings["HOST"] or settings.get("OPTIONS", {}).get("host")):
            raise ImproperlyConfigured("DATABASE_URL names no host. Give one, or a socket folder as ?host=/path.")
    else:
        place = {"HOST": str(run_folder() / "postgres"), "PORT": EMBEDDED_PORT}
        settings = {"ENGINE": "django.db.backends.postgresql", "NAME": EMBEDDED_NAME, "USER": EMBEDDED_NAME, **place}
    settings.setdefault("OPTIONS", {}).setdefault("connect_timeout", 5)
    return settings | {"CONN_MAX_AGE": 300, "CONN_HEALTH_CHECKS": True}


def broker_url() -> str:
    url = os.environ.get("BROKER_URL")
    if not url:
        return f"redis+socket://{run_folder() / 'valkey.sock'}"
    parts = urlsplit(url)
    if not (parts.hostname or (parts.scheme.endswith("+socket") and parts.path)):
        raise ImproperlyConfigured("BROKER_URL names no host. It must look like redis://HOST:PORT/0.")
    return url
