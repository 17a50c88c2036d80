"""Which columns are the probes, the state of charge and the insulation. Physics proves less of these."""

import numpy as np

from diagnostics.arrays import highest, lowest, median
from diagnostics.readers._names import ELSEWHERE, NOT_A_READING, Family, Slots, listed, present
from diagnostics.readers._sample import Sample, correlation
from diagnostics.readers.headers import Header
from diagnostics.telemetry import MAX_CELLS

_MOST_STEP = 3.0  # degrees or percent from one row to the next, as a rule
_LEAST_ROWS = 20


def _is_named_a_probe(header: Header) -> bool:
    return (
        header.has("temperature")
        and header.unit in (None, "C", "F", "K")
        and not header.has(*ELSEWHERE, *NOT_A_READING[1:], "rise")
    )


def _is_a_flag(sample: Sample, indexes: list[int]) -> bool:
    """A probe may read 0 or 1 degrees, but not while the log's other probes are warm."""
    return all(np.isin(values[np.isfinite(values)], (0, 1)).all() for values in map(sample.values, indexes))


def find_probes(sample: Sample, families: list[Family], free: list[int]) -> Slots:
    headers = sample.headers
    named = [index for index in free if _is_named_a_probe(headers[index])]
    is_warm = any(lowest(sample.values(index)) > 8 for index in named[:50])

    def is_a_flag(indexes: list[int]) -> bool:
        is_read = any(np.isfinite(sample.values(index)).any() for index in indexes)
        is_named_so = headers[indexes[0]].has("protection", "warning", "error", "over", "under", "ok", "enable")
        return is_read and (is_warm or is_named_so) and _is_a_flag(sample, indexes)

    blocks = [each for each in families if _is_named_a_probe(each.header) and not each.header.has("extreme")]
    if blocks := [block for block in blocks if not is_a_flag(block.members)]:
        best = max(blocks, key=lambda block: (len(block.slots), block.header.unit != "F"))
        return [slot for block in blocks if block.header.stem == best.header.stem for slot in block.slots][:MAX_CELLS]
    # With no probes of its own, a log's highest and lowest temperature still show heat.
    singles = [index for index in named if not headers[index].has("delta", "diff", "spread", "std")]
    singles = sorted((index for index in singles if not is_a_flag([index])), key=lambda index: headers[index].stem)
    if any(headers[index].has("pack", "cell", "module", "bms") for index in singles):
        singles = [index for index in singles if not headers[index].has("ext", "external", "env", "room", "amb")]
    return [*singles[:MAX_CELLS]]


def _is_slow(sample: Sample, index: int) -> bool:
    steps = np.abs(np.diff(sample.values(index))[sample.is_step])
    return np.isfinite(steps).sum() < _LEAST_ROWS or bool(median(steps) < _MOST_STEP)


def note_possible_probes(sample: Sample, free: list[int]) -> None:
    """Nothing in a log proves that a slow number is a cell's temperature and not the weather's, so ask."""
    possible = [
        index
        for index in free[:200]
        if -30 < lowest(sample.values(index)) < 60 and not _is_a_flag(sample, [index]) and _is_slow(sample, index)
    ]
    if possible:
        sample.table.notes.append(
            f"No temperature was read, so heat cannot be seen. If any of {listed(sample.table, possible)} is the "
            "pack's, name it with the option map: temperatures=NAME|NAME."
        )


def find_state_of_charge(sample: Sample, cells: Slots, free: list[int], names_mislead: bool) -> int | None:
    """Where names mislead, it must at least rise and fall with the cells, and lie within a percentage."""
    headers = sample.headers
    named = [index for index in free if headers[index].has("soc") or {"state", "charge", "of"} <= headers[index].words]
    named = [index for index in named if not headers[index].has("extreme", "target", "limit")]
    if names_mislead:
        usual_v = median(sample.volts(present(cells)))
        named = [
            index
            for index in named
            if 0 <= lowest(values := sample.values(index)) < highest(values) - 2 <= 98
            and correlation(values, usual_v) > 0.9
            and _is_slow(sample, index)
            and correlation(np.diff(values)[sample.is_step], np.diff(usual_v)[sample.is_step]) < 0.5
        ]
    return next(iter(named), None)


def find_insulation(sample: Sample, free: list[int]) -> int | None:
    """Where each pole has its own, the lower counts."""
    table = sample.table
    named = [
        index
        for index in free
        if sample.headers[index].has("insulation")
        and not sample.headers[index].has(
            *NOT_A_READING[1:], "voltage", "current", "time", "date", "state", "warning", "level", "error"
        )
        and set(np.unique(table.numbers(index)[np.isfinite(table.numbers(index))])) - {0, 1}  # or it is a flag
    ]
    return min(named, key=sample.level, default=None)
