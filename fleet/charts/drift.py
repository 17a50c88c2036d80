"""Each cell's charge over time."""

from fleet.charts.figure import Chart, ChartSource, Figure, cell_lines, figure, wall_times


def _levels(evidence: ChartSource) -> Figure:
    view = evidence.views["charge_drift"]
    return figure(
        cell_lines(evidence, wall_times(view["time_s"]), view["level_percent"]), "Charge against the median (%)"
    )


CHARTS = [
    Chart(
        "drift",
        "Charge drift",
        "Each cell's charge, day by day. A line that falls is a leak; one that is low and level is imbalance.",
        lambda evidence: evidence.views.get("charge_drift"),
        _levels,
    )
]
