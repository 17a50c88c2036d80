"""The dashboard's charts for a notebook. They need no server, no database and no settings."""

from zoneinfo import ZoneInfo

from plotly.graph_objects import Figure

from diagnostics.telemetry import Telemetry
from diagnostics.verdict.diagnosis import Diagnosis
from fleet.charts import CHARTS
from fleet.charts.figure import CHOSEN_ZONE, ChartSource
from fleet.storage.codec import jsonable


def figures(log: Telemetry, diagnosis: Diagnosis, timezone: str = "UTC") -> dict[str, Figure]:
    """By name, each chart that this diagnosis has something for."""
    source, before = ChartSource.of_log(log, diagnosis), CHOSEN_ZONE.set(ZoneInfo(timezone))
    try:
        drawn = {name: Figure(jsonable(chart.draw(source))) for name, chart in CHARTS.items() if chart.applies(source)}
    finally:
        CHOSEN_ZONE.reset(before)
    return {name: figure.update_layout(title=CHARTS[name].title) for name, figure in drawn.items()}
