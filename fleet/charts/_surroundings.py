"""The evidence of faults around the cells: a warm probe, and failing insulation."""

import numpy as np

from diagnostics.arrays import highest
from fleet.charts.figure import QUIET, REFERENCE, SEVERITY_COLOURS, Chart, ChartSource, Figure, figure, line, wall_times


def _hot_spot(evidence: ChartSource) -> Figure:
    view = evidence.views["hot_spot"]
    x, hot = wall_times(view["time_s"]), highest(view["excess_c"]) >= view["limit_c"]
    traces = [
        line(
            x,
            view["excess_c"][probe],
            "Hottest probe" if view.get("are_extremes") else f"Probe {probe + 1}",
            *((SEVERITY_COLOURS["warning"], 2) if hot[probe] else (QUIET, 1)),
            showlegend=bool(hot[probe]),
        )
        for probe in np.argsort(hot, kind="stable").tolist()
    ]
    limit = line(x[[0, -1]], [view["limit_c"]] * 2, "Limit", REFERENCE, dash="dash")
    return figure([*traces, limit], "Above its usual place (\u00b0C)")


def _insulation(evidence: ChartSource) -> Figure:
    view = evidence.views["insulation"]
    x = wall_times(view["time_s"])
    limit = line(x[[0, -1]], [view["limit_kohm"]] * 2, "Limit", REFERENCE, dash="dash")
    return figure([line(x, view["kohm"], "Measured", "#2f81f7"), limit], "Insulation (kohm)", log_y=True)


CHARTS = [
    Chart(
        "hot-spot",
        "Hot spot",
        "How much warmer each probe is than it usually is among the others.",
        lambda evidence: evidence.views.get("hot_spot"),
        _hot_spot,
    ),
    Chart(
        "insulation",
        "Insulation",
        "Between the pack and the chassis, as its BMS measures it. A dip that passes is no fault.",
        lambda evidence: evidence.views.get("insulation"),
        _insulation,
    ),
]
