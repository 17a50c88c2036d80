"""A pack's charts, in the order shown. They know nothing of the database, so `diagnose --report` draws them too."""

from fleet.charts import cells, charges, drift, networks, sudden, telemetry

_ORDER = (
    *("drift", "resistance", "classes", "string-resistance", "coolant-path", "event", "heat-map", "voltages"),
    *("divergence", "residual", "ic-curves", "dtw", "capacity"),
)
_EVERY = [chart for module in (telemetry, cells, charges, drift, networks, sudden) for chart in module.CHARTS]
CHARTS = {chart.name: chart for chart in sorted(_EVERY, key=lambda chart: _ORDER.index(chart.name))}
