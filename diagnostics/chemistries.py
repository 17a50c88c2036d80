"""What is known of each chemistry. docs/health.md says which were tried on measured cells."""

from dataclasses import dataclass

import numpy as np

CURVE_SOC = (
    0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45,
    0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.94, 0.97, 0.99, 1,
)  # fmt: skip
# Open-circuit voltages at CURVE_SOC. Those named for a paper follow from its electrodes, as PyBaMM has them.
_CALCE_20R = (  # INR 18650-20R, measured by CALCE, University of Maryland
    2.747, 3.108, 3.234, 3.38, 3.445, 3.462, 3.502, 3.548, 3.581, 3.598, 3.612, 3.626, 3.642,
    3.661, 3.69, 3.739, 3.779, 3.824, 3.872, 3.923, 3.976, 4.034, 4.081, 4.118, 4.143, 4.163,
)  # fmt: skip
_MOHTAT_2020 = (  # NMC532 and graphite: J. Electrochem. Soc. 167, 110561
    2.8, 3.114, 3.285, 3.432, 3.492, 3.511, 3.54, 3.585, 3.62, 3.639, 3.654, 3.671, 3.691,
    3.716, 3.745, 3.797, 3.84, 3.88, 3.923, 3.971, 4.022, 4.077, 4.124, 4.161, 4.187, 4.2,
)  # fmt: skip
_CHEN_2020 = (  # NMC811, and graphite with silicon: J. Electrochem. Soc. 167, 080534
    2.5, 2.711, 2.862, 3.05, 3.193, 3.296, 3.434, 3.485, 3.529, 3.581, 3.629, 3.667, 3.705,
    3.751, 3.798, 3.841, 3.89, 3.948, 3.994, 4.042, 4.081, 4.097, 4.114, 4.149, 4.182, 4.2,
)  # fmt: skip
_KIM_2011 = (  # NCA and graphite: J. Electrochem. Soc. 158, A955
    2.7, 3.013, 3.118, 3.182, 3.213, 3.247, 3.31, 3.372, 3.433, 3.492, 3.547, 3.598, 3.643,
    3.685, 3.725, 3.768, 3.816, 3.874, 3.93, 3.98, 4.03, 4.08, 4.124, 4.16, 4.186, 4.2,
)  # fmt: skip
_A123 = (  # measured: github.com/batterysim/esctoolbox-python (MIT)
    2.161, 2.724, 2.853, 2.991, 3.108, 3.183, 3.219, 3.245, 3.264, 3.28, 3.292, 3.302, 3.306,
    3.308, 3.312, 3.317, 3.323, 3.33, 3.341, 3.345, 3.348, 3.352, 3.361, 3.39, 3.473, 3.59,
)  # fmt: skip
_PRADA_2013 = (  # LFP and graphite: J. Electrochem. Soc. 160, A616
    2.0, 2.265, 2.46, 2.708, 2.887, 2.978, 3.108, 3.168, 3.186, 3.206, 3.232, 3.252, 3.262,
    3.266, 3.268, 3.269, 3.27, 3.274, 3.293, 3.31, 3.313, 3.314, 3.315, 3.327, 3.415, 3.6,
)  # fmt: skip
_DOYLE_1996 = (  # its spinel (J. Electrochem. Soc. 143, 1890) from 0.96 to 0.17 of lithium, against Mohtat's graphite
    3.048, 3.367, 3.541, 3.69, 3.749, 3.765, 3.788, 3.827, 3.856, 3.867, 3.875, 3.891, 3.919,
    3.952, 3.976, 4.008, 4.02, 4.022, 4.024, 4.025, 4.027, 4.035, 4.056, 4.102, 4.167, 4.219,
)  # fmt: skip
_TITANATE = (  # Mohtat's NMC against titanate's flat 1.55 V. The knee below 4% is assumed
    1.6, 1.9, 2.05, 2.131, 2.145, 2.156, 2.172, 2.185, 2.197, 2.21, 2.224, 2.242, 2.262,
    2.286, 2.314, 2.346, 2.382, 2.421, 2.465, 2.512, 2.563, 2.618, 2.665, 2.703, 2.728, 2.742,
)  # fmt: skip


@dataclass(frozen=True)
class Chemistry:
    nominal_v: float
    safe_v: tuple[float, float]
    curves_v: tuple[tuple[float, ...], ...]  # of single cells, at CURVE_SOC
    full_from_v: float  # a charge that ends above this has ended on the steep top
    bends_within: float  # of capacity: how far from these curves' a cell's bends may lie. Assumed
    slope_error: float = 0.015  # of a short's rate, from the slope of a learnt curve
    least_slope_v: float = 0.1  # per capacity
    knot_spacing: float = 0.035  # of a learnt curve, in capacities


# The limits are the usual cut-offs, with 50 to 150 mV at the top for a charger's overshoot: docs/health.md.
KNOWN = {
    "nmc": Chemistry(3.7, (2.5, 4.30), (_CALCE_20R, _MOHTAT_2020, _CHEN_2020), 4.0, 0.04),
    "lfp": Chemistry(3.25, (2.0, 3.75), (_A123, _PRADA_2013), 3.5, 0.03, 0.12, 0.005, 0.02),
    "nca": Chemistry(3.6, (2.5, 4.30), (_KIM_2011, _CHEN_2020), 4.0, 0.05),
    "lmo": Chemistry(3.8, (2.5, 4.30), (_DOYLE_1996, _MOHTAT_2020), 4.08, 0.07, 0.06, 0.02, 0.02),  # often blended
    "lto": Chemistry(2.3, (1.5, 2.85), (_TITANATE,), 2.6, 0.07, 0.03, 0.05),
}

# The rough shape of the OCV curve. It only places a log on the curve.
TYPICAL_SOC = np.array([0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.97, 1.0])
TYPICAL_V = {name: np.interp(TYPICAL_SOC, CURVE_SOC, each.curves_v[0]) for name, each in KNOWN.items()} | {
    "nmc": np.array([2.9, 3.3, 3.47, 3.55, 3.63, 3.72, 3.86, 4.0, 4.16, 4.2]),
    "lfp": np.array([2.5, 2.9, 3.18, 3.24, 3.29, 3.3, 3.315, 3.335, 3.35, 3.5]),
}
