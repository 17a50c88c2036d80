"""Every detector, in the order in which reports list them."""

from diagnostics.detectors import charge_balance, charge_drift, ic_dtw, limits, short_resistance
from diagnostics.detectors.base import Detector

DETECTORS: tuple[Detector, ...] = (
    ic_dtw.DETECTOR,
    short_resistance.DETECTOR,
    charge_drift.DETECTOR,
    charge_balance.DETECTOR,
    limits.DETECTOR,
)
