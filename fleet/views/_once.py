"""A form does its work once, however often it is sent: by a double click, a reload, or going back.

Each rendering of a page has a CSRF token of its own, so the token and the fields together name one submission. A repeat
waits for the first, and gets its answer. That may show a new token, so it is stored under a key that only the page has.
"""

import base64
import hashlib
import json
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from cryptography.fernet import Fernet
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone

from fleet.models import Submission
from fleet.storage.locks import _submitting
from fleet.storage.retention import _ANSWERS_KEPT_FOR

_A_DOUBLE_CLICK = timedelta(seconds=10)
_KEPT_HEADERS = ("Location", "Content-Type", "Cache-Control")
_CHANGE_NOTHING = ("/api/", "/accounts/log")
_SENT_BEFORE = "This form was sent before, so nothing was done again."
Respond = Callable[[HttpRequest], HttpResponse]


def only_once(respond: Respond) -> Respond:
    def middleware(request: HttpRequest) -> HttpResponse:
        if not _is_a_submission(request):
            return respond(request)
        secret = _secret_of(request)
        digest, cipher = hashlib.sha256(secret).hexdigest(), Fernet(base64.urlsafe_b64encode(secret))
        with _submitting(digest):
            if first := Submission.objects.filter(pk=digest).first():
                return _again(request, first, cipher)
            response = respond(request)
            if response.status_code < 400 and not response.streaming:
                Submission.objects.create(pk=digest, answer=cipher.encrypt(_written(request, response)))
            return response

    return middleware


def _is_a_submission(request: HttpRequest) -> bool:
    if request.method != "POST" or request.path.startswith(_CHANGE_NOTHING) or request.path.endswith("/preview/"):
        return False
    return request.user.is_authenticated and "csrfmiddlewaretoken" in request.POST


def _secret_of(request: HttpRequest) -> bytes:
    digest = hashlib.sha256(json.dumps([request.user.pk, request.get_full_path(), list(request.POST.lists())]).encode())
    for file in (each for _, files in request.FILES.lists() for each in files):
        digest.update(json.dumps([file.name, file.size]).encode())
        for piece in file.chunks():
            digest.update(piece)
        file.seek(0)
    return digest.digest()


def _written(request: HttpRequest, response: HttpResponse) -> bytes:
    queued: Any = getattr(messages.get_messages(request), "_queued_messages", ())
    answer = {
        "status": response.status_code,
        "headers": {name: response[name] for name in _KEPT_HEADERS if name in response},
        "content": response.content.decode("latin-1"),
        "messages": [[each.level, str(each.message), each.extra_tags] for each in queued],
    }
    return json.dumps(answer).encode()


def _again(request: HttpRequest, first: Submission, cipher: Fernet) -> HttpResponse:
    age = timezone.now() - first.at
    if first.answer is None or age > _ANSWERS_KEPT_FOR:
        messages.info(request, _SENT_BEFORE)
        return redirect("/" + request.get_full_path().lstrip("/"))
    answer = json.loads(cipher.decrypt(bytes(first.answer)))
    if "Location" in answer["headers"]:
        # After a double click the browser has dropped the first answer, and the messages with it.
        said: list[Any] = answer["messages"] if age < _A_DOUBLE_CLICK else [[messages.INFO, _SENT_BEFORE, ""]]
        waiting = [str(each.message) for each in getattr(messages.get_messages(request), "_loaded_messages", ())]
        for level, text, tags in (each for each in said if each[1] not in waiting):
            messages.add_message(request, level, text, tags)
    return HttpResponse(answer["content"].encode("latin-1"), status=answer["status"], headers=answer["headers"])
