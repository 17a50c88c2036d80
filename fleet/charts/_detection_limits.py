"""The short that each cell could have unseen."""

from diagnostics import wording
from fleet.charts.figure import QUIET, SEVERITY_COLOURS, Chart, ChartSource, Figure, figure


def _floors(evidence: ChartSource) -> Figure:
    rates, noun = evidence.diagnosis["cell_floors_percent_per_day"], evidence.spec.element.title()
    doubted = {cell for doubt in evidence.diagnosis["cells_in_doubt"] for cell in doubt["cells"]}
    cells = range(1, len(rates) + 1)
    trace = {
        "type": "bar",
        "x": list(cells),
        "y": rates,
        "marker": {"color": [SEVERITY_COLOURS["watch"] if cell in doubted else QUIET for cell in cells]},
        "customdata": [wording.self_discharge_rate(rate, of="") if rate else "" for rate in rates],
        "hovertemplate": f"{noun} %{{x}}: at most %{{customdata}}<extra></extra>",
    }
    return figure([trace], "Not ruled out (% a day)", noun, showlegend=False)


CHARTS = [
    Chart(
        "floors",
        "Detection limits",
        "The fastest self-discharge that each cell could hide. One with a finding, or with no limit, has no bar.",
        lambda evidence: any(evidence.diagnosis.get("cell_floors_percent_per_day", ())),
        _floors,
    )
]
