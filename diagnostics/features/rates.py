"""Between a resistor's ohms and the share of the rated capacity that it drains in a day."""

import numpy as np

from diagnostics.arrays import DAY_S
from diagnostics.features.blocks import Blocks
from diagnostics.features.ocv_fit import OcvFit
from diagnostics.spec import PackSpec


def rate_at_one_ohm(blocks: Blocks, curve: OcvFit, spec: PackSpec) -> float:
    """What a short of one ohm would drain in a day, at the voltage that the pack has mostly sat at lately."""
    lately = blocks.time_s >= blocks.time_s[-1] - 30 * DAY_S
    # Each block's voltage holds until the next block, through the night too.
    held_s = np.diff(blocks.time_s, append=blocks.time_s[-1] + 1)[lately]
    mean_v = np.average((blocks.median_v - curve.load_v)[lately], weights=held_s)
    return float(mean_v * 24 / (spec.capacity_ah or np.nan))


def bleed_rate(blocks: Blocks, at_one_ohm: float, ohm: float) -> float:
    """What a balancing resistor could take while the pack is awake and not driven."""
    steps_s = np.diff(blocks.time_s)
    # Where the log has a reading now and then, the pack may have been awake all the while between.
    most_s = 900 if blocks.samples.mean() > 2 else 3600
    return float(np.minimum(steps_s, most_s)[blocks.c_rate[1:] > -0.02].sum() / steps_s.sum() * at_one_ohm / ohm)


def critical_ohm(at_one_ohm: float, spec: PackSpec) -> float:
    """The resistance from which a short is critical, by its heat or by how fast it drains the cell."""
    limits = spec.thresholds
    return max(limits.short_critical_ohm, at_one_ohm / (24 * limits.short_critical_percent_per_hour / 100))
