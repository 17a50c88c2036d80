"""A simulated log as the MQTT messages that each kind of device would send."""

import json
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

from diagnostics.telemetry import Telemetry

Messages = dict[str, Any]  # payloads by topic, in the order sent
STAMPED = ("plain", "gbt32960")


class _Row(NamedTuple):
    time_s: float
    current_a: float
    soc_percent: float
    volts: list[float]
    degrees: list[float]


def _plain(serial: str, row: _Row) -> Messages:
    sample = {"time": row.time_s, "current_a": row.current_a, "soc_percent": row.soc_percent}
    return {f"packwarden/{serial}": sample | {"v": row.volts, "t": row.degrees}}


def _tesla(serial: str, row: _Row) -> Messages:
    fields = {"PackCurrent": row.current_a, "PackVoltage": round(sum(row.volts), 2), "Soc": row.soc_percent}
    for side, edge in (("Min", min), ("Max", max)):
        fields[f"BrickVoltage{side}"] = round(edge(row.volts) / 0.002) * 0.002
        fields[f"NumBrickVoltage{side}"] = row.volts.index(edge(row.volts)) + 1
        fields[f"ModuleTemp{side}"] = edge(row.degrees)
    return {f"telemetry/{serial}/v/{name}": value for name, value in fields.items()}


def _ovms(serial: str, row: _Row) -> Messages:
    metrics = {"c/temp": ",".join(map(str, row.degrees)), "c/voltage": ",".join(map(str, row.volts))}
    singles = {"current": -row.current_a, "soc": row.soc_percent}
    return {f"ovms/simulated/{serial}/metric/v/b/{name}": value for name, value in {**metrics, **singles}.items()}


def _battery_emulator(serial: str, row: _Row) -> Messages:
    info = {"SOC_real": row.soc_percent, "battery_current": row.current_a, "battery_voltage": round(sum(row.volts), 1)}
    for side, edge in (("min", min), ("max", max)):
        info |= {f"cell_{side}_voltage": edge(row.volts), f"temperature_{side}": edge(row.degrees)}
    return {f"{serial}/info": info, f"{serial}/spec_data": {"cell_voltages": row.volts}}


def _batmon(serial: str, row: _Row) -> Messages:
    paths = {"soc/current": row.current_a, "soc/soc_percent": row.soc_percent}
    paths |= {f"cell_voltages/{number}": volts for number, volts in enumerate(row.volts, 1)}
    paths |= {f"temperatures/{number}": degrees for number, degrees in enumerate(row.degrees, 1)}
    return {f"{serial}/{path}": value for path, value in paths.items()}


def _venus(serial: str, row: _Row) -> Messages:
    paths = {"Dc/0/Current": row.current_a, "Soc": row.soc_percent, "System/NrOfCellsPerBattery": len(row.volts)}
    paths |= {f"Voltages/Cell{number}": volts for number, volts in enumerate(row.volts, 1)}
    paths |= {f"System/Temperature{number}": degrees for number, degrees in enumerate(row.degrees[:4], 1)}
    return {f"N/{serial}/battery/1/{path}": {"value": value} for path, value in paths.items()}


def _gbt32960(serial: str, row: _Row) -> Messages:
    now = datetime.fromtimestamp(row.time_s, timezone(timedelta(hours=8)))
    stamp = {name: getattr(now, name.lower()) % 100 for name in ("Year", "Month", "Day", "Hour", "Minute", "Second")}
    soc = 255 if np.isnan(row.soc_percent) else round(row.soc_percent)
    cells = {"CellsTotal": len(row.volts), "FrameCellsIndex": 1, "CellsVoltage": [round(1000 * v) for v in row.volts]}
    units = [
        {
            "Type": "Vehicle",
            "Voltage": round(10 * sum(row.volts)),
            "Current": round(10 * (1000 - row.current_a)),
            "SOC": soc,
        },
        {"Type": "ChargeableVoltage", "SubSystems": [{"ChargeableSubsysNo": 1, **cells}]},
        {"Type": "ChargeableTemp", "SubSystems": [{"ProbesTemp": [round(each + 40) for each in row.degrees]}]},
    ]
    return {f"gbt32960/{serial}/upstream/info": {"Cmd": 2, "Vin": serial, "Data": {"Time": stamp, "Infos": units}}}


_WRITERS: dict[str, Callable[[str, _Row], Messages]] = {
    "plain": _plain,
    "tesla": _tesla,
    "ovms": _ovms,
    "battery-emulator": _battery_emulator,
    "batmon": _batmon,
    "venus": _venus,
    "gbt32960": _gbt32960,
}
_ONLY_CHANGES = ("tesla", "ovms", "venus")
_EVERYTHING_AFTER_S = 600.0  # of silence, as when it wakes


class Publisher:
    def __init__(self, format_name: str, serial: str) -> None:
        self.format_name, self.serial = format_name, serial
        self._sent: dict[str, bytes] = {}
        self._last_s = 0.0

    def messages(self, log: Telemetry) -> Iterator[tuple[float, str, bytes]]:
        """The time, the topic and the payload. A row with a reading missing is not sent."""
        whole = log[np.isfinite(log.current_a + log.voltage_v.sum(axis=1) + log.temperature_c.sum(axis=1))]
        columns = (whole.time_s, whole.current_a, whole.soc_percent, whole.voltage_v, whole.temperature_c)
        for row in map(_Row._make, zip(*(column.tolist() for column in columns), strict=True)):
            if self.format_name not in _ONLY_CHANGES or row.time_s - self._last_s > _EVERYTHING_AFTER_S:
                self._sent = {}
            self._last_s = row.time_s
            for topic, value in _WRITERS[self.format_name](self.serial, row).items():
                payload = (value if isinstance(value, str) else json.dumps(value).replace("NaN", "null")).encode()
                if payload != b"null" and self._sent.get(topic) != payload:
                    self._sent[topic] = payload
                    yield row.time_s, topic, payload
