"""Readings in volts, amperes and degrees Celsius, with positive current charging."""

import re
from collections.abc import Sequence

import numpy as np

from diagnostics.arrays import Floats, highest, median
from diagnostics.quality import GAP_S
from diagnostics.readers.errors import ReadError
from diagnostics.readers.options import SIGNS
from diagnostics.readers.tables.headers import Header
from diagnostics.readers.tables.sample import level_before_collapse

PER_VOLT = {"V": 1.0, "mV": 1e3, "0.1mV": 1e4}
PER_AMPERE = {"A": 1.0, "mA": 1e3, "0.1A": 10.0, "10mA": 100.0}
_PER_KOHM = {"kohm": 1.0, "megohm": 1e-3, "ohm": 1e3}
_COUNT_MARKERS = (0, 254, 255, 511)
_PLATFORM_CURRENT_MARKERS = (-800.0, -1000.0)  # a raw count of zero, less the platform's offset


def is_platform_export(headers: Sequence[Header]) -> bool:
    """GB/T 32960 platforms: positive current discharges, and probes may be counts from -40 C."""
    return any(
        header.has("tbox", "单体") or ({"probe", "temperature"} <= header.words and header.has("bms", "list"))
        for header in headers
    )


def usual_sign(headers: Sequence[Header]) -> str:
    """The convention of the logger that these headers suggest, for when the voltage cannot tell."""
    bms_tool = any(header.has("gids", "ccl", "dcl") for header in headers)
    return SIGNS[bms_tool or is_platform_export(headers)]


def voltage_unit(values: Floats, header: Header) -> str | None:
    shown = np.abs(values[:: max(1, len(values) // 2000)])
    level = float(median(shown[(shown > 0) & (shown != 65535) & (shown != 65.535)]))
    if np.isnan(level):
        return None
    if level < 1000:
        return "mV" if level_before_collapse(median(shown) if shown.ndim == 2 else shown, level) >= 1000 else "V"
    return (
        "0.1mV"
        if level > 15000 and header.unit != "mV" and (header.has("cell") or not header.has("voltage", "module"))
        else "mV"
    )


def to_volts(values: Floats, unit: str) -> Floats:
    # Joined files can mix units, and "4.129" can be millivolts with a thousands point. The size settles both.
    volts = values / PER_VOLT[unit]
    if unit == "V" and np.any(values >= 1000):
        volts = np.where(values >= 1000, values / 1000, values)
    elif unit == "mV" and np.any(small := (values > 0) & (values < 10)):
        volts[small] = np.where(values[small] % 1 > 0, values[small], volts[small])
    if unit != "V" and np.isfinite(top := highest(values.ravel("K"))) and 0 < top < 100:
        raise ReadError(
            f"The voltages were taken to be in {unit}, but the highest is {top:g}. Give map: voltage_unit=V."
        )
    return volts


def current_unit(values: Floats, header: Header, time_s: Floats, pack_v: Floats) -> str | None:
    """The current's unit, by the header or else by its size. No pack carries thousands of amperes most of the time."""
    moving = np.abs(values[np.abs(values) > 0])
    moving = moving[(moving < 5553) | (moving > 5554)]
    if len(moving) >= 3 and np.quantile(moving, 0.75) > 3000:
        return "mA"
    if header.unit in PER_AMPERE:
        return header.unit
    # A cell's resistance is at least some tens of micro-ohms, so an apparent one far below that means milliamperes.
    _, ohm = voltage_response(time_s, values, pack_v)
    if np.isfinite(ohm):
        return "mA" if abs(ohm) < 3e-5 and len(moving) and moving.max() > 1000 else "A"
    return None


def without_platform_markers(current_a: Floats) -> Floats:
    return np.where(np.isin(current_a, _PLATFORM_CURRENT_MARKERS), np.nan, current_a)


def temperature_unit(values: Floats, header: Header, highest_c: Floats | None, platform: bool) -> str | None:
    """`highest_c` is the log's own column of the hottest probe, which gives offset counts away."""
    if header.unit in ("C", "F", "K"):
        return header.unit
    every = 1 + len(values) // 2000
    if np.isfinite(values[::every]).any():
        values, highest_c = values[::every], None if highest_c is None else highest_c[::every]
    real = np.where(np.isin(values, _COUNT_MARKERS), np.nan, values)
    level = float(median(real.ravel()))
    if np.isnan(level):
        return None
    if highest_c is not None and np.isfinite(excess := median(highest(real) - highest_c)):
        if abs(excess - 40) < 5:
            return "C+40"
        if abs(excess) < 5 and level < 60:
            return "C"
    if 230 < level < 380 and not median(real[0]) < 200:  # a fire that burns at 300 C began at room temperature
        return "K"
    return "C+40" if platform and level > 50 else "C"


def looks_like_fahrenheit(values: Floats, header: Header) -> bool:
    """No pack works for long with all its probes over 65 C. One that is heating up must still be read as Celsius."""
    real = np.where(np.isin(values, _COUNT_MARKERS), np.nan, values)
    levels = median(real, axis=0)
    levels = levels[np.isfinite(levels)]
    if header.unit is not None or header.stem == ("t",) or not len(levels):  # plain telemetry is Celsius by definition
        return False
    tenths = np.array([median(part.ravel()) for part in np.array_split(real, min(10, len(real)))])
    heating = tenths[-1] - tenths[0] > 30 or np.any(tenths < 50)
    return bool(levels.min() > 65 and levels.max() < 125 and np.ptp(levels) < 20 and not heating)


def to_celsius(values: Floats, unit: str) -> Floats:
    if unit == "C+40":
        return np.where(np.isin(values, _COUNT_MARKERS), np.nan, values - 40)
    if unit == "F":
        return (np.where(values == 255, np.nan, values) - 32) / 1.8
    return values - 273.15 if unit == "K" else values


def _insulation_unit(values: Floats, name: str) -> str | None:
    """The unit, by the header or else by size: BMSs count whole kilohms to 60,000, or some megohms with decimals."""
    if stated := re.search(r"(kilo|k|mega?|m)? ?(ohm|\u03c9|\u2126)", name.lower()):
        return {"k": "kohm", "m": "megohm"}[stated[1][0]] if stated[1] else "ohm"
    real = values[(values > 0) & (values != 65534) & (values != 65535)]
    if len(real) and real.max() > 100:
        return "ohm" if median(real) > 65535 else "kohm"
    return "megohm" if np.any(real % 1 > 0) else None


def to_percent(values: Floats) -> Floats:
    top = float(highest(values))
    if top <= 1 and np.any(values % 1 > 0):
        return 100 * values
    level = float(median(values))
    return (
        values / 10_000 if level > 10_000 else values / 100 if level > 1000 else values / 10 if level > 105 else values
    )


def voltage_response(time_s: Floats, current: Floats, pack_v: Floats) -> tuple[float, float]:
    """The share of the largest current steps that the voltage follows, and the volts that it moves for one unit."""
    step_i, step_v = np.diff(current), np.diff(pack_v)
    usable = (
        np.isfinite(step_i + step_v)
        & (np.diff(time_s) <= GAP_S)
        & (np.abs(step_v) >= 0.003)
        & (np.abs(step_v) < 1 + 0.2 * np.nan_to_num(pack_v[1:]))
    )
    size = np.abs(current[np.isfinite(current)])
    usable &= np.abs(step_i) > 0.05 * (np.quantile(size, 0.95) if size.size else np.inf)
    if usable.sum() < 8:
        return np.nan, np.nan
    ratio = (step_v[usable] / step_i[usable])[np.argsort(-np.abs(step_i[usable]))[: max(8, usable.sum() // 2)]]
    share = float(np.mean(ratio > 0))
    # Chance must not explain it: three standard deviations of a fair coin, or all of a few.
    decided = abs(share - 0.5) >= min(0.5, max(0.15, 1.5 / np.sqrt(len(ratio))))
    return (share, float(median(ratio))) if decided else (np.nan, np.nan)


def measured_sign(time_s: Floats, current: Floats, pack_v: Floats) -> str | None:
    """The convention by which the voltage rises when the pack is charged. None if the log cannot tell."""
    share, _ = voltage_response(time_s, current, pack_v)
    if np.isfinite(share):
        return SIGNS[share < 0.5]
    known = np.isfinite(current + pack_v)
    time_s, current, pack_v = time_s[known], current[known], pack_v[known]
    if len(time_s) < 20:
        return None
    # With a steady current, only a lasting rise or fall tells.
    steady = (
        (np.diff(time_s) <= GAP_S)
        & (current[1:] * current[:-1] > 0)
        & (np.abs(np.diff(current)) < 0.1 * np.abs(current[1:]))
    )
    steady &= (np.abs(current[1:]) > 0.2 * np.quantile(np.abs(current), 0.95)) & (
        np.abs(np.diff(pack_v)) < 0.1 * pack_v[1:]
    )
    rise = float(np.sum(np.sign(current[1:][steady]) * np.diff(pack_v)[steady]) / median(pack_v))
    return SIGNS[rise < 0] if abs(rise) > 0.03 and np.diff(time_s)[steady].sum() > 600 else None
