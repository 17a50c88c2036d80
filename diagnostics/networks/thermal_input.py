"""A parallel string's temperatures as the thermal network sees them, and what its answer means."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats, block_means, median, starts_of
from diagnostics.networks.cards import Card

BIN_S = 100.0
POINTS = 50  # the paper's 5,000 s
FEWEST_POINTS = 15
SHARED_CHANNELS = 3
FIGURES = 3
# The columns of a window. The cells' temperatures follow them.
SQUARED_A, VOLTAGE_V, FIRST_PROBE = range(3)


def binned(time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
    """Each bin's number, and its mean of every column."""
    number = time_s // BIN_S
    starts = starts_of(number)
    return number[starts], block_means(np.column_stack([current_a**2, voltage_v, temperature_c]), starts)


def excess_c(windows: Floats) -> Floats:
    """Each cell's temperature over the median cell's."""
    return windows[..., FIRST_PROBE:] - median(windows[..., FIRST_PROBE:])[..., None]


def prepared(windows: Floats, capacity_ah: Floats | float, card: Card) -> tuple[Floats, Floats]:
    """The network's inputs, from windows x POINTS x columns. A short window starts with blank rows."""
    usual_c, seen = median(windows[..., FIRST_PROBE:]), np.isfinite(windows[..., FIRST_PROBE])
    scale_c = card.constants["rise_at_cap_c"]
    shared = [
        np.arcsinh((usual_c - usual_c[:, -1:]) / (5 * scale_c)),
        np.sqrt(windows[..., SQUARED_A]) / card.capacity_ah,
        seen,
    ]
    curves = np.concatenate([np.arcsinh(excess_c(windows) / (2 * scale_c)), np.stack(shared, axis=-1)], axis=-1)
    figures = [
        np.broadcast_to(10 * (capacity_ah / card.capacity_ah - 0.9), len(windows)),
        10 * (windows[:, -1, VOLTAGE_V] / card.constants["voltage_v"] - 1),
        (usual_c[:, -1] - 25) / 15,
    ]
    return np.nan_to_num(curves).transpose(0, 2, 1), np.nan_to_num(np.column_stack(figures))


@dataclass(frozen=True)
class Estimates:
    """One entry a window. The cap means healthy."""

    ohm: Floats
    low_ohm: Floats  # the 90% range
    high_ohm: Floats
    cell: np.ndarray  # the most likely one, from 1

    @classmethod
    def of(cls, outputs: Floats, card: Card) -> "Estimates":
        cap_ohm, reach = card.constants["cap_ohm"], card.constants["range_errors"] * np.exp(outputs[:, 1].clip(-5, 2))
        ohm, low, high = (cap_ohm * np.exp(np.minimum(outputs[:, 0] + side * reach, 0)) for side in (0, -1, 1))
        return cls(ohm, low, high, outputs[:, 2:].argmax(axis=1) + 1)
