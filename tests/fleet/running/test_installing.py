"""Packwarden away from its checkout: from a wheel, from a git URL, and as docker-compose.yml runs it."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import psycopg
import pytest
import yaml

from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from fleet.running.home import run_folder
from simulator.experiments import working_string
from simulator.faults import Short
from tests.logs import MANAGE, collapsing, just_now
from tests.releases import TOKEN
from tests.servers import Server, free_port, outside_urls

ROOT = Path(__file__).parents[3]


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installs(tmp_path_factory):
    """Two environments that borrow this one's libraries, but not its link to the checkout."""
    folder, pip = tmp_path_factory.mktemp("installs"), (sys.executable, "-m", "pip", "--quiet")
    shutil.copytree(ROOT, source := folder / "source", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    for words in ("init", "add .", "-c user.name=tests -c user.email=tests@localhost commit --no-gpg-sign -m all"):
        run("git", *words.split(), cwd=source)
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, source)
    for name, origin in (("wheel", next(folder.glob("*.whl"))), ("git", f"git+{source.as_uri()}")):
        run(sys.executable, "-m", "venv", "--without-pip", folder / name)
        (next((folder / name).glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        flags = ("--no-deps", "--no-build-isolation", "--ignore-installed")
        run(folder / name / "bin" / "python", "-m", "pip", "--quiet", "install", *flags, origin, cwd=folder)
    shutil.rmtree(source)
    return folder


def test_a_git_url_installs_the_same_files_as_the_wheel(installs):
    def files(name):
        site = next((installs / name).glob("lib/*/site-packages"))
        own = (path for path in site.rglob("*") if path.is_file() and not re.search("__pycache__|dist-info", str(path)))
        return {path.relative_to(site): path.read_bytes() for path in own}

    assert files("git") == files("wheel")
    assert (installs / "git" / "bin" / "packwarden").exists()


def test_the_wheel_diagnoses_with_its_weights(installs, tmp_path):
    command = installs / "wheel" / "bin" / "packwarden"
    where = run(command.with_name("python"), "-c", "import fleet; print(fleet.__file__)", cwd=tmp_path)
    assert where.startswith(str(installs))
    (tmp_path / "log.csv").write_bytes(plain_csv(working_string(9500, (Short(2, 2, 1.3 * DAY_S),)).log()))
    flags = ["--layout", "parallel", "--capacity-ah", "310.9", "--json", "--report", "report.html"]
    assert json.loads(run(command, "diagnose", "log.csv", *flags, cwd=tmp_path))["findings"][0]["cell"] == 2
    assert "Cell 2 runs" in (tmp_path / "report.html").read_text()


def test_the_wheel_serves_a_home_of_the_first_release_whole_and_in_the_same_order(installs, up, tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests" / "releases" / "0.1.0.home.tar.xz") as archive:
        archive.extractall(tmp_path, filter="tar")
    sorted_then = json.loads((tmp_path / "home" / "fleets.json").read_text())
    command = [str(installs / "wheel" / "bin" / "packwarden")]
    with up(tmp_path / "home", "--workers", "1", command=command) as server, server.client() as api:
        for path in (
            "accounts/login/",
            "static/packwarden.css",
            "static/plotly/plotly.min.js",
            "static/admin/css/base.css",
        ):
            assert httpx.get(f"{server.url}/{path}", trust_env=False).status_code == 200
        assert api.get("/faults", headers={"Authorization": f"Bearer {TOKEN}"}).json()["count"] == 3
        monkeypatch.setenv("PACKWARDEN_HOME", str(tmp_path / "home"))
        with psycopg.connect(host=str(run_folder() / "postgres"), port=5432, user="packwarden") as database:
            assert [name for (name,) in database.execute("SELECT name FROM fleet_fleet ORDER BY name")] == sorted_then
            database.execute("CREATE EXTENSION amcheck")  # which raises if an index is out of order, or lacks a row
            indexes = (
                "FROM pg_index i JOIN pg_class c ON c.oid = indexrelid WHERE relnamespace = 'public'::regnamespace"
            )
            assert len(database.execute(f"SELECT bt_index_check(c.oid, true) {indexes}").fetchall()) > 50
            assert database.execute("SELECT now() AT TIME ZONE 'Asia/Kolkata'").fetchone()
    assert "collation" not in (tmp_path / "home" / "logs" / "postgres.log").read_text()
    assert "loaded from" in (tmp_path / "home" / "logs" / "valkey.log").read_text()


def test_the_compose_file_has_no_root_no_default_secret_and_a_check_on_all_that_stays_up():
    text = (ROOT / "docker-compose.yml").read_text()
    assert re.findall(r"\$\{(?!\w+:\?)", text) == []
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    for name, service in yaml.safe_load(text)["services"].items():
        assert ("healthcheck" in service) == (name != "migrate") and service["volumes"]
        assert "build" in service or service["user"] != "root"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_the_compose_files_commands_run_as_separate_processes(django_db_setup, tmp_path):
    """Against a PostgreSQL and a broker that they did not start. Only hosts and ports are changed."""
    services, port = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"], free_port()
    urls = outside_urls("composed", 4) | {"PACKWARDEN_URL": "https://127.0.0.1:8443"}
    assert set(urls) == set(services["web"]["environment"])
    environment = os.environ | urls | {"PACKWARDEN_HOME": str(tmp_path / "home")}

    def local(words):
        return [*MANAGE, *({"0.0.0.0": "127.0.0.1", "8000": str(port)}.get(word, word) for word in words)]

    def is_healthy(name):
        check = local(services[name]["healthcheck"]["test"][2:])
        return subprocess.run(check, env=environment, capture_output=True).returncode == 0

    assert "Sign in as admin" in run(*local(services["migrate"]["command"]), env=environment)
    assert not is_healthy("scheduler")
    parts = [name for name, service in services.items() if service["command"][0] == "serve"]
    with ExitStack() as stack, (tmp_path / "out").open("w") as out:

        def start(name):
            command = local(services[name]["command"])
            process = stack.enter_context(subprocess.Popen(command, env=environment, stdout=out, stderr=out))
            stack.callback(process.terminate)
            return process

        server = Server(start("web"), f"http://127.0.0.1:{port}", environment, tmp_path / "out")
        start("chores")
        server.wait_for(lambda: is_healthy("chores") and is_healthy("web"))
        secure = {"X-Forwarded-Proto": "https"}
        health = httpx.get(f"{server.url}/healthz", headers=secure, trust_env=False, timeout=30).json()
        assert health == {"database": True, "broker": True, "worker": False}  # chores alone diagnose nothing
        for name in sorted(set(parts) - {"web", "chores"}):
            start(name)
        for name in ("web", "worker", "scheduler"):
            server.wait_for(lambda: is_healthy(name))  # noqa: B023
        with server.client() as api:
            assert api.get("/packs").headers["Location"] == "https://127.0.0.1:8443/api/v1/packs"
            api.headers["X-Forwarded-Proto"] = "https"
            api.post("/packs", json={"serial": "p", "chemistry": "nmc", "capacity_ah": 150}).raise_for_status()
            api.post("/packs/p/telemetry", content=plain_csv(just_now(collapsing()))).raise_for_status()
            server.wait_for(lambda: api.get("/packs/p").json()["status"] == "critical")
    assert not {"postgres", "valkey"} & {path.name for path in (tmp_path / "home").iterdir()}
