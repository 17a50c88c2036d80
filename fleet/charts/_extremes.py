"""What a log of the lowest and the highest cell shows."""

from fleet.charts.figure import _CELL_COLOURS, REFERENCE, Chart, ChartSource, Figure, figure, line, wall_times


def _gap(evidence: ChartSource) -> Figure:
    view = evidence.views["gap_drift"]
    is_leaking = any(
        "gap_drift" in each["evidence"] for each in evidence.diagnosis["findings"] if each["kind"] == "short"
    )
    colour = _CELL_COLOURS[0] if is_leaking else REFERENCE
    trace = line(wall_times(view["time_s"]), view["gap_percent"], "Gap", colour, mode="lines+markers")
    drawn = figure([trace], "Highest less lowest (% of charge)", showlegend=False)
    drawn["layout"]["yaxis"]["rangemode"] = "tozero"
    return drawn


def _lowest(evidence: ChartSource) -> Figure:
    view = evidence.views["gap_drift"]["lowest"]
    assert view
    spare = (colour for colour in (*_CELL_COLOURS[1:], REFERENCE) if colour not in evidence.colours.values())
    traces = [
        {
            "type": "bar",
            "x": view["when"],
            "y": percent,
            "name": evidence.label(cell),
            "marker": {"color": evidence.colours.get(cell) or next(spare, REFERENCE)},
        }
        for cell, percent in zip(view["cells"], view["percent"], strict=True)
    ]
    drawn = figure(traces, "Time as the lowest (%)", barmode="stack", showlegend=True)
    drawn["layout"]["xaxis"] = {"type": "category"}
    return drawn


CHARTS = [
    Chart(
        "gap",
        "Gap between the extremes",
        "Day by day, with the load's part taken out. A gap that keeps growing is a short; a level one is imbalance.",
        lambda evidence: evidence.views.get("gap_drift"),
        _gap,
    ),
    Chart(
        "lowest",
        "Which cell is the lowest",
        "Over the last 14 days. A shorted cell is the lowest when quiet, a weak one when emptier, a resistive one "
        "when driving.",
        lambda evidence: evidence.views.get("gap_drift", {}).get("lowest"),
        _lowest,
    ),
]
