"""The vehicle that the speed targets are set for: a sample in 10 s, and four hours of logging a day."""

from dataclasses import replace

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.kernels.filters import low_pass
from simulator.duty import Step
from simulator.fleets import vehicle
from simulator.scenario import Scenario

ROWS_A_DAY, ROWS_AN_UPLOAD = 1440, 90


def standard_vehicle(days: int, cells: int = 96, seed: int = 1) -> Scenario:
    random, steps, time_s = np.random.default_rng(seed), [], np.arange(0, 1.25 * HOUR_S, 10)
    for day in range(days):
        for hour in (7, 13):
            swing = low_pass(time_s, random.standard_normal(len(time_s)), 30.0)
            steps += [
                Step(until_s=day * DAY_S + hour * HOUR_S, dt_s=600, log_every=0),
                Step(-0.24 * (1 + 0.8 * (swing - swing.mean()) / swing.std()), 1.25 * HOUR_S, dt_s=10),
            ]
        steps += [Step(until_s=day * DAY_S + 19 * HOUR_S, dt_s=600, log_every=0), Step(0.4002, 1.5 * HOUR_S, dt_s=10)]
    sound = vehicle("van", seed, days, cells=cells)
    return replace(sound, duty=tuple(steps), soc=0.88, sensors=replace(sound.sensors, dropouts=0))
