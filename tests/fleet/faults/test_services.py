"""The ways in which apprise's services lose or bend a message. Each request is sent to a server of the test's own."""

import json
import threading
from contextlib import contextmanager
from unittest import mock

import pytest
import requests

from fleet.faults._services import BadDestination, send, service_for
from tests.receivers import serving

BODY = "Cell 3 collapsed.\n\nhttp://127.0.0.1:1/faults/7/"
DISCORD = f"discord://{'1' * 18}/{'t' * 40}"


@contextmanager
def instead_of_the_service(answer=lambda payload: 200):
    """Yields the payloads that were accepted. Whatever host a plugin names, the request goes to loopback."""
    accepted, real = [], requests.Session.request

    def answering(path, body):
        status = answer(payload := json.loads(body))
        accepted.extend([payload] * (status == 200))
        return status, {"requestId": "1", "ok": True}

    with serving(answering) as port:

        def request(session, method, url, **options):
            session.trust_env = False
            return real(session, method, f"http://127.0.0.1:{port}/", **options)

        with mock.patch("requests.Session.request", request), mock.patch("apprise.url.URLBase.throttle"):
            yield accepted


@pytest.mark.parametrize("url", ["opsgenie://key", "jira://key", "opsgenie://key?action=note"])
def test_an_info_message_opens_an_alert(url):
    with instead_of_the_service() as accepted:
        assert send(url, "Silent: p1", BODY, "", []) == ""
    assert [payload["message"] for payload in accepted] == ["Silent: p1"]


def test_optional_does_not_turn_a_failure_into_success():
    with serving(lambda path, body: (500, {})) as port:
        assert "500" in send(f"json://127.0.0.1:{port}?optional=yes", "t", BODY, "critical", [])


def test_one_bad_recipient_does_not_repeat_the_message_for_the_others():
    url, reached, bad = "tgram://123456789:abcdefg_hijklmnop/11/22/33", [], {22}
    with instead_of_the_service(lambda payload: 400 if payload["chat_id"] in bad else 200) as accepted:
        assert all(send(url, "t", BODY, "critical", reached) for _ in range(3))
        bad.clear()
        assert send(url, "t", BODY, "critical", reached) == ""
    assert [payload["chat_id"] for payload in accepted] == [11, 33, 22]


def test_an_error_holds_nothing_of_a_message_that_failed_at_the_same_time():
    both_sent, errors = threading.Barrier(2, timeout=20), {}

    def refuse(status):
        with serving(lambda path, body: (both_sent.wait() * 0 + status, {})) as port:
            errors[status] = send(f"json://127.0.0.1:{port}", "t", BODY, "critical", [])

    threads = [threading.Thread(target=refuse, args=[status]) for status in (418, 503)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert [[str(each) in errors[status] for each in (418, 503)] for status in (418, 503)] == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    "url",
    [
        f"{DISCORD}?template={{file}}",
        f"{DISCORD}?avatar=no;TEMP%4cATE={{file}}",
        "tgram://123456789:abcdefg_hijklmnop/11?template={file}",
        "fcm://project/device?keyfile={file}",
        "mailtos://user:password@127.0.0.1?to=a@example.com&pgppub={file}",
        "vapid://a@example.com/one?subfile={file}",
    ],
)
def test_options_that_read_the_servers_files_are_refused(url, tmp_path):
    (tmp_path / "own.json").write_text("{}")
    with pytest.raises(BadDestination, match="on the server"):
        service_for(url.format(file=tmp_path / "own.json"))


def test_a_stored_destination_goes_on_without_its_file_and_a_templates_name_is_no_file(tmp_path):
    (tmp_path / "own.json").write_text('{"content": "from the file"}')
    with instead_of_the_service() as accepted:
        assert send(f"{DISCORD}?template={tmp_path / 'own.json'}", "t", BODY, "critical", []) == ""
    assert "collapsed" in json.dumps(accepted) and "from the file" not in json.dumps(accepted)
    assert service_for("sendgrid://key:a@example.com?template=d-e624763c71314ea2a1fae38d7fa64a4a")


def test_a_long_body_is_cut_to_the_services_limit_and_keeps_its_link():
    with instead_of_the_service() as accepted:
        assert send(DISCORD, "Critical: p1", "word " * 2000 + BODY, "critical", []) == ""
    (content,) = [payload["content"] for payload in accepted]
    assert len(content) <= 2000 and content.startswith("Critical: p1") and content.endswith("/faults/7/")


def test_a_name_is_no_mention():
    with instead_of_the_service() as accepted:
        send(f"{DISCORD}?format=markdown", "Critical: p1 (@everyone <@&123>)", "@here " + BODY, "critical", [])
    said = json.dumps(accepted, ensure_ascii=False)
    assert "everyone" in said and not any(mention in said for mention in ("@everyone", "@here", "@&123"))
