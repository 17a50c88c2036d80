"""The thermal network, fitted to logs of strings unlike the shipped one, and evaluated on the true ones."""

from dataclasses import replace
from typing import Any

from simulator import duty
from simulator.cells import YANG_LFP
from simulator.checks import ParameterError
from simulator.experiments import working_string
from simulator.scenario import Scenario
from simulator.studies.report import Progress, Report, Table, in_parallel, silently
from simulator.training.like import fit_like, train_like
from simulator.training.parameters import Parameters

SIZE = 3000  # strings that each network is evaluated on
_LOGS = 3
# Each is the factor on the cells' capacity, that on their resistance to the coolant, and the logs that are fitted to.
_CASES = ((2.0, 2.0, "bench"), (2.0, 0.5, "bench"), (0.5, 2.0, "bench"), (2.0, 2.0, "bus"))
_BENCH = (
    *(duty.rest(1000, 10), duty.square_wave(), duty.rest(4000, 10)),
    *(step for c_rate in (-1, 1) for step in (duty.constant_current(c_rate, 10, 1500), duty.rest(2000, 10))),
)


def sound_string(seed: int, size: float, cooling: float, kind: str) -> Scenario:
    cell, usual = YANG_LFP.resized("own", size * YANG_LFP.capacity_ah), YANG_LFP.thermal.surface_to_coolant_k_per_w
    cell = replace(cell, thermal=replace(cell.thermal, surface_to_coolant_k_per_w=cooling * usual))
    string = working_string(seed, days=4)
    string = replace(string, design=replace(string.design, cell=cell))
    return replace(string, duty=_BENCH, soc=0.7) if kind == "bench" else string


def _one(job: tuple[int, int, tuple[float, float, str]]) -> dict[str, Any]:
    import torch

    from simulator.training import thermal

    torch.set_num_threads(1)  # the cases run side by side
    seed, count, case = job
    strings = [sound_string(seed + number, *case) for number in range(_LOGS)]
    true, named = Parameters(strings[0].design.cell), dict(zip(("capacity", "cooling", "logs"), case, strict=True))
    try:
        fitted = fit_like("thermal_cnn", [each.log() for each in strings], strings[0].spec)
    except ParameterError as error:
        return named | {"refused": str(error)}
    ratio = fitted.parameters.cell.thermal.surface_to_coolant_k_per_w / true.cell.thermal.surface_to_coolant_k_per_w
    errors = thermal.judge(train_like("thermal_cnn", fitted, seed, ""), true, seed + 1, count)["mixed_duty"]
    return named | {"cooling_off": round(ratio - 1, 3)} | errors


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    results = in_parallel(_one, [(1000 * seed + 10 * place, size, case) for place, case in enumerate(_CASES)], progress)
    rows = [
        [f"{each['capacity']:g}", f"{each['cooling']:g}", each["logs"]]
        + (
            ["refused", "", ""]
            if "refused" in each
            else [f"{each['cooling_off']:+.1%}", f"{each['miss_rate']:.1%}", f"{each['false_alarm_rate']:.1%}"]
        )
        for each in results
    ]
    columns = ("Capacity, times", "K/W, times", "Logs", "Fitted K/W is off by", "Missed", "False alarms")
    return Report({"cases": results}, [Table("Mixed duty, on the true strings", columns, rows)])
