"""The evidence from charges, and the resistance of every short over time."""

from datetime import datetime

from diagnostics import wording
from diagnostics.results import FindingJson
from fleet.charts.figure import REFERENCE, Chart, ChartSource, Figure, cell_lines, error_bars, figure, line, wall_times


def _ic_curves(evidence: ChartSource) -> Figure:
    view = evidence.views["ic_dtw"]
    every = slice(None, None, 1 + view["curves"].size // 25_000)  # the curves are smooth, and a large pack has many
    grid_v, curves = view["grid_v"][every], view["curves"][:, every]
    reference = line(grid_v, view["median_curve"][every], "Median", REFERENCE, dash="dot")
    is_wide = any(end_s >= view["at_s"] for end_s in view["time_s"])  # only wide charges have a DTW distance
    when = str(wall_times([view["at_s"]])[0])[:16].replace("T", " ")
    x_title = f"Voltage (V), in the {'wide' if is_wide else 'partial'} charge of {when}"
    return figure([*cell_lines(evidence, grid_v, curves), reference], "dQ/dV (capacities per V)", x_title)


def _distances(evidence: ChartSource) -> Figure:
    view = evidence.views["ic_dtw"]
    x = wall_times(view["time_s"])
    threshold = line(x, view["threshold"], "Threshold", REFERENCE, dash="dash")
    return figure(
        [*cell_lines(evidence, x, view["distance"], mode="lines+markers"), threshold], "DTW distance", log_y=True
    )


def _shorts(evidence: ChartSource) -> list[FindingJson]:
    own_chart = evidence.spec.layout == "parallel"
    return [] if own_chart else [finding for finding in evidence.diagnosis["findings"] if len(finding["history"]) > 1]


def _resistance(evidence: ChartSource) -> Figure:
    traces = []
    for finding in _shorts(evidence):
        history, cells, noun = finding["history"], finding["cells"], evidence.spec.element
        colour = evidence.colours.get(finding["cell"] or 0, REFERENCE)
        x = wall_times([datetime.fromisoformat(point["at"]).timestamp() for point in history])
        ohms, ranges = [point["short_ohm"] for point in history], [point["short_ohm_range"] for point in history]
        bars = error_bars(ohms, [low for low, _ in ranges], [high for _, high in ranges], colour)
        traces.append(
            line(
                x,
                ohms,
                wording.named(noun, cells).capitalize() if cells else f"The lowest {noun}",
                colour,
                mode="lines+markers",
                error_y=bars,
                showlegend=True,
            )
        )
    return figure(traces, "Short resistance (ohm)", log_y=True)


CHARTS = [
    Chart("resistance", "Short resistance over time", "Lower is worse. The bars are 90% ranges.", _shorts, _resistance),
    Chart(
        "ic-curves",
        "IC curves",
        "Of the latest wide charge, or with none, the latest partial one. A shorted cell's curve starts lower; an "
        "aged cell's holds less area.",
        lambda evidence: evidence.views.get("ic_dtw"),
        _ic_curves,
    ),
    Chart(
        "dtw",
        "DTW distance per charge",
        "How unlike the median each cell's IC curve is. Crossing the threshold alone does not prove a short.",
        lambda evidence: len(evidence.views.get("ic_dtw", {}).get("time_s", ())),
        _distances,
    ),
]
