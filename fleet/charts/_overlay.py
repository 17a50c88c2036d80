"""Any cells and probes over any dates, with the current and the state of charge, on one time axis."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from diagnostics.arrays import HOUR_S, Floats, highest, lowest, median
from diagnostics.quality import possible_current_a
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from fleet.charts.figure import QUIET, REFERENCE, Figure, colour_of, line, milliseconds, wall_times
from fleet.charts.telemetry import BINS, _unmarked, shown_temperatures, thinned

_COLOURS, _DASHES, _TICKS = 7, ("solid", "dot", "dash"), 6
_PARKED_AFTER_S, _PARKED_SHARE = HOUR_S / 2, 0.08


@dataclass(frozen=True)
class Choice:
    start_s: float
    end_s: float
    cells: tuple[int, ...]  # none: the lowest and the highest
    probes: tuple[int, ...]
    from_median: bool
    folded: bool


@dataclass(frozen=True)
class Column:
    strip: str  # its axis's title
    name: str
    heading: str  # in a download


def columns_of(choice: Choice, spec: PackSpec) -> list[Column]:
    noun, strip = spec.element, "From the median (mV)" if choice.from_median else "Voltage (V)"
    cells = {f"{noun.title()} {cell}": f"v{cell}" for cell in choice.cells}
    cells = cells or {f"Lowest {noun}": "v_min", f"Highest {noun}": "v_max"}
    probes = {f"Probe {probe}": f"t{probe}" for probe in choice.probes}
    probes = probes or {"Coldest probe": "t_min", "Hottest probe": "t_max"}
    return [
        *(Column(strip, name, heading + "_from_median_mv" * choice.from_median) for name, heading in cells.items()),
        *(Column("Temperature (\u00b0C)", name, heading) for name, heading in probes.items()),
        Column("Current (A)", "Current", "current_a"),
        Column("Charge (%)", "State of charge", "soc_percent"),
    ]


def values_of(log: Telemetry, choice: Choice, spec: PackSpec) -> Floats:
    """One row a sample, in the order of `columns_of`."""
    listed_v, extremes_v = _unmarked(log.voltage_v, spec), _unmarked(np.column_stack([log.v_min, log.v_max]), spec)
    voltage_v = _picked(listed_v, extremes_v, choice.cells)
    if choice.from_median:
        middle_v = np.where(np.isfinite(listed_v).any(axis=1), median(listed_v), extremes_v.mean(axis=1))
        voltage_v = (1000 * (voltage_v - middle_v[:, None])).round(3)
    extremes_c = shown_temperatures(np.column_stack([log.t_min, log.t_max]))
    heat_c = _picked(shown_temperatures(log.temperature_c), extremes_c, choice.probes)
    soc_percent = np.where((log.soc_percent >= 0) & (log.soc_percent <= 101), log.soc_percent, np.nan)
    return np.column_stack([voltage_v, heat_c, possible_current_a(log.current_a, spec), soc_percent])


def _picked(listed: Floats, extremes: Floats, numbers: tuple[int, ...]) -> Floats:
    if numbers:
        padded = np.pad(listed, ((0, 0), (0, max(max(numbers) - listed.shape[1], 0))), constant_values=np.nan)
        return padded[:, np.array(numbers) - 1]
    sides = np.column_stack([lowest(listed), highest(listed)])
    return np.where(np.isnan(sides), extremes, sides)


def folding(choice: Choice, in_use_s: Iterable[tuple[float, float]]) -> tuple[Floats, Floats]:
    """Times, and their places on the axis. Parked time is squeezed and not cut, so that a spike in it still shows."""
    edges_s, last_s = [choice.start_s], choice.start_s
    for start_s, end_s in [*in_use_s, (choice.end_s, choice.end_s)] if choice.folded else ():
        if min(start_s, choice.end_s) - last_s > _PARKED_AFTER_S:
            edges_s += [last_s, min(start_s, choice.end_s)]
        last_s = max(last_s, min(end_s, choice.end_s))
    widths_s = np.diff([*edges_s, choice.end_s])
    if len(widths_s) > 1 and (used_s := widths_s[::2].sum()):
        widths_s[1::2] = np.minimum(widths_s[1::2], _PARKED_SHARE * used_s / len(widths_s[1::2]))
    return np.array([*edges_s, choice.end_s]), np.append(0, np.cumsum(widths_s))


def overlay(logs: Iterable[Telemetry], choice: Choice, spec: PackSpec, fold: tuple[Floats, Floats]) -> Figure:
    (edges_s, places), columns = fold, columns_of(choice, spec)

    def parts() -> Iterator[tuple[Floats, Floats]]:
        return ((np.interp(log.time_s, edges_s, places), values_of(log, choice, spec)) for log in logs)

    place, values = thinned(parts(), max(places[-1] / BINS, 1e-3))
    clock = wall_times(np.interp(place, places, edges_s))
    x: Any = place if choice.folded else clock
    shown = [
        (column, values[:, at]) for at, column in enumerate(columns) if len(place) and np.isfinite(values[:, at]).any()
    ]
    strips = list(dict.fromkeys(column.strip for column, _ in shown))
    heights = np.array([3.0 if strip == columns[0].strip else 1.3 for strip in strips])
    tops = 1 - np.append(0, np.cumsum(heights)) / max(heights.sum(), 1)
    layout: dict[str, Any] = {"showlegend": True, "legend": {"traceorder": "normal"}}
    traces: list[Figure] = []
    for number, strip in enumerate(strips, 1):
        own, suffix = [each for each in shown if each[0].strip == strip], str(number) * (number > 1)
        layout[f"yaxis{suffix}"] = {"domain": [max(tops[number], 0), tops[number - 1] - 0.03], "title": {"text": strip}}
        is_named = strip not in (columns[-1].strip, columns[-2].strip)
        for order, (column, readings) in enumerate(own):
            style = (
                _style(order, len(own), len(traces) - order) if is_named else {"colour": REFERENCE, "showlegend": False}
            )
            traces.append(line(x, readings, column.name, width=1.2, yaxis=f"y{suffix}", **style))
        if is_named and traces[-1]["line"]["color"] == QUIET:
            words = f"{len(own)} {own[0][0].name.split()[0].lower()}s: point at a line for its number"
            key = line([None], [None], words, QUIET, yaxis=f"y{suffix}", mode="lines")
            traces.append(key | {"showlegend": True})
    layout["xaxis"] = {"anchor": f"y{len(strips)}" if len(strips) > 1 else "y"} | _time_axis(choice, edges_s, places)
    if choice.folded:
        times = [text[:19] for text in clock.tolist()]
        hover = {"text": times, "hovertemplate": "%{text}: %{y}"} if len(traces) < 20 else {"hoverinfo": "name+y"}
        traces = [trace | hover for trace in traces]
    if not traces:
        note = {
            "text": "Nothing was logged of these in this time.",
            "xref": "paper",
            "yref": "paper",
            "showarrow": False,
        }
        layout |= {"annotations": [note], "yaxis": {"visible": False}}
    # The page turns a zoom on a folded axis back into times.
    layout["meta"] = {"places": places, "clock_ms": milliseconds(edges_s)} if choice.folded else {}
    return {"data": traces, "layout": layout}


def _style(order: int, count: int, first_colour: int) -> dict[str, Any]:
    """Each line of a strip has its own colour and dash, unless there are too many to tell apart."""
    if count > _COLOURS * len(_DASHES):
        return {"colour": QUIET, "showlegend": False}
    return {"colour": colour_of(first_colour + order), "dash": _DASHES[order // _COLOURS], "showlegend": True}


def _time_axis(choice: Choice, edges_s: Floats, places: Floats) -> dict[str, Any]:
    if not choice.folded:
        return {"type": "date", "range": wall_times([choice.start_s, choice.end_s])}
    ticks = (np.arange(_TICKS) + 0.5) * places[-1] / _TICKS
    times = wall_times(np.interp(ticks, places, edges_s)).astype("datetime64[ms]")
    texts = np.datetime_as_string(times, "m" if places[-1] > 600 else "s").tolist()
    return {"range": [0, places[-1]], "tickvals": ticks, "ticktext": [text[5:].replace("T", "<br>") for text in texts]}
