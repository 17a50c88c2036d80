"""A broker may reuse a packet id as soon as its message is acknowledged. Only the DUP flag marks a repeat."""

import socket
import threading

import pytest

from fleet.intake.live import _inbox
from fleet.intake.live.listening import Listener

RESUMED, PAUSE = bytes([0x20, 3, 1, 0, 0]), None  # a CONNACK of MQTT 5 that says the session is present


def publish(packet_id, payload, dup=False):
    body = b"\x00\x02p1" + packet_id.to_bytes(2) + b"\x00" + payload
    return bytes([0x32 | 8 * dup, len(body)]) + body


def play(server, packets, paused):
    """A broker that sends each packet once the one before is acknowledged."""
    with server.accept()[0] as link:
        link.recv(1000)
        link.sendall(RESUMED)
        link.sendall(b"\x90\x04" + link.recv(1000)[2:4] + b"\x00\x01")
        for packet in packets:
            if packet is PAUSE:
                paused.wait(30)
            else:
                link.sendall(packet)
                link.recv(4)


@pytest.fixture
def committed(pack):
    def after(packets):
        with socket.create_server(("127.0.0.1", 0)) as server:
            url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
            source = pack.fleet.sources.create(name="Own", broker=url, format="plain", topic="#", on_own_network=True)
            listener, paused = Listener(source), threading.Event()
            listener.has_lock = True
            (broker := threading.Thread(target=play, args=[server, packets, paused], daemon=True)).start()
            for _ in range(1000):
                listener._receive(), listener._commit()
                if listener.link and listener.link.is_subscribed and not listener.link.is_catching_up:
                    paused.set()
                if not broker.is_alive():
                    break
            listener._disconnect()
        return [message for _, batch in _inbox.waiting(source.pk, 0) for message in batch if message[1]]

    return after


def test_new_messages_under_one_id_are_all_kept_and_a_marked_repeat_is_not(committed):
    again = [publish(1, b"b"), publish(1, b"b", dup=True), publish(1, b"a", dup=True)]
    assert [message[2] for message in committed([publish(1, b"a")] * 20 + again)] == ["a"] * 20 + ["b", "a"]


def test_a_resumed_sessions_messages_are_backlog_until_the_broker_pauses(committed):
    messages = committed([publish(1, b"old"), PAUSE, publish(1, b"new")])
    assert [(message[2], message[5]) for message in messages] == [("old", True), ("new", False)]
