import math
import os
import sys
import threading
import time
from argparse import ArgumentParser
from contextlib import closing
from queue import SimpleQueue
from typing import Any

from django.core.management.base import CommandError

from diagnostics.readers.plain import plain_csv
from diagnostics.sources import FORMATS
from diagnostics.telemetry import Telemetry
from fleet.client import ApiError, Client
from fleet.management._publishing import Outlet
from fleet.management.base import BAD_INPUT, StandaloneCommand
from fleet.running.brokers import BrokerError
from simulator.checks import ParameterError, require_range
from simulator.faults import Short
from simulator.live import LiveVehicle

FLEET_NAME = "Live (simulated)"
HEAD_START_S = 300.0  # of history, so that a short can be told from the first second on


class _Api:
    def __init__(self, client: Client, url: str) -> None:
        self.client, self.url = client, url.rstrip("/")

    def introduce(self, vehicle: LiveVehicle) -> str:
        spec, serial = vehicle.scenario.spec, vehicle.scenario.name
        pack = {"serial": serial, "chemistry": spec.chemistry, "capacity_ah": spec.capacity_ah}
        self.client.post("/packs", json=pack | {"fleet": FLEET_NAME, "simulated": True})
        return f"{self.url}/packs/{serial}/"

    def send(self, serial: str, log: Telemetry) -> None:
        self.client.post(f"/packs/{serial}/telemetry", content=plain_csv(log))

    def close(self) -> None:
        self.client.http.close()


class Command(StandaloneCommand):
    compiles = True
    help = "Play simulated vehicles against the HTTP API, with an admin's token from PACKWARDEN_TOKEN, or to a broker."

    def add_arguments(self, parser: ArgumentParser) -> None:
        target = parser.add_mutually_exclusive_group(required=True)
        target.add_argument("--url", help="the server, such as http://127.0.0.1:8000")
        target.add_argument("--broker", help="publish to this MQTT broker instead, such as mqtt://127.0.0.1:1883")
        parser.add_argument("--format", choices=list(FORMATS), default="plain", help="for --broker")
        parser.add_argument("--packs", type=int, default=3)
        parser.add_argument("--cells", type=int, default=24)
        parser.add_argument("--speed", type=float, default=1.0, help="simulated seconds in a real one")
        parser.add_argument("--minutes", type=float, default=60.0, help="simulated time to play")
        parser.add_argument("--every", type=float, default=3.0, help="real seconds between uploads")
        parser.add_argument("--seed", type=int, default=1)
        parser.add_argument("--short-cell", type=int, help="open a short in this cell of the first pack")
        parser.add_argument("--short-ohm", type=float, default=0.2)
        parser.add_argument("--short-after", type=float, default=30.0, help="simulated seconds")

    def handle(self, *args: Any, **options: Any) -> None:
        if not (token := os.environ.get("PACKWARDEN_TOKEN", "").strip()) and options["url"]:
            raise CommandError("Set PACKWARDEN_TOKEN. `packwarden create_token` prints one.", returncode=BAD_INPUT)
        try:
            for name, low, high in (
                ("packs", 1, 1000),
                ("speed", 0.01, 1e5),
                ("minutes", 0.01, 1e6),
                ("every", 0.01, 3600),
            ):
                require_range(name, options[name], low, high)
            outlet = Outlet(options) if options["broker"] else _Api(Client(options["url"], token), options["url"])
            with closing(outlet):
                self._play(outlet, options)
        except (ParameterError, BrokerError) as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        except ApiError as error:
            raise CommandError(str(error)) from None
        except KeyboardInterrupt:
            self.stdout.write("")

    def _play(self, outlet: "Outlet | _Api", options: dict[str, Any]) -> None:
        speed, length_s = options["speed"], 60 * options["minutes"]
        # A fast run starts in the past, so that it ends now and never sends the future.
        epoch_s = math.floor(time.time() - HEAD_START_S - max(length_s - length_s / speed, 0))
        run = f"{time.time_ns() // 10**6 % 16**6:06x}"
        vehicles = [
            LiveVehicle(f"live-{run}-{number + 1}", options["seed"] + number, options["cells"], epoch_s)
            for number in range(options["packs"])
        ]
        if options["short_cell"] is not None:
            vehicles[0].battery.add_short(
                Short(options["short_cell"], options["short_ohm"], HEAD_START_S + options["short_after"])
            )
        for vehicle in vehicles:
            self.stdout.write(outlet.introduce(vehicle))
        self.stdout.write("To open a short, type PACK CELL [OHM], such as: 1 7 0.2")
        self.stdout.flush()
        typed: SimpleQueue[str] = SimpleQueue()
        threading.Thread(target=_listen, args=[typed], daemon=True).start()
        began, played_s = time.monotonic(), 0.0
        while True:
            while not typed.empty():
                self._obey(typed.get(), vehicles, options["short_ohm"])
            for vehicle in vehicles:
                if len(log := vehicle.run_until(HEAD_START_S + played_s)):
                    outlet.send(vehicle.scenario.name, log)
            if played_s >= length_s:
                return
            time.sleep(min(options["every"], 1.0) if options["broker"] else options["every"])
            played_s = min((time.monotonic() - began) * speed, played_s + 3600, length_s)

    def _obey(self, line: str, vehicles: list[LiveVehicle], default_ohm: float) -> None:
        try:
            pack, cell, *ohm = line.split()
            require_range("PACK", int(pack), 1, len(vehicles))
            vehicles[int(pack) - 1].open_short(int(cell), float(ohm[0]) if ohm else default_ohm)
            self.stdout.write(f"Opened a short in cell {cell} of {vehicles[int(pack) - 1].scenario.name}.")
        except ValueError as error:
            self.stderr.write(
                str(error) if isinstance(error, ParameterError) else "Type PACK CELL [OHM], such as: 1 7 0.2"
            )
        self.stdout.flush()


def _listen(typed: SimpleQueue[str]) -> None:
    # Unbuffered, because a thread that is blocked in `sys.stdin` would stall the interpreter's exit.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as keys:
        for line in keys:
            if line.strip():
                typed.put(line.decode(errors="replace"))
