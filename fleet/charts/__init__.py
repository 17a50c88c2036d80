"""The pack page's charts, in the order shown."""

from fleet.charts import charges, drift, sudden, telemetry
from fleet.charts.figure import Evidence

__all__ = ["CHARTS", "Evidence"]
_ORDER = ("event", "drift", "resistance", "divergence", "residual", "voltages", "ic-curves", "dtw", "capacity")
_EVERY = [chart for module in (telemetry, charges, drift, sudden) for chart in module.CHARTS]
CHARTS = {chart.name: chart for chart in sorted(_EVERY, key=lambda chart: _ORDER.index(chart.name))}
