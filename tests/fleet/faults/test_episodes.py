"""Closing a fault never hides a later episode or another place, and a repair alone opens no fault."""

import time
from datetime import timedelta

import numpy as np
import pytest
from django.utils import timezone

from diagnostics import wording
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.readers.plain import plain_csv
from fleet.faults import notifications, repairs, triage
from fleet.intake import ingest, withdrawals
from fleet.models import Delivery, Fault, Pack
from tests.logs import burning, changed, ending, resting, run_flat

NOW_S = int(time.time())


def trip(trouble=None, place=1):
    """Four hours at rest. A cell is over its limit all through them, and other trouble lasts through the third."""
    log, rows = resting(samples=480, probes=6, interval_s=30), slice(240, 360)
    if trouble == "over":
        log.voltage_v[:] += 0.49
        log.voltage_v[:, place - 1] += 0.02
    elif trouble == "warm":
        log.temperature_c[rows, place - 1] += 12
    elif trouble == "dead":
        log.voltage_v[rows, place - 1] = 0
    insulation_kohm = np.full(480, 5000.0)
    insulation_kohm[rows] = 5 if trouble == "wet" else 5000
    return changed(log, insulation_kohm=insulation_kohm)


KIND = {"over": "limit", "warm": "hot_spot", "wet": "insulation", "dead": "sensor"}


@pytest.fixture
def send(pack, work):
    pack.fleet.destinations.create(name="Never sent to", url="json://127.0.0.1:9", least_severity="watch")

    def on(days_ago, log):
        upload = ingest.receive(pack, plain_csv(ending(log, NOW_S - days_ago * DAY_S)))[0]
        work()
        return upload

    return on


def close_all(user, action="resolve"):
    for fault in Fault.objects.open():
        triage.act(user, fault.pk, fault.version, triage.Order(action, "Seen to"))


def open_titles():
    return sorted(fault.title for fault in Fault.objects.open())


@pytest.mark.parametrize("seed", range(8))
def test_a_new_episode_is_a_new_fault_and_a_message_whatever_was_closed_before(seed, pack, send, admin_user):
    random = np.random.default_rng([seed, 27])
    trouble = ["over", "warm", "wet"][seed % 3]
    send(6.9, trip())
    for days_ago in random.permutation([6, 5.5, 4, 2, 1, 0.1])[:5].tolist():
        told, is_quiet = Delivery.objects.count(), random.random() < 0.25
        send(days_ago, trip(None if is_quiet else trouble, int(random.integers(1, 3))))
        assert Fault.objects.open().filter(kind=KIND[trouble]).count() == (not is_quiet)
        assert is_quiet or (Pack.objects.get().status == "warning" and Delivery.objects.count() > told)
        close_all(admin_user, random.choice(["resolve", "false_alarm"]))
        Pack.objects.all().judge_again()
        send(6.9, trip())
        assert not open_titles()


def test_a_sensor_that_fails_again_days_later_is_a_new_fault(send, admin_user):
    send(6, trip("dead", 2))
    close_all(admin_user)
    send(1, trip("dead", 2))
    assert open_titles() == ["Sensor, cell 2"] and Fault.objects.open().get().since > timezone.now() - timedelta(2)


def test_another_probe_is_another_fault_while_the_first_is_on_the_shelf(send, admin_user):
    send(3, trip()), send(2, trip("warm", 1))
    order = triage.Order("shelve", "Booked in", timezone.now() + timedelta(9))
    triage.act(admin_user, (first := Fault.objects.get()).pk, first.version, order)
    send(1, trip("warm", 4))
    assert [fault.title for fault in Fault.objects.queued()] == ["Hot spot, probe 4"]


def test_an_episode_that_goes_on_stays_closed(send, admin_user):
    log = run_flat()
    send(1, log[:150])
    close_all(admin_user, "false_alarm")
    send(1 - 150 / DAY_S, log[150:])
    assert Fault.objects.get().state == "false_alarm"


def test_a_fault_that_an_earlier_release_closed_covers_only_what_it_saw(send, admin_user):
    send(6, trip()), send(5, trip("warm", 1))
    close_all(admin_user)
    fault = Fault.objects.get()
    Fault.objects.update(
        finding={key: each for key, each in fault.finding.items() if key not in ("places", "episodes")}
    )
    send(4, trip())
    assert not open_titles()
    send(3, trip("warm", 1))
    assert open_titles() == ["Hot spot, probe 1"]


def test_withdrawing_the_second_episode_withdraws_its_fault_alone(send, admin_user, work):
    send(5, trip("over"))
    close_all(admin_user)
    upload = send(1, trip("over"))
    for change, state in ((withdrawals.withdraw, "withdrawn"), (withdrawals.put_back, "new")):
        change(admin_user, upload)
        work()
        assert list(Fault.objects.filter(kind="limit").order_by("pk").values_list("state", flat=True)) == [
            "resolved",
            state,
        ]


@pytest.mark.parametrize("seed", range(6))
def test_a_repair_or_taking_it_back_opens_no_fault_without_new_data(seed, pack, send, admin_user, work):
    random = np.random.default_rng([seed, 28])
    send(5, trip(random.choice(list(KIND)), int(random.integers(1, 7))))
    send(1, burning())
    before, told = open_titles(), Delivery.objects.count()
    assert "Thermal event, cell 3" in before
    for cells in ([3], random.choice(6, 2) + 1, []):
        at = wording.moment(NOW_S - random.integers(1, 20) * HOUR_S)
        repair = triage.record_repair(admin_user, pack, at, map(int, cells), "Replaced")
        work()
        assert set(open_titles()) <= set(before)
        repairs.take_back(admin_user, repair, "Another van")
        work()
        assert open_titles() == before
    assert (Fault.objects.count(), Delivery.objects.count()) == (len(before), told)


def test_what_showed_only_beside_a_wrongly_dated_repair_goes_when_it_is_taken_back(pack, send, admin_user, work):
    send(1, burning())
    repair = triage.record_repair(admin_user, pack, wording.moment(NOW_S - DAY_S - 1000), [3], "Replaced")
    work()
    assert "Sensor, cell 6" in open_titles()
    repairs.take_back(admin_user, repair, "The wrong day")
    work()
    assert open_titles() == ["Thermal event, cell 3"]


def test_a_fault_goes_back_on_its_shelf_and_sends_no_reminder_when_its_repair_is_taken_back(pack, send, admin_user):
    send(1, burning())
    order = triage.Order("shelve", "Booked in", timezone.now() + timedelta(9))
    triage.act(admin_user, (fault := Fault.objects.get()).pk, fault.version, order)
    repair = triage.record_repair(admin_user, pack, timezone.now(), [3], "Replaced")
    assert Fault.objects.get().shelved_until is None
    repairs.take_back(admin_user, repair, "Another van")
    assert Fault.objects.get().is_shelved and Fault.objects.get().remind_at > order.until
    Delivery.objects.update(state="sent")
    Fault.objects.update(remind_at=timezone.now())  # as 0.2.0 left it
    notifications.remind()
    assert not Delivery.objects.filter(is_reminder=True).exists()


def test_a_hot_spot_is_not_critical_for_good(see):
    assert [see(day, severity, "hot_spot") for day, severity in ((0, "critical"), (7, "warning"))] == [
        "critical",
        "warning",
    ]


def test_an_open_fault_that_the_data_no_longer_shows_still_sets_the_packs_advice(see, admin_user):
    see(0, "warning"), see(1, "watch", "imbalance", cell=2)
    assert "Avoid full" in Fault.objects.get(kind="imbalance").finding["next_step"]
    triage.act(admin_user, Fault.objects.get(kind="short").pk, 1, triage.Order("false_alarm", "Balancing"))
    assert "full, slow charge" in Fault.objects.get(kind="imbalance").finding["next_step"]
