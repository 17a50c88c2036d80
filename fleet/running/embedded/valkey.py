"""Valkey, on a private socket."""

import redis

from fleet.running.embedded._programs import VALKEY, folder_of, major_version
from fleet.running.embedded.process import Service
from fleet.running.home import made_home, made_run_folder


def valkey_service() -> Service:
    command, socket = folder_of(VALKEY) / "valkey-server", str(made_run_folder() / "valkey.sock")
    # Another version may not read its files. They hold only hints, which the sweeper makes up for.
    data = made_home() / f"valkey-{major_version(command)}".removesuffix("-9")
    data.mkdir(mode=0o700, exist_ok=True)
    settings = {
        "port": "0",
        "unixsocket": socket,
        "unixsocketperm": "600",
        "dir": str(data),
        "appendonly": "yes",
        "save": "",
        "maxmemory-policy": "noeviction",
    }

    def answers() -> bool:
        try:
            with redis.Redis(unix_socket_path=socket) as client:
                return bool(client.ping())
        except redis.RedisError:
            return False

    return Service(
        "valkey", [str(command), *(part for name, value in settings.items() for part in (f"--{name}", value))], answers
    )
