"""Stage two on stored records."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import psycopg
from django.db import connection
from django.db.models import Q, QuerySet

from diagnostics import pipeline
from diagnostics.arrays import DAY_S, median
from diagnostics.detectors import DETECTORS
from diagnostics.interface import LOOK_BACK_S, Detector
from diagnostics.networks.cards import NETWORKS, WeightsError
from diagnostics.repairs import Repair
from diagnostics.results import DetectorState
from diagnostics.segments import Span
from diagnostics.spec import SpecError
from fleet.models import Pack, Record
from fleet.storage.codec import decode_arrays

_LENDERS = 15


def repairs_of(pack: Pack) -> list[Repair]:
    return [Repair(at.timestamp(), tuple(cells)) for at, cells in pack.repairs.standing().values_list("at", "cells")]


def judged(pack: Pack, cycles: list[pipeline.Measured], detectors: tuple[Detector, ...]) -> pipeline.Diagnosis:
    repairs = repairs_of(pack)
    try:
        spec = replace(pack.spec(with_weights=True), type_curve_v=_type_curve_v(pack))
        return pipeline.judge(cycles, spec, detectors, repairs)
    except (WeightsError, SpecError) as error:  # the other detectors still run
        diagnosis = pipeline.judge(
            cycles, pack.spec(), [each for each in detectors if each.name not in NETWORKS], repairs
        )
        failed: DetectorState = {"state": "failed", "reason": str(error), "flagged": []}
        return replace(diagnosis, detectors=diagnosis.detectors | dict.fromkeys(NETWORKS, failed))


def _type_curve_v(pack: Pack) -> tuple[float, ...]:
    """From the other packs of its type whose logs teach one. A simulated pack lends none to a real one."""
    if not pack.pack_type_id:
        return ()
    alike = {"pack_type": pack.pack_type_id, "chemistry": pack.chemistry, "simulated": pack.simulated}
    lenders = Pack.objects.filter(**alike, curve_v__isnull=False).exclude(pk=pack.pk).order_by("pk")
    curves_v = list(lenders.values_list("curve_v", flat=True)[:_LENDERS])
    return tuple(median(np.array(curves_v), axis=0).round(4).tolist()) if curves_v else ()


def cycles_until(pack: Pack, until_s: float = math.inf) -> list[pipeline.Measured]:
    now_s = (
        pack.cycles.filter(start_s__lte=until_s, end_s__lte=until_s)
        .order_by("-start_s")
        .values_list("end_s", flat=True)
        .first()
    )
    if now_s is None:
        return []
    # No cycle is a day long, so this bound on the indexed column loses none.
    recent = pack.cycles.filter(start_s__range=(now_s - LOOK_BACK_S - DAY_S, now_s)).order_by("start_s")
    cycles: dict[int, pipeline.Measured] = {
        pk: (Span(kind, start_s, end_s), {})
        for pk, kind, start_s, end_s in recent.values_list("pk", "kind", "start_s", "end_s")
    }
    wanted = Q()
    for detector in DETECTORS:
        wanted |= Q(detector=detector.name, cycle__end_s__gte=now_s - detector.look_back_s)
    records = Record.objects.filter(
        wanted, cycle__pack=pack, cycle__start_s__range=(now_s - LOOK_BACK_S - DAY_S, now_s)
    )
    for cycle_id, name, state, reason, data in _in_binary(
        records.values_list("cycle_id", "detector", "state", "reason", "data")
    ):
        cycles[cycle_id][1][name] = pipeline.Outcome(
            state, reason or None, None if data is None else decode_arrays(data)
        )
    return list(cycles.values())


def _in_binary(rows: QuerySet) -> list[tuple[Any, ...]]:
    """Django asks for text, in which PostgreSQL spells every byte as two."""
    with connection.wrap_database_errors, psycopg.Cursor(connection.connection) as cursor:
        return cursor.execute(*rows.query.sql_with_params(), binary=True).fetchall()
