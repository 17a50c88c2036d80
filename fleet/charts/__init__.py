"""The pack page's charts, in the order shown."""

from fleet.charts import charges, telemetry
from fleet.charts.figure import Evidence

__all__ = ["CHARTS", "Evidence"]
CHARTS = {chart.name: chart for module in (telemetry, charges) for chart in module.CHARTS}
