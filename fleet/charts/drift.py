"""Each cell's charge over time, and the pack's capacity."""

from diagnostics.views import CapacityView
from fleet.charts.figure import QUIET, REFERENCE, Chart, Evidence, Figure, cell_lines, figure, line, milliseconds


def _levels(evidence: Evidence) -> Figure:
    view = evidence.views["charge_drift"]
    return figure(
        cell_lines(evidence, milliseconds(view["time_s"]), view["level_percent"]), "Charge against the median (%)"
    )


def _capacity_view(evidence: Evidence) -> CapacityView | None:
    return evidence.views.get("charge_drift", {}).get("capacity") or evidence.views.get("gap_drift", {}).get("capacity")


def _capacity(evidence: Evidence) -> Figure:
    view = _capacity_view(evidence)
    assert view
    x = milliseconds(view["time_s"])
    traces = [
        line(x, view["each"], "Each cycle", QUIET, mode="markers"),
        line(x, view["smooth"], "Median of the last 20", REFERENCE),
    ]
    return figure(traces, "Capacity (Ah)" if view["unit"] == "Ah" else "Capacity (% of this period's usual)")


CHARTS = [
    Chart(
        "drift",
        "Charge drift",
        "Each cell's charge, day by day. A line that falls is a leak; one that is low and level is imbalance.",
        lambda evidence: evidence.views.get("charge_drift"),
        _levels,
    ),
    Chart(
        "capacity",
        "Pack capacity",
        "By the BMS's state of charge where it is logged. Otherwise only its change can be measured.",
        _capacity_view,
        _capacity,
    ),
]
