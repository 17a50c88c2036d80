"""What reading any of a table's columns needs: its values, what was settled about it, and what to tell people."""

import hashlib

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.quality import GAP_S
from diagnostics.readers.errors import quoted
from diagnostics.readers.options import ReadOptions
from diagnostics.readers.tables.headers import Header, parse_header
from diagnostics.readers.tables.table import Table
from diagnostics.readers.values import frost, units

_LARGE_VALUES = 4_000_000


class ColumnReader:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options, self.notes = table, options, table.notes
        self.headers = [parse_header(name) for name in table.names]
        # What is settled holds for one logger's columns. Another export from the same pack is read afresh.
        layout = sorted({" ".join(header.stem) for header in self.headers} - {"backlog"})
        self.scope = hashlib.sha256("|".join(layout).encode(errors="replace")).hexdigest()[:8] + ":"
        self.overturned = False
        earlier = {
            key.removeprefix(self.scope): value for key, value in options.settled.items() if key.startswith(self.scope)
        }
        self.is_known_logger = bool(earlier)
        self.chosen = earlier | options.map | ({"current_sign": options.current_sign} if options.current_sign else {})
        self.platform = units.is_platform_export(self.headers)
        self.understood: dict[str, str] = {}

    def _settle(self, key: str, detected: str | None, assumed: str = "") -> str:
        """What was settled before, else what this file shows, else the assumption, which is noted as only that."""
        if detected is not None:
            self.chosen.setdefault(key, detected)
        if key not in self.chosen:
            self.chosen[f"assumed_{key}"] = assumed
            return assumed
        self.overturned |= self.chosen.pop(f"assumed_{key}", "") not in ("", self.chosen[key])
        return self.chosen[key]

    def _report(self, role: str, slots: list[int | None], unit: str) -> None:
        names = [self.table.names[slot] or f"#{slot + 1}" for slot in slots if slot is not None]
        span = (
            quoted(names[0]) if len(names) == 1 else f"{len(slots)} columns, {quoted(names[0])} to {quoted(names[-1])}"
        )
        self.understood[role] = f"{span}, {unit}" if unit else span

    def _header(self, slots: list[int | None]) -> Header:
        return self.headers[next(slot for slot in slots if slot is not None)]

    def _without_frost_as_heat(self, values: Floats, time_s: Floats) -> Floats:
        order = np.argsort(time_s, kind="stable")
        goes_on = np.diff(time_s[order]) <= GAP_S
        if not np.any(values > 100) or not (thawed := frost.thawed(values[order], goes_on, self.chosen.get("frost"))):
            return values
        self.overturned |= self.is_known_logger and "frost" not in self.chosen
        values[order], self.chosen["frost"] = thawed
        if (
            note := f"Temperatures below zero are written {frost.WAYS[thawed[1]]}. They were read so."
        ) not in self.notes:
            self.notes.append(note)
        return values

    def _matrix(self, role: str, slots: list[int | None]) -> Floats:
        self._report(role, slots, "")
        stray = [note for slot in slots if slot is not None and (note := self.table.stray_text(slot))]
        self.notes += stray[:2] + ([f"{len(stray) - 2} more columns have such text."] if len(stray) > 2 else [])
        values = np.full((len(slots), len(self.table)), np.nan)
        for own, slot in zip(values, slots, strict=True):
            if slot is not None:
                own[:] = self.table.numbers(slot)
                if values.size > _LARGE_VALUES and role in ("cells", "temperatures", "balancing"):
                    self.table._release(slot)
        return values.T
