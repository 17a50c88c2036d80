"""Steps that are too faint for seconds, sought over longer and longer windows of a steady load or a rest.

Over minutes a sound cell drifts, and meets the bends of its curve. So a short is known by its shape: a jump, and as
much again while the cell's polarisation follows. A change of slope is allowed for, and is no evidence.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diagnostics.arrays import Floats, Ints, median, quantile, spread
from diagnostics.detectors.voltage_step.search import Step
from diagnostics.kernels.steps import _polynomial_through
from diagnostics.signals.fast_blocks import FastBlocks


@dataclass(frozen=True)
class Settings:
    blocks_s: tuple[float, ...] = (1.0, 3.0, 10.0)
    slowest_s: float = 1.2
    before: int = 40  # blocks
    least_before: int = 9
    afters: tuple[int, ...] = (10, 16, 24, 36, 54)
    jump_share: float = 0.55  # of the whole step. Most cells' polarisation is about as large as their resistance
    polarisation_s: float = 20.0
    screen_sigmas: float = 4.0
    promising_sigmas: float = 2.0
    sigmas: float = 6.0  # for five voltages
    least_v: float = 0.0004
    least_slow_v: float = 0.015  # above what a bleed current drops in a sense wire
    wander_v: float = 0.00003  # what no averaging takes out of a sensor
    apart_share: float = 0.003  # the same of a cell's distance from the rest
    resistance_spread: float = 0.1  # of sound cells, and so of their share in the pack's own moves
    charge_spread: float = 0.02
    bend_share: float = 0.8  # of a bend in the pack's own voltage: what it can do to one cell against the rest
    steep_share: float = 0.2
    swing_share: float = 0.004  # the same of the pack's own move, beyond the usual
    usual_swing: float = 0.02  # of its voltage
    transient_v: float = 0.002  # by which sound cells differ as a load sets in
    load_step_v: float = 0.015
    settling_s: float = 90.0
    most_candidates: int = 6


SETTINGS = Settings()
_PRIOR = np.diag([1.0, 1.0, 1e-6, 1e-6, 1e-6, 1e-6])


def _shapes(time_s: Floats, onset: int) -> Floats:
    """A level, a slope, a change of slope, and a short."""
    since_s = time_s - time_s[onset]
    block_s, after_s = (time_s[-1] - time_s[0]) / (len(time_s) - 1), np.maximum(since_s, 0)
    short = (since_s >= 0) * (
        1 - (1 - SETTINGS.jump_share) * np.exp(-(after_s + block_s / 2) / SETTINGS.polarisation_s)
    )
    return np.array([since_s**0, since_s / since_s[-1], after_s / since_s[-1], short]).T


@lru_cache(maxsize=256)
def _shapes_for(times_s: bytes, onset: int) -> Floats:
    """An evenly sampled log has the same few windows again and again."""
    return _shapes(np.frombuffer(times_s), onset)


@lru_cache(maxsize=64)
def _filter(block_s: float, before: int, after: int) -> Floats:
    """Of unit length, so that white noise keeps its size."""
    weights = np.linalg.pinv(_shapes(block_s * np.arange(before + after), before))[-1]
    return weights / np.linalg.norm(weights)


def _load_steps(blocks: FastBlocks) -> Ints:
    """How often the load has changed up to each block. With no current, the pack's own voltage shows it."""
    steps_a, bends_v = np.abs(np.diff(blocks.current_a, prepend=blocks.current_a[0])), np.abs(np.diff(blocks.pack_v, 2))
    changed = steps_a > 0.03 * np.abs(blocks.current_a).max() + 6 * quantile(steps_a, 0.25)
    return np.cumsum(changed | np.pad(bends_v > SETTINGS.load_step_v, (2, 0)))


def _candidates(blocks: FastBlocks, load_steps: Ints, white_v: Floats) -> Iterator[tuple[int, int]]:
    sigmas = np.zeros(blocks.deviation_v.shape)
    for before, after in ((SETTINGS.least_before, SETTINGS.afters[0]), (SETTINGS.least_before, 24), (24, 24)):
        length = before + after
        if (
            len(blocks) >= length
            and (firsts := np.flatnonzero(load_steps[length - 1 :] == load_steps[: 1 - length])).size
        ):
            shift_v = (
                sliding_window_view(blocks.deviation_v, length, axis=0) @ _filter(blocks.block_s, before, after)
            )[firsts]
            sigmas[firsts + before] = np.maximum(sigmas[firsts + before], np.abs(shift_v) / white_v)
    sigmas[: max(blocks.first - SETTINGS.afters[-1], 0)] = 0
    for _ in range(SETTINGS.most_candidates):
        row, cell = np.unravel_index(np.argmax(sigmas), sigmas.shape)
        if sigmas[row, cell] < SETTINGS.screen_sigmas:
            return
        yield int(row), int(cell)
        sigmas[max(row - 12, 0) : row + 12, cell] = 0


def _bend_v(time_s: Floats, pack_v: Floats, from_s: float) -> float:
    """How far the pack's own voltage is from a parabola, once its first transient has died."""
    settled = time_s > from_s + SETTINGS.settling_s
    if settled.sum() < 6:
        return 0.0
    return float((pack_v[settled] - _polynomial_through(time_s[settled], pack_v[settled], 2)[0]).std())


class _Look:
    """One cell around one moment, with all that a sound cell may do fitted beside the short."""

    def __init__(self, blocks: FastBlocks, rows: slice, cell: int, onset: int, white_v: float) -> None:
        self.blocks, self.rows, self.cell, self.onset, self.white_v = blocks, rows, cell, onset, white_v
        time_s, own_v, count = blocks.time_s[rows], blocks.deviation_v[rows, cell], blocks.deviation_v.shape[1]
        self.rest_v = blocks.pack_v[rows] - own_v / (count - 1)
        # A cell of another charge has the pack's bends a little sooner or later, and so follows the pack's slope.
        smooth_v, slope = _polynomial_through(time_s, self.rest_v, min(6, len(time_s) // 4))
        charge = blocks.charge[rows]
        per_s = float((charge.max() - charge.min()) / (time_s[-1] - time_s[0]))
        shift_s = min(SETTINGS.charge_spread / per_s, 600.0) if per_s > 1e-5 else 0.0
        self.design = design = np.empty((len(time_s), 6))
        design[:, 0] = SETTINGS.resistance_spread * (smooth_v - smooth_v.sum() / len(time_s))
        design[:, 1] = shift_s * (slope - slope.sum() / len(time_s))
        design[:, 2:] = _shapes_for((time_s - time_s[0]).tobytes(), onset - rows.start)
        covariance = np.linalg.inv(design.T @ design / white_v**2 + _PRIOR)
        self.solver = covariance @ design.T / white_v**2
        self.fit = self.solver @ own_v
        left_v, freedom = own_v - design @ self.fit, len(time_s) - design.shape[1]
        misfit, whole = float(left_v @ left_v), count / (count - 1)
        # Errors that last over several blocks do not average out as white noise would.
        memory = min(max(left_v[1:] @ left_v[:-1] / (misfit + 1e-18) - freedom**-0.5, 0), 0.9)
        excess = max(misfit / freedom / white_v**2 - freedom**-0.5, 1) * (1 + memory) / (1 - memory)
        self.size_v, self.noise_v = whole * self.fit[-1], whole * (excess * covariance[-1, -1]) ** 0.5

    @cached_property
    def others_v(self) -> Floats:
        sizes_v = self.solver[-1] @ self.blocks.deviation_v[self.rows]
        return sizes_v - median(sizes_v[np.arange(len(sizes_v)) != self.cell])

    @cached_property
    def error_v(self) -> float:
        """Never less than `noise_v`."""
        blocks, rest_v, count = self.blocks, self.rest_v, len(self.others_v)
        first_v = blocks.deviation_v[self.rows.start]
        wander_v = SETTINGS.wander_v + SETTINGS.apart_share * abs(first_v[self.cell] - median(first_v))
        peers_v = 0.7 * float(spread(self.others_v[np.arange(count) != self.cell])) if count > 5 else 0.0
        bend_v = _bend_v(blocks.time_s[self.rows], rest_v, -np.inf if blocks.first else blocks.time_s[0])
        wander_v += SETTINGS.bend_share * max(bend_v**2 - self.white_v**2 / (count - 1), 0) ** 0.5
        # On a steep end of the curve, a cell moves far against the rest, and not quite as the pack does.
        moved_v = np.ptp(self.design[: self.onset - self.rows.start, :-2] @ self.fit[:-2])
        wander_v += SETTINGS.steep_share * max(float(moved_v) - SETTINGS.transient_v, 0)
        wander_v += SETTINGS.swing_share * max(float(np.ptp(rest_v) - SETTINGS.usual_swing * rest_v[-1]), 0)
        return max(float(np.hypot(self.noise_v, wander_v)), peers_v)

    @property
    def is_step(self) -> bool:
        blocks, rows, cell = self.blocks, self.rows, self.cell
        sigmas = SETTINGS.sigmas + 0.35 * np.log(max(len(self.others_v), 5) / 5)
        return bool(
            abs(self.size_v) > max(sigmas * self.error_v, SETTINGS.least_v)
            and blocks.missing[rows, cell].mean() < 0.1
            and np.diff(blocks.time_s[rows]).max() < 3 * blocks.block_s
            and self.others_v[cell] / self.size_v > 0.7
            and abs(self.size_v) < 2 * np.ptp(blocks.deviation_v[rows, cell])  # or it only cancels another term
        )


def _clearest(looks: Iterable[_Look]) -> _Look | None:
    """None if none is worth a longer window."""
    best, most = None, SETTINGS.promising_sigmas
    for look in sorted(looks, key=lambda each: -abs(each.size_v) / each.noise_v):
        if abs(look.size_v) >= most * look.noise_v and abs(look.size_v) >= most * look.error_v:
            best, most = look, abs(look.size_v) / look.error_v
    return best


def late_steps(blocks: FastBlocks, white_v: Floats, least_v: float, known: Sequence[tuple[float, int]]) -> list[Step]:
    """`white_v` is each cell's noise in a block, and `known` the time and the cell of the steps found so far."""
    if len(blocks) < SETTINGS.least_before + SETTINGS.afters[0]:
        return []
    load_steps, steps, known = _load_steps(blocks), [], list(known)
    for near, cell in sorted(_candidates(blocks, load_steps, white_v)):
        steady_from = int(np.searchsorted(load_steps, load_steps[near]))
        for after in SETTINGS.afters:
            onsets = [
                onset
                for onset in range(max(near - 2, steady_from + SETTINGS.least_before), near + 3)
                if onset + after <= len(blocks)
                and load_steps[onset + after - 1] == load_steps[near]
                # A step that is known spoils every window that holds it.
                and not any(
                    own == cell and -SETTINGS.before - 1 <= (at_s - blocks.time_s[onset]) / blocks.block_s <= after
                    for at_s, own in known
                )
            ]
            windows = ((slice(max(onset - SETTINGS.before, steady_from), onset + after), onset) for onset in onsets)
            if not (look := _clearest(_Look(blocks, rows, cell, at, float(white_v[cell])) for rows, at in windows)):
                break
            onset = look.onset
            if look.is_step and abs(look.size_v) > least_v:
                share = SETTINGS.jump_share  # the jump alone goes with the resistance that load steps show
                steps.append(
                    Step(
                        cell, onset, onset + after - 1, share * look.size_v, share * look.error_v, share * look.others_v
                    )
                )
                known.append((blocks.time_s[onset], cell))
                break
    return steps
