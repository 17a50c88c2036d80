"""Settings from the environment. A bad value is an error that names it."""

import os
from urllib.parse import urlsplit

from django.core.exceptions import ImproperlyConfigured


def text(name: str, default: str = "") -> str:
    return os.environ.get(name, "").strip() or default


def listed(name: str, default: str = "") -> list[str]:
    return [entry.strip() for entry in text(name, default).split(",") if entry.strip()]


def count(name: str, default: int = 0, least: int = 1) -> int:
    if not (value := text(name)):
        return default
    if not (value.isascii() and value.isdigit() and least <= int(value) <= 10**8):
        raise ImproperlyConfigured(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def web_address(name: str, *, with_path: bool = False) -> str:
    value = text(name)
    parts = urlsplit(value)
    if value and not (parts.scheme in ("http", "https") and parts.hostname and (with_path or parts.path in ("", "/"))):
        raise ImproperlyConfigured(f"{name} must look like https://HOST{'/PATH' * with_path}, not {value!r}.")
    return value if with_path else value.rstrip("/")
