"""MQTT messages a second, from a broker's queue to stored rows, against a subscriber that only counts them."""

import itertools
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from benchmarks.timing import Figures
from simulator.live import LiveVehicle
from simulator.messages import Publisher
from tests.brokers import Mosquitto, mosquitto
from tests.logs import MANAGE
from tests.servers import Server, running

MESSAGES, VEHICLES = 100_000, 20
# It stops when all that was queued is in stored rows.
_TIMED = """
import time
from fleet.intake.live import _assembling
from fleet.intake.live.listening import Listener
from fleet.models import Source
source = Source.objects.get(format={name!r})
source.on_own_network = True
listener, began = Listener(source), time.perf_counter()
listener.start()
while listener.committed < {count}:
    time.sleep(0.1)
listener.stopping.set()
listener.join()
print(time.perf_counter() - began)
assert Source.objects.get(pk=source.pk).counts["understood"] == {count}
"""


def _counter(broker: Mosquitto, count: int) -> float:
    """With the listener's session settings. With a count of 0, it only subscribes."""
    client, seen = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "counter", protocol=mqtt.MQTTv5), itertools.count(1)
    wishes = Properties(PacketTypes.CONNECT)
    wishes.SessionExpiryInterval, wishes.ReceiveMaximum = 3600, 1000
    client.on_message = lambda *_: next(seen) == count and client.disconnect()
    client.on_subscribe = lambda *_: count or client.disconnect()
    began = time.perf_counter()
    client.connect("127.0.0.1", broker.port, clean_start=False, properties=wishes)
    client.subscribe("#", qos=1)
    client.loop_forever()
    return time.perf_counter() - began


def _one_format(server: Server, folder: Path, name: str) -> str:
    log = LiveVehicle("van", 1, 96, time.time() - 20_000).run_until(6000)
    with server.client() as api:
        for number in range(VEHICLES):
            api.post("/packs", json={"serial": f"{name}{number}", "chemistry": "nmc", "capacity_ah": 150})
    with mosquitto(folder) as broker:
        listen = [*MANAGE, "listen", "--broker", broker.url, "--format", name, "--topic", "#"]
        with subprocess.Popen(listen, env=server.environment, stdout=subprocess.PIPE) as first:  # makes its session
            assert first.stdout and first.stdout.readline()
            first.send_signal(signal.SIGINT)
        _counter(broker, 0)
        streams = [Publisher(name, f"{name}{number}").messages(log) for number in range(VEHICLES)]
        with broker.client() as client:
            for count, (_, topic, payload) in enumerate(
                itertools.islice(itertools.chain(*zip(*streams, strict=True)), MESSAGES)
            ):
                sent = client.publish(topic, payload, qos=1)
                if count % 500 == 499:
                    sent.wait_for_publish()
        counting_s = _counter(broker, MESSAGES)
        done = server.command("shell", "-v", "0", "-c", _TIMED.format(name=name, count=MESSAGES))
        assert done.returncode == 0, done.stderr
    own, counted = MESSAGES / float(done.stdout), MESSAGES / counting_s
    return f"{own:,.0f} a second, {own / counted:.2f} of the {counted:,.0f} that are only counted"


def run() -> Figures:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder) / "home", "--no-demo") as server:
        for name in ("tesla", "ovms"):
            yield f"{name}, QoS 1, {VEHICLES} vehicles of 96 cells", _one_format(server, Path(folder), name)
