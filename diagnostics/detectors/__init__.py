"""Every detector, in the order in which reports list them."""

from diagnostics.detectors import ic_dtw, limits, short_resistance
from diagnostics.detectors.base import Detector

DETECTORS: tuple[Detector, ...] = (
    ic_dtw.DETECTOR,
    short_resistance.DETECTOR,
    limits.DETECTOR,
)
