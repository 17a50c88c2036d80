"""What kind of log a pack sends, what that can show, and the one change that would help most."""

from typing import NamedTuple

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, median
from diagnostics.features.records import History, stored_rows
from diagnostics.features.segments import Segment
from diagnostics.quality import GAP_S
from diagnostics.quality.frozen import resolution_of
from diagnostics.results import LoggingJson
from diagnostics.spec import PackSpec

_LATELY_S = 14 * DAY_S
_FINE_V = 0.002
_WITHIN_A_TRIP_S = 32.0


class Tally(NamedTuple):
    """How many of one segment's samples have each reading."""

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


class _Sampling(NamedTuple):
    total: Tally
    interval_s: float
    step_v: float
    is_sparse: bool
    is_extremes: bool
    is_coarse: bool
    has_current: bool
    is_series: bool
    is_rich: bool


def _lately(history: History, spec: PackSpec) -> _Sampling:
    history = [(span, record) for span, record in history if span.end_s > history[-1][0].end_s - _LATELY_S]
    total = Tally(*np.sum(rows := stored_rows(history, "tally", Tally), axis=0).tolist())
    if is_sparse := total.samples < 2 * len(rows) and len(rows) > 1:
        interval_s = float(median(np.diff([span.start_s for span, _ in history])))
    else:
        interval_s = float(np.average([row.interval_s for row in rows], weights=[row.samples for row in rows]))
    step_v = float(np.gcd.reduce([round(1e5 * row.step_v) for row in rows])) / 1e5
    lacks, has_current = (
        (is_sparse, total.extremes > 2 * total.lists, step_v > _FINE_V),
        total.current > total.samples / 2,
    )
    is_series, is_rich = spec.layout in ("series", "modules"), has_current and not any(lacks)
    return _Sampling(total, interval_s, step_v, *lacks, has_current, is_series, is_rich)


def describe_logging(history: History, spec: PackSpec) -> LoggingJson:
    log, noun = _lately(history, spec), spec.element
    what = (
        f"the lowest and the highest {noun}" if log.is_extremes else f"every {noun}" if log.is_series else "one voltage"
    )
    has = f"This pack logs {what} about every {wording.duration(log.interval_s)}"
    has += f", and all {noun}s now and then" * (log.is_extremes and log.total.lists > 0)
    has += f", in steps of {wording.figure(1000 * log.step_v)} mV" * log.is_coarse + ", with no current" * (
        not log.has_current
    )
    return {
        "kind": "extremes" if log.is_extremes else "rich" if log.is_rich else "thin",
        "can_show": f"{has}. That can show {_what_it_shows(log, spec)}.",
        "would_help_most": _what_would_help_most(log, spec),
    }


def _what_it_shows(log: _Sampling, spec: PackSpec) -> str:
    noun = spec.element
    if not log.is_series:
        return "a short in this cell or string only from whole cycles or from its heat"
    if spec.chemistry == "lfp" and (log.is_extremes or log.is_sparse or not log.has_current):
        return "only a large short, and rule none out, as LFP's voltage hardly moves with its charge"
    if log.is_extremes:
        which = "and which one it is" if log.total.numbers or log.total.lists else "but not which one it is"
        return f"a short over days once its {noun} is the lowest, {which}. A hard short takes hours to show"
    if not log.is_rich:
        return f"a short in any {noun} over days to weeks" + ". It cannot show a short as it opens" * log.is_sparse
    is_fast = log.interval_s <= _WITHIN_A_TRIP_S and spec.chemistry != "lfp"
    return f"a soft short in any {noun} within days" + ", and a hard short within minutes" * is_fast


def _what_would_help_most(log: _Sampling, spec: PackSpec) -> str | None:
    noun = spec.element
    # In the order of what each gains, by the fleet study.
    changes = (
        (log.is_extremes and spec.chemistry == "lfp", f"Log every {noun}'s voltage, once a minute while in use."),
        (log.is_extremes and not log.total.lists, f"Send every {noun}'s voltage now and then. Once an hour is enough."),
        (not log.total.heat, "Log the temperatures. Without them a thermal event cannot be confirmed."),
        (log.is_extremes, f"Log every {noun}'s voltage in each sample."),
        (log.is_sparse, "Log once a minute or faster while the pack is in use."),
        (not log.has_current, "Log the current."),
        (log.is_coarse, "Log the voltages in steps of 1 mV."),
        (log.interval_s > _WITHIN_A_TRIP_S, "Log every 30 s or faster."),
        (log.is_series and not log.total.balancing, f"Log which {noun}s are being balanced."),
        (log.is_series and not log.total.soc, "Log the BMS's state of charge, which gives the pack's capacity."),
    )
    return next((words for applies, words in changes if applies), None)
