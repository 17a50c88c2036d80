"""Stored readings, thinned so that every spike survives."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from diagnostics.arrays import DAY_S, Floats, highest, lowest, median, starts_of
from diagnostics.quality import _TEMPERATURE_MARKERS, GAP_S, possible_current_a
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from fleet.charts.figure import REFERENCE, Chart, ChartSource, Figure, figure, line, wall_times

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
    # In a log with a reading an hour or a day, every step is long, and only a much longer one is a silence.
    steps_s = np.diff(time_s)
    usual_s = float(np.nan_to_num(median(steps_s[steps_s > 0])))
    gaps = np.flatnonzero(steps_s > max(GAP_S, 2 * bin_s, 3 * usual_s * (usual_s > bin_s))) + 1
    return np.insert(time_s, gaps, time_s[gaps - 1]), np.insert(columns, gaps, np.nan, axis=0)


def shown_voltages(log: Telemetry, spec: PackSpec) -> Floats:
    """Markers would flatten a chart. Everything else is shown as it was sent."""
    return _unmarked(log.voltage_v, spec)


def shown_temperatures(values_c: Floats) -> Floats:
    return np.where((values_c > -40) & (values_c <= 1200) & ~np.isin(values_c, _TEMPERATURE_MARKERS), values_c, np.nan)


def _unmarked(voltage_v: Floats, spec: PackSpec) -> Floats:
    return np.where((voltage_v > 0) & (voltage_v < (65.5 if spec.layout == "modules" else 4.999)), voltage_v, np.nan)


def readings_figure(evidence: ChartSource) -> Figure:
    """Voltages, current and heat on one time axis."""
    assert evidence.span_s
    (first_s, last_s), colours, spec = evidence.span_s, evidence.colours, evidence.spec
    start_s, end_s = evidence.window_s or (max(first_s, last_s - FIRST_VIEW_S), last_s)
    picked = [cell - 1 for cell in colours if cell <= evidence.cell_count and spec.layout != "parallel"]
    picked = [] if evidence.diagnosis.get("logging", {}).get("kind") == "extremes" else picked

    def columns(log: Telemetry) -> tuple[Floats, Floats]:
        voltage_v = shown_voltages(log, spec) if log.cell_count else np.full((len(log), evidence.cell_count), np.nan)
        heat_c = np.column_stack([log.temperature_c, log.t_max])
        others_v = np.delete(voltage_v, picked, axis=1)
        sides_v = (
            np.where(np.isnan(listed_v), _unmarked(extreme_v, spec), listed_v)
            for listed_v, extreme_v in ((lowest(others_v), log.v_min), (highest(others_v), log.v_max))
        )
        hottest_c = highest(shown_temperatures(heat_c))
        return log.time_s, np.column_stack(
            [*sides_v, possible_current_a(log.current_a, spec), hottest_c, voltage_v[:, picked]]
        )

    time_s, values = thinned(map(columns, evidence.samples(start_s, end_s)), max((end_s - start_s) / BINS, 1e-3))
    x, other = wall_times(time_s), " other" if picked else ""
    traces = []
    if evidence.cell_count != 1:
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
    # A reading that the log does not have gets no empty strip.
    strips = [
        (values[:, column], name, title, width)
        for column, name, title, width in ((3, "Hottest probe", "Max \u00b0C", 1.4), (2, "Current", "Current (A)", 1))
        if np.isfinite(values[:, column]).any()
    ]
    axes, bottom = dict[str, Any](), 0.0
    for place, (readings, name, title, width) in enumerate(strips):
        number = len(strips) + 1 - place
        traces.insert(
            len(traces) - place, line(x, readings, name, REFERENCE, width, yaxis=f"y{number}", showlegend=False)
        )
        axes[f"yaxis{number}"] = {"domain": [bottom, bottom + 0.165], "nticks": 4, "title": {"text": title}}
        bottom += 0.205
    drawn = figure(traces, "Voltage (V)", **axes)
    drawn["layout"]["yaxis"]["domain"] = [bottom, 1]
    margin_s = 0 if evidence.window_s else 0.01 * (end_s - start_s) + 1
    drawn["layout"]["xaxis"] |= {
        "anchor": f"y{len(strips) + 1}" if strips else "y",
        "range": wall_times([start_s - margin_s, end_s + margin_s]),
    }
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
