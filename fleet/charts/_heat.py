"""Every probe through a thermal event, and the minutes before it."""

import numpy as np

from diagnostics.arrays import Floats, highest
from diagnostics.results import FindingJson
from diagnostics.telemetry import Telemetry
from diagnostics.wording import seconds
from fleet.charts.figure import QUIET, REFERENCE, Chart, ChartSource, Figure, colour_of, figure, line, wall_times
from fleet.charts.telemetry import BINS, shown_temperatures, thinned

_BEFORE_S, _AFTER_S, _NAMED = 600.0, 3600.0, 3


def _event(evidence: ChartSource) -> FindingJson | None:
    events = [each for each in evidence.diagnosis["findings"] if each["kind"] == "thermal_event"]
    if not evidence.span_s:
        return None
    first_s, last_s = evidence.window_s or evidence.span_s
    return next((each for each in events if first_s - 1 <= seconds(each["since"]) <= last_s + 1), None)


def _around_s(event: FindingJson) -> tuple[float, float]:
    return seconds(event["since"]) - _BEFORE_S, seconds(event["since"]) + _AFTER_S


def _has_probes(evidence: ChartSource) -> bool:
    event = _event(evidence)
    return bool(
        event and any(log.has("temperature_c") or log.has("t_max") for log in evidence.samples(*_around_s(event)))
    )


def _temperatures(evidence: ChartSource) -> Figure:
    event = _event(evidence)
    assert event
    logs, since_s = list(evidence.samples(*_around_s(event))), seconds(event["since"])
    probes = max(log.temperature_c.shape[1] * log.has("temperature_c") for log in logs)

    def columns(log: Telemetry) -> tuple[Floats, Floats]:
        listed_c = np.pad(log.temperature_c, ((0, 0), (0, probes)), constant_values=np.nan)[:, :probes]
        return log.time_s, shown_temperatures(listed_c if probes else np.column_stack([log.t_max, log.t_min]))

    time_s, values_c = thinned(map(columns, logs), max((logs[-1].time_s[-1] - logs[0].time_s[0]) / BINS, 1e-3))
    names = [f"Probe {number}" for number in range(1, probes + 1)] or ["Hottest probe", "Coldest probe"]
    x, order = wall_times(time_s), np.argsort(-np.nan_to_num(highest(values_c, axis=0), nan=-99), kind="stable")
    traces = [line(x, values_c[:, probe], names[probe], QUIET, 1, showlegend=False) for probe in order[_NAMED:]]
    traces += [line(x, values_c[:, probe], names[probe], colour_of(rank)) for rank, probe in enumerate(order[:_NAMED])]
    onset = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"color": REFERENCE, "dash": "dot", "width": 1}}
    at = wall_times([since_s])[0]
    drawn = figure(traces, "Temperature (\u00b0C)", shapes=[onset | {"x0": at, "x1": at}], showlegend=True)
    drawn["layout"]["xaxis"]["autorangeoptions"] = {"include": wall_times([since_s - _BEFORE_S])}
    return drawn


CHARTS = [
    Chart(
        "temperatures",
        "Temperatures",
        "From ten minutes before the event, where that was logged. The dotted line is its onset.",
        _has_probes,
        _temperatures,
    )
]
