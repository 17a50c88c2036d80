"""What the two networks made of a cell or a string."""

import numpy as np

from fleet.charts.figure import (
    QUIET,
    REFERENCE,
    SEVERITY_COLOURS,
    Chart,
    ChartSource,
    Figure,
    error_bars,
    figure,
    line,
    wall_times,
)

_CLASS_COLOURS = ("#8fa3b8", "#f3d16b", "#f5ad4e", "#ee7f37", "#de4a3c", "#a11d4a")


def _classes(evidence: ChartSource) -> Figure:
    view = evidence.views["voltage_cnn"]
    names, x = ["Healthy", *(f"{ohm:g} ohm" for ohm in view["class_ohms"])], wall_times(view["time_s"])
    traces = [
        {"type": "bar", "x": x, "y": (100 * chances.astype(float)).round(1), "name": name, "marker": {"color": colour}}
        for name, chances, colour in zip(names, view["probabilities"], _CLASS_COLOURS, strict=True)
    ]
    return figure(traces, "Probability (%)", barmode="stack", legend={"traceorder": "normal"})


def _resistance(evidence: ChartSource) -> Figure:
    view = evidence.views["thermal_cnn"]
    x, colour = wall_times(view["time_s"]), next(iter(evidence.colours.values()), REFERENCE)
    bars = error_bars(view["ohm"], view["low_ohm"], view["high_ohm"], colour)
    warning_ohm = evidence.spec.thresholds.parallel_warning_ohm
    traces = [
        line(x, view["ohm"], "Estimate", colour, mode="markers", error_y=bars, marker={"size": 5}),
        line(x[[0, -1]], [view["cap_ohm"]] * 2, "Cap: healthy", REFERENCE, 1, dash="dot"),
        line(x[[0, -1]], [view["fault_ohm"]] * 2, "Critical", SEVERITY_COLOURS["critical"], dash="dash"),
        line(x[[0, -1]], [warning_ohm] * 2, "Warning", SEVERITY_COLOURS["warning"], dash="dash"),
    ]
    return figure(traces, "Short resistance (ohm)", log_y=True)


def _coolant_path(evidence: ChartSource) -> Figure:
    along_c = evidence.views["thermal_cnn"]["along_path_c"]
    cells = np.arange(1, len(along_c) + 1)
    marker = {"size": 12, "color": [evidence.colours.get(cell, REFERENCE) for cell in cells.tolist()]}
    trace = line(cells, along_c, "Surface", QUIET, mode="lines+markers", marker=marker)
    drawn = figure([trace], "Surface temperature (\u00b0C)", "Cell, from the coolant's inlet")
    drawn["layout"]["xaxis"]["dtick"] = 1
    return drawn


CHARTS = [
    Chart(
        "classes",
        "Voltage network",
        "The probability of each class, for each constant-current discharge.",
        lambda evidence: evidence.views.get("voltage_cnn"),
        _classes,
    ),
    Chart(
        "string-resistance",
        "Thermal network",
        "The resistance that the temperatures point to, with its 90% range. Lower is worse.",
        lambda evidence: evidence.views.get("thermal_cnn"),
        _resistance,
    ),
    Chart(
        "coolant-path",
        "Temperatures along the coolant path",
        "At the last reading. Each cell warms the next a little; a shorted one stands out.",
        lambda evidence: evidence.views.get("thermal_cnn"),
        _coolant_path,
    ),
]
