"""A constant-current discharge as the voltage network sees it, and what its answer means."""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import HOUR_S, Floats, block_means, median, robust_sigma, starts_of
from diagnostics.networks.cards import Card

POINTS = 256
FIGURES = 5
PAPER_POINTS = 3600
SURE = 0.95  # the probability from which a short, or its absence, is stated
FOREIGN = 0.5  # From this probability, a discharge counts as another cell's.
_DEEPEST = 1.08  # of the capacity
_KEPT_POINTS = 200


def as_published(
    voltage_v: Floats, current_a: float, capacity_ah: float, r0_ohm: float, slope_v: float, *, prepared: bool = True
) -> Floats:
    """Seo et al. 2019, Eqs. 2 to 5: 2 x 3,600 from a discharge that starts full and is sampled each second.

    `slope_v` is that of the straight line through the open-circuit voltage from 100 to 50%. The paper gives
    neither the level at which it stops nor its quadratic: here they are the half-empty cell's, and one that
    robust sigmas the slowest discharge over the whole input.
    """
    padded = np.zeros((2, PAPER_POINTS))
    if prepared:
        soc = 1 + current_a * np.arange(len(voltage_v)) / HOUR_S / capacity_ah
        left_v = (voltage_v - r0_ohm * current_a - 0.8 * slope_v * soc)[soc >= 0.5]
        place = np.linspace(0, 1, PAPER_POINTS)
        index = (0.5 * HOUR_S / 1.1 * (place + place**2) / 2).astype(int)
        voltage_v = left_v[index[index < len(left_v)]]
    length = min(len(voltage_v), PAPER_POINTS)
    padded[0, :length], padded[1, :length] = current_a, voltage_v[:length]
    return padded


@dataclass(frozen=True)
class Discharge:
    charge_ah: Floats  # given up so far
    voltage_v: Floats
    current_a: float  # its size
    rested_v: float  # just before it; NaN if the cell was not seen at rest
    temperature_c: float  # at its start; NaN if not logged
    interval_s: float
    noise_v: float

    @classmethod
    def of(cls, time_s: Floats, current_a: Floats, voltage_v: Floats, rested_v: float, start_c: float) -> "Discharge":
        amps, interval_s = float(-current_a.mean()), float(median(np.diff(time_s)))
        charge_ah = amps * (time_s - time_s[0] + interval_s / 2) / HOUR_S
        starts = starts_of((charge_ah / charge_ah[-1] * _KEPT_POINTS).astype(int))
        kept_ah, kept_v = block_means(np.column_stack([charge_ah, voltage_v]), starts).T
        noise_v = float(robust_sigma(np.diff(voltage_v, 2))) / np.sqrt(6)
        return cls(kept_ah, kept_v, amps, rested_v, start_c, interval_s, noise_v)

    def departure_v(self, card: Card, capacity_ah: float) -> tuple[Floats, float]:
        """The voltage less a healthy cell's of this capacity, and the resistance that its start shows."""
        soc, used = card.constants["soc"], self.charge_ah / capacity_ah
        departure_v = self.voltage_v - np.interp(1 - used, soc, card.constants["ocv_v"])
        load_v = float(np.interp(np.linspace(0.05, 0.15, 11), used, departure_v).mean())
        return departure_v - load_v, -load_v / self.current_a

    def conditions(self, card: Card, capacity_ah: float) -> dict[str, float]:
        """The figures that the card gives ranges for."""
        return {
            "c_rate": self.current_a / card.capacity_ah,
            "health": capacity_ah / card.capacity_ah,
            "depth": float(self.charge_ah[-1]) / capacity_ah,
            "temperature_c": self.temperature_c,
            "interval_s": self.interval_s,
            "noise_v": self.noise_v,
            "ohm": self.departure_v(card, capacity_ah)[1],
        }

    def prepared(self, card: Card, capacity_ah: float) -> tuple[Floats, Floats]:
        """The paper's idea for a cell of any age: its own resistance and whole curve come off, along its own charge."""
        departure_v, ohm = self.departure_v(card, capacity_ah)
        used, c_rate = self.charge_ah / capacity_ah, self.current_a / card.capacity_ah
        grid = np.linspace(0, _DEEPEST, POINTS)
        curves = np.stack([np.full(POINTS, 0.5 + c_rate / 2), np.arcsinh(np.interp(grid, used, departure_v) / 0.02)])
        below_full_v = card.constants["ocv_v"][-1] - self.rested_v
        figures = [
            np.log(c_rate),
            ohm / card.constants["ohm"] - 1.3,
            np.nan_to_num(below_full_v / 0.05),
            float(np.isfinite(below_full_v)),
            np.nan_to_num((self.temperature_c - 25) / 15),
        ]
        return curves * (grid <= used[-1]), np.array(figures)


def probabilities(outputs: Floats) -> tuple[Floats, Floats]:
    """The probability of each class, healthy first, and that the discharge is not of the card's cell from full."""
    odds = np.exp(outputs[:, :-1] - outputs[:, :-1].max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True), (1 + np.tanh(outputs[:, -1] / 2)) / 2
