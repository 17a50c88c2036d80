"""A short in a known type of cell, from the shape of a constant-current discharge: Seo et al. 2019.

A leak makes a cell run down faster than its capacity says, so the capacity must be known apart from
that discharge: from earlier cycles, or from the user. The network sorts each discharge into sound or
one of five resistances. Outside what its card covers, it says nothing.
"""

from collections import Counter
from dataclasses import astuple, dataclass

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, HOUR_S, Floats, median, runs
from diagnostics.interface import Detector, History, Judgement, Leak, Record, Sign, Sized, Skip, require_charge_count
from diagnostics.networks.cards import Card, Weights, shipped
from diagnostics.networks.voltage_input import FOREIGN, SURE, Discharge, probabilities
from diagnostics.quality import GAP_S
from diagnostics.segments import Segment, rest_current_a
from diagnostics.spec import PackSpec
from diagnostics.views import ClassesView


@dataclass(frozen=True)
class Settings:
    steady: float = 0.03  # of the current
    fewest_samples: int = 12
    emptied_soc: float = 0.06  # below this the curve is steep, and the voltage tells what is left
    filled_soc: float = 0.97
    capacity_cycles: int = 3
    most_discharges: int = 200


SETTINGS = Settings()
_NEEDS = "needs a constant-current discharge"


def measure(segment: Segment, spec: PackSpec) -> Record | None:
    if spec.layout != "cell":
        raise Skip("is for a single cell")
    require_charge_count(segment, spec)
    log, first, idle_a = segment.log, segment.first, rest_current_a(spec)
    voltage_v, current_a = log.voltage_v[:, 0], segment.current_a
    flowing = np.flatnonzero((np.abs(current_a) > idle_a) & np.isfinite(voltage_v))
    flowing = flowing[flowing >= first]
    record: Record = {
        "joined": np.array(first > 0 and log.time_s[first] - log.time_s[first - 1] <= GAP_S),
        "net_ah": segment.charge_ah[-1] - segment.charge_ah[max(first - 1, 0)],
    }
    if not len(flowing):
        return record
    record["end"] = np.array([voltage_v[flowing[-1]], current_a[flowing[-1]]])
    start, stop = max(runs(current_a[first:] < -idle_a), key=lambda run: run[1] - run[0], default=(0, 0))
    # The first and the last sample may have caught the current as it changed.
    rows = flowing[(flowing >= first + start) & (flowing < first + stop)]
    usual_a = median(current_a[rows])
    steady = np.abs(current_a[rows] / usual_a - 1) < SETTINGS.steady
    if len(rows) < SETTINGS.fewest_samples or steady.mean() < 0.95:
        return record
    rows, before = rows[steady], first + start - 1
    rested = before > 0 and abs(current_a[before]) <= idle_a and log.time_s[rows[0]] - log.time_s[before] <= GAP_S
    start_c = float(median(log.temperature_c[rows[0]]))
    discharge = Discharge.of(
        log.time_s[rows], current_a[rows], voltage_v[rows], voltage_v[before] if rested else np.nan, start_c
    )
    curve = np.stack([discharge.charge_ah, discharge.voltage_v]).astype(np.float32)
    return record | {"curve": curve, "figures": np.array(astuple(discharge)[2:])}


def _weights(spec: PackSpec) -> Weights:
    if spec.weights:
        return spec.weights
    weights = shipped("voltage_cnn")
    if not weights.card.is_for(spec.cell_type):
        given = f"not {spec.cell_type}" if spec.cell_type else "and no cell type was given"
        raise Skip(f"knows only the cell type {weights.card.cell_type}, {given}")
    if misfit := weights.misfit(spec.chemistry, spec.capacity_ah, spec.layout):
        raise Skip(f"does not fit this cell. {misfit}")
    return weights


def _cycled_capacities_ah(history: History, card: Card) -> list[tuple[float, float]]:
    """The end and the capacity of each cycle from full to empty to full. A steady leak cancels out of it."""
    constants, capacities = card.constants, []

    def soc_at_end(record: Record) -> float:
        voltage_v, current_a = record["end"]
        return float(np.interp(voltage_v - constants["ohm"] * current_a, constants["ocv_v"], constants["soc"]))

    moving = [index for index, (span, record) in enumerate(history) if span.kind != "rest" and "end" in record]
    for filling, emptying, refilling in zip(moving, moving[1:], moving[2:], strict=False):
        (before, filled), (span, out), (after, back) = (history[index] for index in (filling, emptying, refilling))
        whole = all(record["joined"] for _, record in history[filling + 1 : refilling + 1])
        if not whole or (before.kind, span.kind, after.kind) != ("charge", "discharge", "charge"):
            continue
        top, left = min(soc_at_end(filled), soc_at_end(back)), soc_at_end(out)
        if top >= SETTINGS.filled_soc and left <= SETTINGS.emptied_soc:
            down_s, up_s = span.end_s - before.end_s, after.end_s - span.end_s
            moved_ah = (back["net_ah"] * down_s - out["net_ah"] * up_s) / (down_s + up_s)
            capacities.append((after.end_s, float(moved_ah) / (top - left)))
    return capacities


def _classified(history: History, spec: PackSpec, weights: Weights) -> tuple[Floats, Floats, Floats]:
    """The start and the end of each discharge that may be judged, and its classes' probabilities."""
    card, reasons, spans, inputs = weights.card, Counter[str](), [], []
    capacities = _cycled_capacities_ah(history, card)
    for span, record in [each for each in history if "curve" in each[1]][-SETTINGS.most_discharges :]:
        # The cell's own cycles come first: a figure that was typed in goes stale as the cell ages.
        earlier_ah = [ah for end_s, ah in capacities if end_s <= span.start_s][-SETTINGS.capacity_cycles :]
        capacity_ah = float(np.median(earlier_ah)) if earlier_ah else spec.measured_capacity_ah
        discharge = Discharge(*record["curve"].astype(float), *record["figures"])
        if capacity_ah is None:
            reasons["needs the measured capacity, or an earlier cycle from full to empty to full"] += 1
        elif reason := card.outside(**discharge.conditions(card, capacity_ah)):
            reasons[reason] += 1
        else:
            spans.append((span.start_s, span.end_s))
            inputs.append(discharge.prepared(card, capacity_ah))
    if not inputs:
        raise Skip(reasons.most_common(1)[0][0] if reasons else _NEEDS)
    from diagnostics.networks import inference  # torch is loaded only where a network runs

    chances, foreign = probabilities(
        inference.outputs(inference.loaded(weights), *map(np.array, zip(*inputs, strict=True)))
    )
    if not (known := foreign < FOREIGN).any():
        raise Skip(f"sees no discharge that is shaped like that of a nearly full {card.cell_type}")
    start_s, end_s = np.array(spans)[known].T
    return start_s, end_s, chances[known]


def _size(chances: Floats, card: Card) -> tuple[float, float, float]:
    """The likeliest short's resistance, and the edges of the classes that hold 90% of the probability."""
    shorts, edges_ohm = chances[1:] / chances[1:].sum(), card.constants["class_edges_ohm"]
    likeliest, (mildest, worst) = int(shorts.argmax()), np.searchsorted(np.cumsum(shorts), [0.05, 0.95])
    return card.constants["class_ohms"][likeliest], edges_ohm[worst + 1], edges_ohm[mildest]


def judge(history: History, spec: PackSpec) -> Judgement:
    weights = _weights(spec)
    card, (start_s, end_s, chances) = weights.card, _classified(history, spec, weights)
    view: ClassesView = {"time_s": end_s, "probabilities": chances.T, "class_ohms": card.constants["class_ohms"]}
    shorted, mean_v = chances[:, 0] <= 1 - SURE, float(np.mean(card.constants["ocv_v"]))
    # About one sound discharge in some hundreds reads as a faint short, so one among many is not enough.
    if shorted[-1] and (shorted[-2:].all() or chances[-1, 3:].sum() >= SURE):
        first = runs(shorted)[-1][0]
        trend = tuple(Sized(end_s[index], *_size(chances[index], card)) for index in range(first, len(end_s)))
        _, ohm, low, high = trend[-1]
        summary = (
            f"The discharge that ended on {wording.date(end_s[-1])} ran down faster than the cell's capacity explains. "
            f"Of the network's five classes of short, it is most like {wording.figure(ohm)} ohm"
            f"{' or less' * (ohm == card.constants['class_ohms'][-1])}."
        )
        leak = Leak.of(ohm, (low, high), mean_v, spec, growing=high <= trend[0].low_ohm, history=trend)
        sign = Sign("short", 1, start_s[first], end_s[first], summary, leak=leak, measured_s=end_s[-1])
        return Judgement([sign], view=view)
    # The classes that this discharge rules out, from the hardest short up
    ruled_out = int((np.cumsum(chances[-1, :0:-1]) < 0.01).sum())
    if not ruled_out or chances[-1, 0] < 0.5 or end_s[-1] < history[-1][0].end_s - DAY_S - HOUR_S:
        return Judgement(flagged=[1] * bool(shorted[-1]), view=view)
    floor_ohm = card.constants["class_ohms"][-ruled_out]
    against = f"Its last discharge is a sound cell's, with a probability of {min(chances[-1, 0], 0.99):.0%}."
    return Judgement(against={1: against}, floor=Leak.of(floor_ohm, (floor_ohm, floor_ohm), mean_v, spec), view=view)


DETECTOR = Detector("voltage_cnn", "Voltage network", 1, measure, judge, _NEEDS, 30 * DAY_S)
