"""A day from which the columns are other cells than before: renumbered by the BMS, or another pack's.

Each pack has its own pattern of small differences between neighbours. A fault changes it in a place or two. When all
of it changes at once, the days before and after must not be compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from diagnostics import wording
from diagnostics.arrays import DAY_S, Floats, highest, median
from diagnostics.interface import History, Sign
from diagnostics.segments import Span
from diagnostics.verdict import Finding

_LEAST_CELLS = 8  # fewer can match or differ by chance
_SIDE = 12  # segments on each side of a change
_LEAST_SIDE = 6
_ALIKE, _SURELY_ALIKE, _UNLIKE = 0.8, 0.9, 0.5  # correlations
_CHANCE_SIGMAS = 4.0
_SAME_STATE = (0.05, 0.15)  # volts, and C


@dataclass(frozen=True)
class Renumbering:
    before_s: float  # the end of the last segment with the old pattern
    after_s: float  # the start of the first with the new
    how: str  # empty where no other order of the same cells explains it

    def sign(self, now_s: float) -> Sign:
        cause = self.how or "The pattern among the cells is another, as when the pack or its wiring is changed"
        summary = (
            f"The cells' columns changed on {wording.date(self.after_s)}. {cause}. Days before and after are not "
            "compared. If the numbers are right now, record a repair of the whole pack on that day."
        )
        return Sign(
            "sensor",
            None,
            self.before_s,
            self.after_s,
            summary,
            severity="watch",
            measured_s=now_s,
            parts=("cell numbers",),
        )

    def unnamed(self, findings: list[Finding]) -> list[Finding]:
        """Nobody knows which numbers are the true ones, so a leak names its column in words only."""
        kept = [finding for finding in findings if finding.sign.kind not in ("short", "drain")]
        for kind in ("short", "drain"):
            if own := [finding for finding in findings if finding.sign.kind == kind]:
                summary = " ".join(finding.sign.summary for finding in own)
                summary += f" That is by the numbers logged since {wording.date(self.after_s)}, which may be wrong."
                kept.append(replace(own[0], sign=replace(own[0].sign, cell=None, cells=(), summary=summary)))
        return kept


def mixed_spans(history: History) -> set[Span]:
    """A brief segment cannot show that it mixes two packs. So all that lie near two which do are doubted too."""
    starts_s = np.array([span.start_s for span, record in history if "mixed" in record])
    if len(starts_s) < 2:
        return set()
    return {span for span, _ in history if np.sum(np.abs(starts_s - span.start_s) < 2 * DAY_S) >= 2}


def last_renumbering(history: History) -> Renumbering | None:
    """From the records that have a `pattern`: the pack's voltage, its load in C, and each cell's deviation."""
    history = [each for each in history if len(each[1].get("pattern", ())) >= 2 + _LEAST_CELLS]
    history = [each for each in history if len(each[1]["pattern"]) == len(history[-1][1]["pattern"])]
    if len(history) <= _LEAST_SIDE:
        return None
    patterns = np.array([record["pattern"] for _, record in history], float)
    shapes = _shapes(patterns[:, 2:])
    for before, after in _suspected(shapes):
        if (how := _explained(patterns, shapes, before, after)) is not None:
            return Renumbering(history[before.stop - 1][0].end_s, history[after.start][0].start_s, how)
    return None


def _shapes(deviation_v: Floats) -> Floats:
    """Unit vectors in which every pair of neighbours counts about alike, however far off a faulty cell is."""
    steps_v = np.nan_to_num(deviation_v - np.roll(deviation_v, 1, axis=1))
    shapes = np.tanh(steps_v / (2 * median(np.abs(steps_v)) + 1e-4)[:, None])
    return shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9)


def _suspected(shapes: Floats) -> Iterator[tuple[slice, slice]]:
    """Latest first. The segment in which a change falls may be like both sides, so it is also tried without it."""
    likeness = np.full((_SIDE, len(shapes)), -1.0)  # to each of the segments before
    for back in range(1, min(_SIDE + 1, len(shapes))):
        likeness[back - 1, back:] = np.einsum("ij,ij->i", shapes[back:], shapes[:-back])
    known = likeness.max(axis=0)
    for first in np.flatnonzero(likeness[1:].max(axis=0) < _UNLIKE)[::-1].tolist():
        for stop in (first, first - 1):
            if stop >= _LEAST_SIDE and median(known[stop - _LEAST_SIDE : stop]) >= _ALIKE:
                yield slice(max(stop - _SIDE, 0), stop), slice(first, first + _SIDE)


def _explained(patterns: Floats, shapes: Floats, before: slice, after: slice) -> str | None:
    """None if nothing has surely changed."""
    old, new = shapes[before], shapes[after]
    if (new @ old.T).max() >= _UNLIKE:
        return None
    cells, deviation_v = shapes.shape[1], patterns[after, 2:]
    # In a small pack, two or three cells that fail change half of its pairs. The others then stand as they did.
    sound = np.sort(np.argsort(np.abs(np.nan_to_num(median(deviation_v, axis=0))))[: cells - cells // 4])
    rest_now, rest_then = (_shapes(patterns[side, 2:][:, sound]) for side in (after, before))
    if (rest_now @ rest_then.T).max() >= _ALIKE:
        return None
    size_now, size_then = (median(highest(np.abs(patterns[side, 2:]))) for side in (after, before))
    orders = {"They stand in the reverse order": _shapes(deviation_v[:, ::-1])}
    for by in range(1, cells):
        orders[f"Cell 1 is now logged as cell {1 + by}, and the rest follow"] = np.roll(new, -by, axis=1)
    fits = {how: float(median((turned @ old.T).max(axis=1))) for how, turned in orders.items()}
    by_chance = np.tanh(_CHANCE_SIGMAS / np.sqrt(cells - 3))  # Fisher's z: few cells often fit one of their orders
    if fits[how := max(fits, key=lambda each: fits[each])] >= max(
        _ALIKE if len(new) >= 3 else _SURELY_ALIKE, by_chance
    ):
        return how if size_now < 2 * size_then else None  # other numbers move no cell further from the rest
    # The pattern also moves with charge and load, so some segments on each side must be alike in those.
    is_near = np.abs(patterns[after, None, :2] - patterns[before, :2]) < _SAME_STATE
    comparable = np.any(is_near[..., 0] & is_near[..., 1], axis=1)
    is_steady = median((new @ new.T - 2 * np.eye(len(new))).max(axis=1)) >= _ALIKE
    return "" if comparable.sum() >= _LEAST_SIDE and is_steady else None
