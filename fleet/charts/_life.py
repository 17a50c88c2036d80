"""A pack's capacity and resistance over its life."""

from typing import Any

import numpy as np

from diagnostics.health.fade import YEAR_S
from diagnostics.results import DatedJson
from diagnostics.wording import seconds
from fleet.charts.figure import OWN, REFERENCE, Chart, ChartSource, Figure, error_bars, figure, line, wall_times

_LEAST_SPAN_S = 30 * 86400


def _part(evidence: ChartSource, name: str) -> Any:
    return dict(evidence.diagnosis.get("health", {})).get(name)


def _points(history: list[DatedJson], y_title: str, least_span: float) -> Figure:
    time_s, values = np.array([seconds(each["at"]) for each in history]), [each["value"] for each in history]
    lows, highs = zip(*(each["range"] for each in history), strict=True)
    bars = error_bars(values, lows, highs, OWN)
    drawn = figure([line(wall_times(time_s), values, "Each fortnight", OWN, mode="markers", error_y=bars)], y_title)
    # An axis that hugs the points would make noise look like ageing.
    pad = max(least_span - (max(highs) - min(lows)), least_span / 4) / 2
    drawn["layout"]["yaxis"]["autorangeoptions"] = {"include": [min(lows) - pad, max(highs) + pad]}
    pad_s = max(_LEAST_SPAN_S - np.ptp(time_s), 0) / 2
    drawn["layout"]["xaxis"]["autorangeoptions"] = {"include": wall_times([time_s[0] - pad_s, time_s[-1] + pad_s])}
    return drawn


def _capacity(evidence: ChartSource) -> Figure:
    capacity = _part(evidence, "capacity")
    percent, fade = capacity["percent"], capacity["fade_percent_per_year"]
    drawn = _points(capacity["history"], f"Capacity (% of {'rated' if percent else 'its first'})", 10)
    first_s, last_s = (seconds(capacity["history"][end]["at"]) for end in (0, -1))
    if percent and fade:
        from_s = max(first_s, last_s - YEAR_S)
        course = [percent["value"] + fade["value"] * (last_s - from_s) / YEAR_S, percent["value"]]
        drawn["data"].append(line(wall_times([from_s, last_s]), course, "Trend", REFERENCE))
    if percent:
        now: Figure = {"mode": "markers", "marker": {"symbol": "diamond", "size": 9}}
        bars = error_bars([percent["value"]], percent["range"][:1], percent["range"][1:], REFERENCE)
        at = wall_times([seconds(_part(evidence, "use")["until"])])
        drawn["data"].append(line(at, [percent["value"]], "Now, all errors counted", REFERENCE, error_y=bars, **now))
    return drawn


def _resistance(evidence: ChartSource) -> Figure:
    resistance = _part(evidence, "resistance")
    return _points(resistance["history"], "Resistance (milliohm)", 0.4 * resistance["milliohm"]["value"])


CHARTS = [
    Chart(
        "capacity",
        "Pack capacity",
        "The bars say how sure each fortnight is against the others. A line is drawn once the trend is clear.",
        lambda evidence: _part(evidence, "capacity"),
        _capacity,
    ),
    Chart(
        "pack-resistance",
        "Pack resistance",
        "Of the median cell, from its answer to steps of the load at mid charge. At 25 \u00b0C, where heat is logged.",
        lambda evidence: _part(evidence, "resistance"),
        _resistance,
    ),
]
