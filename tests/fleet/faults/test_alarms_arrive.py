"""Alarms that once reached nobody, on real workers and with a webhook of the test's own."""

import subprocess
import time
from datetime import UTC, datetime

import pytest

from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from diagnostics.telemetry import concatenate
from tests.logs import MANAGE, ago, collapsing, ending, resting, run_flat
from tests.receivers import webhook

ORM = "from fleet.models import *; from fleet.storage.locks import diagnosing; "


@pytest.fixture(scope="module")
def wired(server):
    with webhook() as (port, messages), server.client() as client:
        add = f"Fleet.objects.create(name='Alarms').destinations.create(name='Own', url='json://127.0.0.1:{port}')"
        assert server.command("shell", "-c", ORM + add).returncode == 0
        yield client, messages
        server.command("shell", "-c", ORM + "Destination.objects.filter(fleet__name='Alarms').delete()")


class Vehicle:
    def __init__(self, server, wired, serial):
        self.server, (self.client, self.messages), self.serial = server, wired, serial
        pack = {"serial": serial, "chemistry": "nmc", "capacity_ah": 150, "fleet": "Alarms"}
        assert self.client.post("/packs", json=pack).status_code == 201

    def send(self, log, wait=True):
        answer = self.client.post(f"/packs/{self.serial}/telemetry", content=plain_csv(log))
        if wait:
            self.server.wait_for(lambda: self.state(answer) != "stored")
        return answer

    def state(self, answer):
        return self.client.get(f"/uploads/{answer.json()['id']}").json()["state"]

    def told(self, words, count=1):
        def matching():
            own = [each for each in self.messages if self.serial in each["title"]]
            return [each for each in own if words in each["title"] + each["message"]]

        self.server.wait_for(lambda: len(matching()) >= count, 60)
        return matching()

    def faults(self, kind):
        return self.client.get("/faults", params={"pack": self.serial, "kind": kind}).json()["items"]

    def comes_to(self, status):
        self.server.wait_for(lambda: self.get("")["status"] == self.get("/diagnosis")["status"] == status, 60)

    def get(self, path):
        return self.client.get(f"/packs/{self.serial}{path}").json()


@pytest.fixture
def vehicle(server, wired):
    return Vehicle(server, wired, f"v{time.monotonic_ns()}")


@pytest.mark.parametrize("action", ["acknowledge", "resolve"])
def test_a_second_thermal_event_is_a_fault_of_its_own_and_one_fire_is_one(vehicle, action):
    fire = ago(collapsing(), 2)
    vehicle.send(fire[:250]), vehicle.send(fire[250:])
    (first,) = vehicle.faults("thermal_event")
    order = {"action": action, "version": first["version"], "reason": "Seen"}
    assert vehicle.client.post(f"/faults/{first['id']}/triage", json=order).status_code == 200
    vehicle.send(ago(collapsing(), 0.001))
    assert len(vehicle.told("Critical: Thermal event", 2)) == 2
    assert sorted(fault["state"] == "new" for fault in vehicle.faults("thermal_event")) == [False, True]
    vehicle.comes_to("critical")


def test_a_collapse_from_eight_days_offline_is_announced(vehicle):
    vehicle.send(ago(collapsing(), 8))
    assert len(vehicle.told("Critical: Thermal event")) == 1


@pytest.mark.parametrize("days", [365, -3])
def test_a_wrong_clock_is_a_fault_and_its_heat_still_alarms(vehicle, days):
    vehicle.send(ago(resting(), 0.01))
    assert vehicle.send(ago(collapsing(), days)).status_code == (202 if days > 0 else 422)
    assert vehicle.told("Critical: Thermal event, cell 3") and vehicle.told(
        "clock is " + ("behind" if days > 0 else "")
    )
    vehicle.comes_to("critical")
    assert [len(vehicle.faults(kind)) for kind in ("thermal_event", "sensor")] == [1, 1]


def test_a_collapse_at_times_that_are_taken_still_alarms(vehicle):
    ahead = ago(resting(), -1)
    vehicle.send(ahead)
    vehicle.send(ending(collapsing(), ahead.time_s[-1]))
    assert vehicle.told("Critical: Thermal event, cell 3") and vehicle.told("conflicts with the stored readings")
    vehicle.comes_to("critical")
    assert vehicle.client.get(f"/packs/{vehicle.serial}/telemetry").content == plain_csv(ahead)


def test_an_event_long_before_the_logs_end_is_reported_with_its_date(vehicle):
    vehicle.send(concatenate([ago(collapsing(), 200), ago(resting(), 0.001)]))
    vehicle.comes_to("critical")
    (fault,) = vehicle.faults("thermal_event")
    assert abs(time.time() - datetime.fromisoformat(fault["since"]).timestamp() - 200 * DAY_S) < 600
    assert len(vehicle.told("Critical: Thermal event")) == 1


def test_rejections_are_told_once_and_a_new_pack_has_them_read(vehicle):
    vehicle.send(ago(resting(), 0.2))
    rejected = [vehicle.send(ago(resting(cells=8), days)) for days in (0.05, 0.04)]
    assert "8 cell voltages, but the pack has 6" in vehicle.told("Uploads rejected")[0]["message"]
    at = datetime.fromtimestamp(time.time() - 0.1 * DAY_S, UTC).isoformat()
    repair = {"at": at, "cells": [], "note": "A new pack", "new_pack": {"capacity_ah": 200}}
    assert vehicle.client.post(f"/packs/{vehicle.serial}/repairs", json=repair).status_code == 201
    vehicle.server.wait_for(lambda: {vehicle.state(each) for each in rejected} == {"diagnosed"}, 60)
    assert [vehicle.get("")[name] for name in ("cell_count", "capacity_ah")] == [8, 200]
    assert len(vehicle.told("Uploads rejected")) == 1


def test_a_collapse_in_the_backlog_is_announced_while_the_pack_is_busy(vehicle):
    hold = (
        f"lock = diagnosing(Pack.objects.get(serial='{vehicle.serial}').pk); lock.__enter__(); print('held'); input()"
    )
    command, pipes = (
        [*MANAGE, "shell", "-v", "0", "-c", ORM + hold],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    with subprocess.Popen(command, env=vehicle.server.environment | {"PYTHONUNBUFFERED": "1"}, **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        answer = vehicle.send(ago(collapsing(), 7 / 24), wait=False)
        assert vehicle.told("Critical: Thermal event") and vehicle.state(answer) == "stored"
        holder.communicate(b"\n")
    vehicle.server.wait_for(lambda: vehicle.state(answer) == "diagnosed", 60)
    assert (len(vehicle.faults("thermal_event")), len(vehicle.told("Critical"))) == (1, 1)


def test_a_pack_that_falls_silent_carries_its_open_warning(vehicle):
    vehicle.send(ago(run_flat(), 0.1))
    back = f"Pack.objects.filter(serial='{vehicle.serial}').update(last_sample_at='2020-01-01T00:00Z')"
    vehicle.server.command("shell", "-c", ORM + back)
    (message,) = vehicle.told("Silent")
    assert (message["type"], "Warning: Limit, cell 2" in message["message"]) == ("warning", True)
