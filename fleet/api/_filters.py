"""A filter that is not known is refused. Ignoring it would answer with everything, as if all of that matched."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from django.http import HttpRequest
from ninja.errors import HttpError

from diagnostics.readers.errors import quoted


def refuse_unknown_filters(request: HttpRequest, known: Iterable[str]) -> None:
    known = list(known)
    if unknown := [name for name in request.GET if name not in known]:
        raise HttpError(422, f"There is no filter {quoted(unknown[0])}. There are {', '.join(known)}.")


def filters_of(listing: Callable[..., Any]) -> list[str]:
    """The query parameters of a paged route."""
    return [
        *(name for name in inspect.signature(listing).parameters if name not in ("request", "serial")),
        "limit",
        "offset",
    ]
