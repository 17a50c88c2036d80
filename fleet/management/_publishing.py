"""Where `packwarden live --broker` sends its simulated vehicles."""

import os
import time
from typing import Any

from paho.mqtt.client import MQTTMessageInfo
from paho.mqtt.enums import MQTTProtocolVersion

from diagnostics.telemetry import Telemetry
from fleet.running.brokers import Broker, BrokerError
from simulator.live import LiveVehicle
from simulator.messages import STAMPED, Publisher


class Outlet:
    def __init__(self, options: dict[str, Any]) -> None:
        self.format_name, self.publishers = options["format"], dict[str, Publisher]()
        self.last: MQTTMessageInfo | None = None
        if self.format_name not in STAMPED and options["speed"] != 1:
            raise BrokerError(f"Messages of {self.format_name} are dated by their arrival, so --speed must be 1.")
        given = (os.environ.get(f"PACKWARDEN_MQTT_{name}", "") for name in ("USERNAME", "PASSWORD"))
        broker = Broker.of(options["broker"], *given)
        self.client = broker.client("", MQTTProtocolVersion.MQTTv311)
        broker.connect(self.client, own_network=True)
        self.client.loop_start()
        until_s = time.monotonic() + 5
        while not self.client.is_connected():
            if time.monotonic() > until_s:
                raise BrokerError("The broker did not accept the connection. Does it want credentials?")
            time.sleep(0.02)

    def introduce(self, vehicle: LiveVehicle) -> str:
        spec, serial = vehicle.scenario.spec, vehicle.scenario.name
        self.publishers[serial] = Publisher(self.format_name, serial)
        return f"{serial}: adopt it on its source's page, as {spec.chemistry.upper()} with {spec.capacity_ah:g} Ah."

    def send(self, serial: str, log: Telemetry) -> None:
        if not self.client.is_connected():
            raise BrokerError("The broker closed the connection.")
        for _, topic, payload in self.publishers[serial].messages(log if self.format_name in STAMPED else log[-1:]):
            self.last = self.client.publish(topic, payload, qos=1)

    def close(self) -> None:
        if self.last and self.client.is_connected():
            self.last.wait_for_publish(30)
        self.client.disconnect()
        self.client.loop_stop()
