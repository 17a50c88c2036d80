"""What every chart is made from. Figures are plain Plotly JSON; the browser adds the theme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from fleet.codec import decode_json
from fleet.models import Pack, Report

Figure = dict[str, Any]
QUIET = "rgba(135,145,160,0.38)"
REFERENCE = "#7d8799"
_CELL_COLOURS = ("#e5484d", "#2f81f7", "#e08600", "#a371f7", "#12a594", "#d6409f", "#7f9f1a")


@dataclass(frozen=True)
class Evidence:
    pack: Pack
    diagnosis: dict[str, Any]
    views: dict[str, Any]
    made_at: datetime | None
    window_s: tuple[float, float] | None = None

    @classmethod
    def of(cls, pack: Pack, window_s: tuple[float, float] | None = None) -> "Evidence":
        report = Report.objects.filter(pack=pack).first()
        if report is None:
            return cls(pack, pack.diagnosis(), {}, None, window_s)
        return cls(pack, report.diagnosis, decode_json(report.views), report.made_at, window_s)

    @property
    def colours(self) -> dict[int, str]:
        """The cells with findings, worst first. Each keeps its colour in all charts."""
        cells = dict.fromkeys(finding["cell"] for finding in self.diagnosis["findings"] if finding["cell"])
        return dict(zip(cells, _CELL_COLOURS, strict=False))

    def label(self, cell: int) -> str:
        return f"{self.pack.spec().element.title()} {cell}"


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    applies: Callable[[Evidence], Any]
    draw: Callable[[Evidence], Figure]
    wide: bool = False
    zooms: bool = False  # asks the server for finer data


def milliseconds(time_s: Any) -> np.ndarray:
    return np.round(np.asarray(time_s, float) * 1000)


def line(x: Any, y: Any, name: str, colour: str, width: float = 2, dash: str = "solid", **more: Any) -> Figure:
    return {
        "type": "scatter",
        "mode": "lines",
        "x": x,
        "y": y,
        "name": name,
        "line": {"color": colour, "width": width, "dash": dash},
        **more,
    }


def cell_lines(evidence: Evidence, x: Any, by_cell: Sequence[Any], **more: Any) -> list[Figure]:
    """Every cell in grey, and on top those with findings in their colours."""
    colours = evidence.colours
    sound = [cell for cell in range(1, len(by_cell) + 1) if cell not in colours]
    return [
        *(line(x, by_cell[cell - 1], evidence.label(cell), QUIET, 1, showlegend=False, **more) for cell in sound),
        *(
            line(x, by_cell[cell - 1], evidence.label(cell), colour, **more)
            for cell, colour in colours.items()
            if cell <= len(by_cell)
        ),
    ]


def figure(
    traces: list[Figure], y_title: str, x_title: str | None = None, log_y: bool = False, **layout: Any
) -> Figure:
    x_axis = {"title": {"text": x_title}} if x_title else {"type": "date"}
    y_axis = {"title": {"text": y_title}} | ({"type": "log"} if log_y else {})
    return {"data": traces, "layout": {"xaxis": x_axis, "yaxis": y_axis, **layout}}
