"""Stored readings, thinned so that every spike survives."""

from collections.abc import Iterable

import numpy as np

from diagnostics.arrays import DAY_S, Floats, highest, lowest, starts_of
from diagnostics.quality import GAP_S, possible_current_a
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from fleet.charts.figure import REFERENCE, Chart, Evidence, Figure, figure, line, milliseconds

BINS = 900
FIRST_VIEW_S = 30 * DAY_S


def thinned(parts: Iterable[tuple[Floats, Floats]], bin_s: float) -> tuple[Floats, Floats]:
    """The lowest and the highest value of each column in each bin, with a blank row in each silence."""
    times, values = [], []
    for time_s, columns in parts:
        starts = starts_of(time_s // bin_s)
        ends = np.append(starts[1:], len(time_s)) - 1
        extremes = np.stack([np.fmin.reduceat(columns, starts), np.fmax.reduceat(columns, starts)], axis=1)
        falling = (columns[ends] < columns[starts])[:, None]
        times.append(np.column_stack([time_s[starts], time_s[ends]]).ravel())
        values.append(np.where(falling, extremes[:, ::-1], extremes).reshape(-1, columns.shape[1]))
    if not times:
        return np.empty(0), np.empty((0, 16))
    time_s, columns = np.concatenate(times), np.concatenate(values)
    gaps = np.flatnonzero(np.diff(time_s) > max(GAP_S, 2 * bin_s)) + 1
    return np.insert(time_s, gaps, time_s[gaps - 1]), np.insert(columns, gaps, np.nan, axis=0)


def shown_voltages(log: Telemetry, spec: PackSpec) -> Floats:
    """Markers would flatten a chart. Everything else is shown as it was sent."""
    most_v = 65.5 if spec.layout == "modules" else 4.999
    return np.where((log.voltage_v > 0) & (log.voltage_v < most_v), log.voltage_v, np.nan)


def readings_figure(evidence: Evidence) -> Figure:
    """Voltages, current and heat on one time axis."""
    assert evidence.span_s
    (first_s, last_s), colours, spec = evidence.span_s, evidence.colours, evidence.spec
    start_s, end_s = evidence.window_s or (max(first_s, last_s - FIRST_VIEW_S), last_s)
    picked = [cell - 1 for cell in colours if cell <= evidence.cell_count and spec.layout != "parallel"]

    def columns(log: Telemetry) -> tuple[Floats, Floats]:
        voltage_v = shown_voltages(log, spec)
        hottest_c = highest(np.where(log.temperature_c < 214, log.temperature_c, np.nan))
        others_v = np.delete(voltage_v, picked, axis=1)
        current_a = possible_current_a(log.current_a, spec)
        return log.time_s, np.column_stack(
            [lowest(others_v), highest(others_v), current_a, hottest_c, voltage_v[:, picked]]
        )

    time_s, values = thinned(map(columns, evidence.samples(start_s, end_s)), max((end_s - start_s) / BINS, 1e-3))
    x, other = milliseconds(time_s), " other" if picked else ""
    traces = []
    if evidence.cell_count > 1:
        traces += [
            line(x, values[:, 0], f"Lowest{other} cell", REFERENCE, 1),
            line(x, values[:, 1], f"Highest{other} cell", "#a9b2c3", 1),
        ]
    elif not picked:
        traces += [line(x, values[:, 0], "Voltage", REFERENCE, 1)]
    traces += [
        line(x, values[:, 4 + place], evidence.label(cell + 1), colours[cell + 1], 1.4)
        for place, cell in enumerate(picked)
    ][::-1]
    traces += [
        line(x, values[:, 2], "Current", REFERENCE, 1, yaxis="y2", showlegend=False),
        line(x, values[:, 3], "Hottest probe", REFERENCE, 1.4, yaxis="y3", showlegend=False),
    ]
    drawn = figure(
        traces,
        "Voltage (V)",
        yaxis2={"domain": [0.19, 0.37], "nticks": 4, "title": {"text": "Current (A)"}},
        yaxis3={"domain": [0, 0.15], "nticks": 3, "title": {"text": "Max \u00b0C"}},
    )
    drawn["layout"]["yaxis"]["domain"] = [0.41, 1]
    margin_s = 0 if evidence.window_s else 0.01 * (end_s - start_s) + 1
    drawn["layout"]["xaxis"] |= {"anchor": "y3", "range": milliseconds([start_s - margin_s, end_s + margin_s])}
    return drawn


CHARTS = [
    Chart(
        "voltages",
        "Telemetry",
        "Up to the last 30 days. Drag across the chart for finer detail; double-click to go back.",
        lambda evidence: evidence.span_s,
        readings_figure,
        wide=True,
        zooms=True,
    )
]
