"""Every detector, in the order in which reports list them."""

from diagnostics.detectors import (
    charge_balance,
    charge_drift,
    hot_spot,
    ic_dtw,
    insulation,
    koopman,
    limits,
    sensors,
    short_resistance,
    thermal_cnn,
    voltage_cnn,
    voltage_step,
)
from diagnostics.detectors.charge_drift import _extremes
from diagnostics.interface import Detector

DETECTORS: tuple[Detector, ...] = (
    ic_dtw.DETECTOR,
    short_resistance.DETECTOR,
    charge_drift.DETECTOR,
    _extremes.DETECTOR,
    charge_balance.DETECTOR,
    koopman.DETECTOR,
    voltage_step.DETECTOR,
    voltage_cnn.DETECTOR,
    thermal_cnn.DETECTOR,
    hot_spot.DETECTOR,
    insulation.DETECTOR,
    limits.DETECTOR,
    sensors.DETECTOR,
)
