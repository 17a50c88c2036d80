"""What kind of log a pack sends, what that can show, and the one change that would help most."""

from typing import NamedTuple

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, median
from diagnostics.features.records import History, stored_rows
from diagnostics.features.segments import Segment
from diagnostics.quality import GAP_S, resolution_of
from diagnostics.results import LoggingJson
from diagnostics.spec import PackSpec

_LATELY_S = 14 * DAY_S
_FINE_V = 0.002
_WITHIN_A_TRIP_S = 32.0


class Tally(NamedTuple):
    """Of one segment: how many of its samples have each reading."""

    samples: int
    lists: int
    extremes: int
    numbers: int
    current: int
    soc: int
    heat: int
    balancing: int
    interval_s: float
    step_v: float  # 0 where it does not show


def tally(segment: Segment) -> Tally:
    own, heat_c = segment.own, segment.heat_c[segment.first :]
    readings = (own.voltage_v, own.v_min, own.v_min_cell, own.current_a, own.soc_percent, heat_c, own.balancing)
    counts = [
        int(np.isfinite(each if each.ndim == 1 else each[:, :8]).reshape(len(own), -1).any(axis=1).sum())
        if each.size
        else 0
        for each in readings
    ]
    return Tally(len(own), *counts, min(segment.interval_s, GAP_S), resolution_of(own.some_cells_v))  # type: ignore[call-arg]


def describe_logging(history: History, spec: PackSpec) -> LoggingJson:
    history = [(span, record) for span, record in history if span.end_s > history[-1][0].end_s - _LATELY_S]
    rows, noun = stored_rows(history, "tally", Tally), spec.element
    total = Tally(*np.sum(rows, axis=0).tolist())
    is_sparse = total.samples < 2 * len(rows) and len(rows) > 1
    interval_s = float(
        median(np.diff([span.start_s for span, _ in history]))
        if is_sparse
        else np.average([row.interval_s for row in rows], weights=[row.samples for row in rows])
    )
    step_v = float(np.gcd.reduce([round(1e5 * row.step_v) for row in rows])) / 1e5
    is_extremes, has_current = total.extremes > 2 * total.lists, total.current > total.samples / 2
    is_series, is_coarse = spec.layout in ("series", "modules"), step_v > _FINE_V
    what = f"the lowest and the highest {noun}" if is_extremes else f"every {noun}" if is_series else "one voltage"
    has = f"This pack logs {what} about every {wording.duration(interval_s)}"
    has += f", and all {noun}s now and then" * (is_extremes and total.lists > 0)
    has += f", in steps of {wording.figure(1000 * step_v)} mV" * is_coarse + ", with no current" * (not has_current)
    is_rich = not (is_extremes or is_sparse or is_coarse) and has_current
    if not is_series:
        shows = "a short in this cell or string only from whole cycles or from its heat"
    elif is_extremes:
        which = "and which one it is" if total.numbers or total.lists else "but not which one it is"
        shows = f"a leak over days once its {noun} is the lowest, {which}. A hard short takes hours to show"
    elif not is_rich:
        shows = f"a leak in any {noun} over days to weeks" + ". It cannot show a short as it opens" * is_sparse
    else:
        is_fast = interval_s <= _WITHIN_A_TRIP_S and spec.chemistry != "lfp"
        shows = f"a faint leak in any {noun} within days" + ", and a hard short within the trip" * is_fast
    if spec.chemistry == "lfp" and is_series and (is_extremes or is_sparse or not has_current):
        shows = "only a large leak, and rule none out, as LFP's voltage hardly moves with its charge"
    # In the order of what each gains, by the fleet study.
    changes = (
        (is_extremes and spec.chemistry == "lfp", f"Log every {noun}'s voltage, once a minute while in use."),
        (is_extremes and not total.lists, f"Send every {noun}'s voltage now and then. Once an hour is enough."),
        (not total.heat, "Log the temperatures. Without them a thermal event cannot be confirmed."),
        (is_extremes, f"Log every {noun}'s voltage in each sample."),
        (is_sparse, "Log once a minute or faster while the pack is in use."),
        (not has_current, "Log the current."),
        (is_coarse, "Log the voltages in steps of 1 mV."),
        (interval_s > _WITHIN_A_TRIP_S, "Log every 30 s or faster."),
        (is_series and not total.balancing, f"Log which {noun}s are being balanced."),
        (is_series and not total.soc, "Log the BMS's state of charge, which gives the pack's capacity."),
    )
    return {
        "kind": "extremes" if is_extremes else "rich" if is_rich else "thin",
        "can_show": f"{has}. That can show {shows}.",
        "would_help_most": next((words for applies, words in changes if applies), None),
    }
