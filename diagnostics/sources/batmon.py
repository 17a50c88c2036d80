"""batmon: `<alias>/<path>`, with a plain number. Positive charges while `invert_current` is on, as it is shipped."""

from diagnostics.sources.format import Format, Update, number, place

_SINGLE = {("soc", "current"): "current_a", ("soc", "total_voltage"): "pack_v", ("soc", "soc_percent"): "soc_percent"}
_NUMBERED = {"cell_voltages": "v", "temperatures": "t"}


def parse(topic: str, payload: bytes) -> list[Update]:
    if len(levels := topic.rsplit("/", 2)) < 3:
        return []
    alias, group, last = levels
    # It works its extremes out from these same cells, so they add nothing.
    name = f"{_NUMBERED[group]}{place(last)}" if group in _NUMBERED and last.isdigit() else _SINGLE.get((group, last))
    return [Update(alias.replace("/", "-"), {name: number(payload)})] if name else []


FORMAT = Format(
    "batmon",
    "batmon",
    "#",
    parse,
    hold_s=60,
    advice={"cells": "Its BMS gives no cell voltages. Check batmon's log for that device."},
    other_serial=lambda device: device.rpartition("-")[2],
)
