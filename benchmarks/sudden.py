"""The two fast detectors against real time, on one core, with cutting and screening included."""

from dataclasses import replace
from functools import partial

from benchmarks.timing import Figures, best_s
from diagnostics.detectors import koopman, voltage_step
from diagnostics.pipeline import diagnose
from simulator.experiments import ghosh_pack


def run() -> Figures:
    for modules, duration_s in ((5, 1200), (96, 240)):
        scenario = ghosh_pack(1, charging=True, duration_s=duration_s)
        scenario = replace(scenario, design=replace(scenario.design, series=3 * modules))
        log = scenario.log()
        for detector in (koopman.DETECTOR, voltage_step.DETECTOR):
            time_s = best_s(partial(diagnose, log, scenario.spec, [detector]))
            yield f"{detector.name}, {modules} modules at 100 Hz", f"{duration_s / time_s:,.0f} times real time"
