"""Requests that never reach their view, or lose what they are about, get a page that names the cause."""

from collections.abc import Callable

from django.conf import settings
from django.core import exceptions
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.template.loader import render_to_string


def bad_request(request: HttpRequest, exception: Exception) -> HttpResponse:
    causes = {
        exceptions.TooManyFilesSent: (
            f"Up to {settings.DATA_UPLOAD_MAX_NUMBER_FILES} files can be sent at once. Put more in a zip."
        ),
        exceptions.TooManyFieldsSent: "The form has too many fields. Tick fewer at once.",
        exceptions.RequestDataTooBig: "The form's text is too long.",
        exceptions.DisallowedHost: "This server does not answer to that name. Its admin can set PACKWARDEN_URL.",
    }
    cause = causes.get(type(exception), "The request was damaged on its way. Send it again.")  # type: ignore[arg-type]
    return HttpResponse(render_to_string("refused.html", {"cause": cause}), status=400)


def outdated_form(request: HttpRequest, reason: str = "") -> HttpResponse:
    cause = "This form is from before you last signed in, or your browser refuses cookies."
    return render(
        request, "refused.html", {"cause": cause, "back": "/" + request.get_full_path().lstrip("/")}, status=403
    )


class DeletedMeanwhile:
    def __init__(self, respond: Callable[[HttpRequest], HttpResponse]) -> None:
        self.respond = respond

    def __call__(self, request: HttpRequest) -> HttpResponse:
        return self.respond(request)

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        if not isinstance(error, exceptions.ObjectDoesNotExist):
            return None
        cause = "What this page is about was deleted while you worked on it."
        return render(request, "refused.html", {"cause": cause}, status=404)
