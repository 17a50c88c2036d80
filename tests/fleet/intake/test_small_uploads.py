"""A fire that comes a row or two at a time alarms, whatever the logger's clock says."""

import time
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
from django.utils import timezone

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Fault
from fleet.workers._alarms import sound_alarms
from tests.logs import changed, collapsing, just_now, resting

CLOCKS = {
    "ahead": lambda count: int(time.time()) + 5 * DAY_S + count,
    "unset": lambda count: 100 + count,
    "restarting": lambda count: count * 0 + np.arange(len(count)),
    "an hour behind": lambda count: int(time.time()) - HOUR_S + count,
    "behind, between the stored rows": lambda count: int(time.time()) - HOUR_S + 0.5 + count,
}


def trickle(pack, log, clock, rows):
    times_s, began = CLOCKS[clock](np.arange(len(log), dtype=float)), timezone.now()
    for first in range(0, len(log), rows):
        part = log[first : first + rows]
        own_s = CLOCKS[clock](part.time_s) if clock == "restarting" else times_s[first : first + rows]
        with mock.patch("django.utils.timezone.now", return_value=began + timedelta(seconds=first)):
            ingest.receive(pack, plain_csv(changed(part, time_s=own_s)))
        sound_alarms(pack.pk)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_fire_is_one_critical_fault(pack, work, clock, rows):
    ingest.receive(pack, plain_csv(just_now(resting(samples=4000))))
    trickle(pack, collapsing()[196:208], clock, rows)
    work()
    fire = Fault.objects.get(kind="thermal_event")
    assert (fire.severity, fire.cell, fire.is_open) == ("critical", 3, True)


def test_a_logger_that_has_never_known_the_time_alarms_too(pack):
    trickle(pack, collapsing()[196:208], "unset", 1)
    assert Fault.objects.get().kind == "thermal_event"


@pytest.mark.parametrize("clock", CLOCKS)
def test_one_bad_row_among_them_is_no_fire(pack, work, clock):
    ingest.receive(pack, plain_csv(just_now(resting(samples=4000))))
    log = resting(samples=10, seed=1)
    log.temperature_c[5, 1] = 150
    trickle(pack, log, clock, 1)
    work()
    assert not Fault.objects.filter(severity="critical").exists()


def test_no_rate_is_measured_between_uploads_whose_times_do_not_follow_on(pack):
    ingest.receive(pack, plain_csv(just_now(resting())))
    log = resting(samples=12)
    log.temperature_c[:] = np.linspace(25, 52, 12)[:, None]
    trickle(pack, log, "restarting", 1)
    assert not Fault.objects.filter(severity="critical").exists()
