"""What an upload shows by itself: heat that cannot wait, a wrong clock, and rows that contradict the stored ones."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from django.db.models import Max

from diagnostics import _likeness, wording
from diagnostics._elsewhere import seconds
from diagnostics._first_look import excerpt, misdated_events, redated, thermal_events
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.interface import LOOK_BACK_S, Sign
from diagnostics.results import FindingJson
from diagnostics.segments import REACH_S
from diagnostics.spec import PackSpec, SpecError
from diagnostics.telemetry import Telemetry, concatenate
from diagnostics.verdict import Finding
from fleet.models import Pack, Repair, Upload
from fleet.storage import chunks
from fleet.storage.codec import encode_telemetry

_LEAST_ROWS = 10  # fewer are a logger's slip, and only a note
_LEAST_UNSET_S = 600.0  # a logger may start before it knows the time
_LIVE_SPAN_S = 7 * DAY_S  # a longer log that is long past is an import
_PATTERN_ROWS = 60
_SET_THE_CLOCK = "Have the logger's clock set. Until then its rows are checked for heat and collapse alone."
_FIND_THE_WRONG_ONE = "Find out which upload is wrong, and withdraw it. A clock that was ahead can cause this too."


@dataclass
class Alarms:
    pack: Pack
    upload: Upload
    findings: list[FindingJson] = field(default_factory=list)
    samples: Telemetry | None = None

    @cached_property
    def renewals(self) -> list[Repair]:
        """The repairs of the whole pack, oldest first."""
        return list(self.pack.repairs.standing().filter(cells=[]).only("pack", "at", "pack_before").reverse())

    def write(self) -> None:
        self.upload.alarms, self.upload.alarms_waiting = self.findings or None, bool(self.findings)
        self.upload.alarm_samples = None if self.samples is None else encode_telemetry(self.samples)

    @property
    def _received_s(self) -> float:
        return self.upload.received_at.timestamp()

    def in_unplaced_rows(self, rows: Telemetry) -> None:
        """They have no time that can be believed, so they are taken to end as they arrived."""
        if spec := self._spec(rows):
            self._add(misdated_events(rows, spec, self._received_s), redated(rows, self._received_s))

    def in_unstored_rows(self, rows: Telemetry, why: str) -> None:
        if spec := self._spec(rows):
            events = thermal_events(rows, spec)
            self._add([{**each, "summary": f"{each['summary']} {why}", "found_in": "upload"} for each in events], rows)

    def in_stored_rows(self, log: Telemetry, spec: PackSpec) -> None:
        """With the samples that lead up to them, as the workers will see them. It stands until they have."""
        lead = chunks.stream(self.pack, log.time_s[0] - REACH_S, log.time_s[0] - 1e-4)
        led = concatenate([*(chunks.with_cells(part, log.cell_count) for part in lead), log])
        self.findings += [each for each in thermal_events(led, spec) if seconds(each["last_heat_at"]) >= log.time_s[0]]

    def clock_is_ahead(self, rows: Telemetry, is_all: bool) -> None:
        self.in_unplaced_rows(rows)
        if is_all or len(rows) >= _LEAST_ROWS or self.findings:
            by = wording.duration(rows.time_s[-1] - self._received_s)
            self._doubt(f"The logger's clock is {by} ahead, so {len(rows):,} rows were not stored.", _SET_THE_CLOCK)

    def clock_is_unset(self, rows: Telemetry) -> None:
        self.in_unplaced_rows(rows)
        if self.findings or np.minimum(np.diff(rows.time_s), 60).sum() >= _LEAST_UNSET_S:
            self._doubt(
                f"The logger's clock was unset or years off, so {len(rows):,} rows were not stored.", _SET_THE_CLOCK
            )

    def clock_may_be_behind(self, log: Telemetry) -> None:
        """A short log from long before all that the pack has sent so far."""
        end_s = float(log.time_s[-1])
        if self.upload.quiet or end_s > self._received_s - LOOK_BACK_S or end_s - log.time_s[0] > _LIVE_SPAN_S:
            return
        earlier = self.pack.uploads.stored().filter(received_at__lt=self.upload.received_at)
        if end_s < (earlier.aggregate(last=Max("end_s"))["last"] or 0) - LOOK_BACK_S:
            self._doubt(
                f"An upload that came on {wording.date(self._received_s)} is dated {wording.date(end_s)}, long before "
                "this pack's other data. Unless it is history, the logger's clock is behind.",
                "Have the logger's clock checked. While it is wrong, slow leaks are not watched.",
            )

    def against_the_stored(self, log: Telemetry) -> tuple[bool, list[str]]:
        """Before it is stored: whether it contradicts what is, and the notes on how it is unlike this pack."""
        last_s = self.pack.last_sample_at.timestamp() if self.pack.last_sample_at else np.inf
        overlap = () if log.time_s[0] > last_s + 1e-4 else chunks.stream(self.pack, log.time_s[0], log.time_s[-1])
        count = sum(_likeness.contradicted_rows(log, chunks.with_cells(part, log.cell_count)) for part in overlap)
        if count:
            self.in_unstored_rows(log, "Other readings were stored first for those times, and they stay.")
        if count >= _LEAST_ROWS or (count and self.findings):
            self._doubt(
                f"An upload conflicts with the stored readings in {count:,} rows, up to "
                f"{wording.clock(log.time_s[-1])}. The earlier ones stay.",
                _FIND_THE_WRONG_ONE,
            )
        ways = [f"it has other readings for {count:,} rows' times"] * (count >= _LEAST_ROWS) + self._unlike(log)
        return bool(count), [f"This log may be another pack's: {', and '.join(ways)}."] if ways else []

    def _unlike(self, log: Telemetry) -> list[str]:
        probes, pack = log.temperature_c.shape[1], self.pack
        is_renewed = any(each.at >= (pack.last_sample_at or each.at) for each in self.renewals)
        has_other_probes = bool(probes and pack.probe_count) and probes != pack.probe_count
        if not pack.last_sample_at or not (has_other_probes or len(log) >= _PATTERN_ROWS) or is_renewed:
            return []
        near, ways = chunks.nearest(pack, log.time_s[0], 1), []
        if (
            has_other_probes
            and near
            and (usual := _likeness.probes_read(near[-1][-200:])) not in (0, _likeness.probes_read(log))
        ):
            ways.append(f"it has {_likeness.probes_read(log)} probes where the pack has {usual}")
        if near and _likeness.has_another_pattern(log, near[-1]):
            more = concatenate(
                [chunks.with_cells(each, log.cell_count) for each in chunks.nearest(pack, log.time_s[0], 8)]
            )
            ways += ["the pattern among its cells is another"] * _likeness.has_another_pattern(log, more)
        return ways

    def _spec(self, rows: Telemetry) -> PackSpec | None:
        """The pack's, as far as it fits rows that may have other cells."""
        own = self.pack.spec()
        for spec in (own, PackSpec(own.chemistry, own.capacity_ah, thresholds=own.thresholds)):
            try:
                return spec.for_telemetry(rows)
            except SpecError:
                continue
        return None

    def _add(self, events: list[FindingJson], rows: Telemetry) -> None:
        self.findings += events
        if events and self.samples is None:
            since_s = seconds(events[0]["since"])
            self.samples = excerpt(rows.between(since_s - 600, since_s + HOUR_S))

    def _doubt(self, summary: str, next_step: str) -> None:
        sign = Sign("sensor", None, self._received_s, self._received_s, summary)
        self.findings.append(
            {**Finding(sign, "warning", {}, {}).as_json(), "next_step": next_step, "found_in": "upload"}
        )
