"""Each cell's charge over time."""

from fleet.charts.figure import Chart, ChartSource, Figure, cell_lines, figure, wall_times


def _levels(evidence: ChartSource) -> Figure:
    view = evidence.views["charge_drift"]
    return figure(cell_lines(evidence, wall_times(view["time_s"]), view["level_percent"]), "SOC deviation (%)")


CHARTS = [
    Chart(
        "drift",
        "Charge drift",
        "Each cell's state of charge against the median cell's. A falling line is a short, a low one imbalance.",
        lambda evidence: evidence.views.get("charge_drift"),
        _levels,
    )
]
