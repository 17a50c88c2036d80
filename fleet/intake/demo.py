"""The simulated fleet of a first start. Its logs take the same way in as real ones."""

import time
from dataclasses import dataclass
from functools import partial

from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet

from diagnostics.arrays import DAY_S
from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Fleet, Pack, Upload
from fleet.models.fleets import DEMO_FLEET
from fleet.running import queues
from fleet.storage.locks import lock_everything, lock_for_storing

SERIAL_PREFIX = "demo-"


@transaction.atomic
def plan() -> int:
    """Add the packs, and leave their telemetry to the workers. Returns how many were added."""
    from simulator.demo import SERIALS

    fleet, _ = Fleet.objects.get_or_create(name=DEMO_FLEET)
    serials = [SERIAL_PREFIX + serial for serial in SERIALS]
    taken = set(Pack.objects.filter(serial__in=serials).values_list("serial", flat=True))
    packs = Pack.objects.bulk_create(
        Pack(
            serial=serial,
            fleet=fleet,
            chemistry="nmc",
            capacity_ah=150,
            simulated=True,
            summary="Waiting to be simulated.",
        )
        for serial in serials
        if serial not in taken
    )
    for pack in packs:
        transaction.on_commit(partial(ask_for_seeding, pack.pk))
    return len(packs)


def ask_for_seeding(pack_id: int) -> None:
    queues.hint("seed_demo_pack", queues.BACKLOG, pack_id)


def unseeded() -> QuerySet[Pack]:
    return Pack.objects.filter(simulated=True, fleet__name=DEMO_FLEET, last_sample_at=None).order_by("pk")


def seed(pack_id: int) -> None:
    from simulator.demo import SILENT_DAYS, demo_scenario

    pack = unseeded().filter(pk=pack_id).first()
    if pack is None:
        return
    scenario = demo_scenario(pack.serial.removeprefix(SERIAL_PREFIX))
    log, spec = scenario.log(epoch_s=0.0), scenario.spec
    # Moved by whole days, so that the vans still work by day, and the log ends within the last one.
    log.time_s[:] += ((time.time() - log.time_s[-1]) // DAY_S - SILENT_DAYS.get(scenario.name, 0)) * DAY_S
    body = plain_csv(log)
    with transaction.atomic():
        lock_for_storing(pack_id)
        known = {
            "chemistry": spec.chemistry,
            "capacity_ah": spec.capacity_ah,
            "layout": spec.layout,
            "cells": spec.cells,
            "bleed_ohm": spec.bleed_ohm,
            "cell_type": spec.cell_type,
        }
        if unseeded().filter(pk=pack_id).update(name=f"Simulated: {scenario.story}", **known):
            ingest.receive(pack, body, f"{scenario.name}.csv")


@dataclass(frozen=True)
class Progress:
    done: int
    total: int


def progress(visible: QuerySet[Pack]) -> Progress | None:
    packs = visible.filter(simulated=True, fleet__name=DEMO_FLEET)
    finished = Upload.objects.filter(pack=OuterRef("pk")).exclude(state=Upload.State.STORED)
    total = packs.count()
    return Progress(packs.filter(Exists(finished)).count(), total) if total else None


@transaction.atomic
def remove() -> int:
    """Only what was simulated goes. A real pack that someone put in the demo fleet stays, and keeps that fleet."""
    packs = Pack.objects.filter(simulated=True)
    fleet_ids = set(packs.values_list("fleet_id", flat=True))
    for pack_id in packs.order_by("pk").values_list("pk", flat=True):
        lock_everything(pack_id)
    removed = packs.delete()[1].get("fleet.Pack", 0)
    Fleet.objects.filter(pk__in=fleet_ids, packs=None).delete()
    return removed
