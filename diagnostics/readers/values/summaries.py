"""The values of the columns that `_extremes` finds, in plain units and with cells numbered from 1."""

import numpy as np

from diagnostics.arrays import Floats, highest
from diagnostics.readers.columns import extremes
from diagnostics.readers.columns.roles import Roles
from diagnostics.readers.errors import ReadError
from diagnostics.readers.values import units
from diagnostics.readers.values.column_reader import ColumnReader
from diagnostics.telemetry import MAX_CELLS


class SummaryReader(ColumnReader):
    def _extreme_voltages(self, found: dict[str, int]) -> dict[str, Floats]:
        extremes = {}
        for key in filter(found.__contains__, ("v_min", "v_max")):
            values = self._matrix(key, [found[key]])
            unit = units.voltage_unit(values, self.headers[found[key]]) or "V"
            self._report(key, [found[key]], f"in {unit}")
            extremes[key] = units.to_volts(values, unit)[:, 0]
        if len(extremes) == 2:
            low_v, high_v = (np.where((each > 0) & (each < 65.5), each, np.nan) for each in extremes.values())
            if np.sum(low_v > high_v) > 9 * np.sum(low_v < high_v) + 2:
                raise ReadError(
                    f"The lowest cell, {self.understood['v_min']}, stands above the highest, "
                    f"{self.understood['v_max']}. Name them with the option map: v_min=NAME,v_max=NAME."
                )
        return extremes

    def _numbers(self, found: dict[str, int], extremes: dict[str, Floats]) -> dict[str, Floats]:
        """Cells count from 1 and through the whole pack here, however the logger counts them."""
        sides = [side for side in extremes if f"{side}_cell" in found]
        if not sides:
            return {}

        def counted(part: str) -> Floats:
            values = np.array([self._matrix(f"{side}_{part}", [found[f"{side}_{part}"]])[:, 0] for side in sides])
            is_read = np.array([(extremes[side] > 0) & (extremes[side] < 65.5) for side in sides])
            values = np.where(is_read & (values >= 0) & (values <= MAX_CELLS) & (values % 1 == 0), values, np.nan)
            first = self._settle(f"{part}s_from", "0" if np.any(values == 0) else None, "1")
            if first == "0" or (
                part == "cell" and f"{part}s_from" not in self.chosen and "v_min" not in self.table.names
            ):
                self.notes.append(
                    f"The log counts its {part}s from 0. Here they count from 1."
                    if first == "0"
                    else "No cell is numbered 0, so they were taken to count from 1. The option map overrules that: "
                    "cells_from=0."
                )
            return np.where(values >= int(first), values + 1 - int(first), np.nan)

        cells = counted("cell")
        if all(f"{side}_module" in found for side in sides):
            modules, before = counted("module"), self.chosen.get("assumed_cells_in_a_module", "1")
            most = str(int(np.fmax(highest(cells.ravel()), int(before))))
            size = int(self._settle("cells_in_a_module", None, most))
            if "cells_in_a_module" not in self.chosen and np.any(modules > 1):
                self.overturned |= before not in ("1", most)
                self.notes.append(
                    f"A module was taken to have {size} cells, the highest number seen. The option map overrules "
                    "that: cells_in_a_module=N."
                )
            cells = cells + (modules - 1) * size
        return {f"{side}_cell": values for side, values in zip(sides, cells, strict=True)}

    def _other_summaries(self, roles: Roles, time_s: Floats) -> dict[str, Floats]:
        found, columns = roles.summaries, {}
        for key in filter(found.__contains__, ("t_min", "t_max")):
            values, header = self._matrix(key, [found[key]]), self.headers[found[key]]
            values = values if self.platform else self._without_frost_as_heat(values, time_s)
            # A platform's probes can be counts from -40 C while its extremes are degrees, so each settles its own.
            told = (
                self.options.map.get("temperature_unit") if found[key] in (roles.temperatures or [found[key]]) else None
            )
            detected = told or units.temperature_unit(values, header, None, False)
            if detected == "C" and not told and self.table.names[found[key]] != key:
                looks_high = units.looks_like_fahrenheit(values, header)
                detected = ("C+40" if self.platform else "F") if looks_high else detected
            if told:
                self.chosen["extreme_temperature_unit"] = told
            unit = self._settle("extreme_temperature_unit", detected, "C")
            self._report(key, [found[key]], f"in {unit}")
            columns[key] = units.to_celsius(values, unit)[:, 0]
        if "pack_v" in found:
            columns["pack_v"] = extremes.pack_volts(self._matrix("pack_v", [found["pack_v"]])[:, 0])
        if "odometer" in found:
            self._matrix("odometer", [found["odometer"]])  # for its notes
            values = self.table._large_numbers(found["odometer"])
            columns["odometer_km"] = extremes.kilometres(values, self.headers[found["odometer"]])
        return columns
