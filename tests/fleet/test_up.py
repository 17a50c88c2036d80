"""`packwarden up`, with its real database, broker, web server and workers."""

import re
import signal
import socket
from urllib.parse import quote

import httpx
import psutil

from diagnostics.plain import plain_csv
from fleet import connections
from tests.logs import collapsing, leaking_van

PACK = {"chemistry": "nmc", "capacity_ah": 150}


def test_an_upload_goes_through_the_broker_to_a_fault(server):
    scenario, log = leaking_van()
    with server.client() as api:
        api.post("/packs", json=PACK | {"serial": "through"}).raise_for_status()
        body = plain_csv(log)
        upload = api.post("/packs/through/telemetry", content=iter([body[:999], body[999:]])).json()  # chunked
        assert upload["rows"] == len(log)
        server.wait_for(lambda: api.get(f"/uploads/{upload['id']}").json()["state"] == "diagnosed")
        assert api.get("/faults?pack=through&kind=short").json()["items"][0]["cell"] == scenario.faults[-1].cell
    assert httpx.get(f"{server.url}/healthz", trust_env=False).json() == {
        "database": True,
        "broker": True,
        "worker": True,
    }


def test_a_live_vehicles_short_becomes_a_fault(server):
    token = server.command("create_token").stdout
    flags = "--packs 1 --cells 8 --speed 60 --minutes 2 --every 0.2 --short-cell 5 --short-ohm 0.1"
    done = server.command("live", "--url", server.url, *flags.split(), PACKWARDEN_TOKEN=token)
    assert done.returncode == 0, done.stderr
    with server.client() as api:
        (fault,) = server.wait_for(lambda: api.get("/faults", params={"fleet": "Live (simulated)"}).json()["items"])
    assert (fault["cell"], fault["kind"], fault["severity"]) == (5, "short", "critical")


def test_a_second_copy_and_a_taken_port_get_plain_messages(server, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for home, message in (
            ({}, "already running"),
            ({"PACKWARDEN_HOME": str(tmp_path)}, f"Port {port} on 127.0.0.1 is already in use"),
        ):
            done = server.command("up", "--port", port, **home)
            assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (1, True, False)


def test_stopping_leaves_no_process_and_the_next_start_keeps_the_data(up, tmp_path):
    with up(tmp_path / "my home", "--no-demo", PACKWARDEN_ADMIN_PASSWORD="") as first, first.client() as api:
        assert re.search(r"with the password \S{16}", first.output.read_text())
        api.post("/packs", json=PACK | {"serial": "kept"})
        api.post("/packs/kept/telemetry", content=plain_csv(collapsing())).raise_for_status()
        children = psutil.Process(first.process.pid).children(recursive=True)
        first.process.send_signal(signal.SIGTERM)
        assert first.process.wait(60) == 0
    assert len(children) > 6
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=5)[1])
    with up(tmp_path / "my home") as second, second.client() as api:
        assert "password" not in second.output.read_text()
        assert api.get("/packs").json()["count"] == 1
        second.wait_for(lambda: api.get("/packs/kept/diagnosis").json()["status"] == "critical")


def test_urls_replace_the_embedded_services(up, tmp_path, django_db_setup):
    database = connections.database()
    urls = {
        "DATABASE_URL": f"postgresql://packwarden@{quote(database['HOST'], safe='')}:{database['PORT']}/packwarden",
        "BROKER_URL": f"{connections.broker_url()}?virtual_host=3",
    }
    with up(tmp_path / "home", "--no-demo", **urls) as server, server.client() as api:
        assert api.post("/packs", json=PACK | {"serial": "outside"}).status_code == 201
    assert not {"postgres", "valkey"} & {path.name for path in (tmp_path / "home").iterdir()}
