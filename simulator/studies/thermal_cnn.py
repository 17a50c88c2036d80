"""Yang et al. 2022. `run` evaluates the shipped weights; `run_full` also trains as the paper did."""

import itertools
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from diagnostics import pipeline
from diagnostics.arrays import HOUR_S, Floats
from diagnostics.detectors import thermal_cnn
from diagnostics.networks import inference
from diagnostics.networks.cards import shipped
from diagnostics.networks.thermal_input import prepared
from simulator.experiments import working_string
from simulator.faults import Short
from simulator.scenario import Scenario
from simulator.studies.report import Progress, Report, Table, silently
from simulator.training import thermal
from simulator.training.loop import fit
from simulator.training.parameters import PAPERS
from simulator.training.strings import NOISES_C, Strings, log_uniform_ohm, paper_string

SIZE, FULL_SIZE = 6000, 50_000  # strings
FOLDS, EPOCHS = 5, 4
CAPACITY_NOISES_AH = (0.01, 0.02, 0.03)
LABELINGS = ("class", "resistance", "capped resistance")
STRING = PAPERS["thermal_cnn"]
_FAULT_OHM = thermal.FAULT_SHARE * STRING.cap_ohm
_FRESH = 1000  # added to the seed, so that a card's own test is not repeated


def _string_in_use(random: np.random.Generator) -> tuple[Scenario, float]:
    """A string, and the time of its last sample. A vehicle that stays parked on both days logs nothing."""
    while True:
        scenario = working_string(int(random.integers(2**31)), kind=str(random.choice(["van", "bus"])))
        if len(time_s := scenario.log(0).time_s):
            return scenario, float(time_s[-1])


def _in_vehicles(seed: int, count: int, progress: Progress) -> dict[str, Any]:
    """Two working days each, through the logger, the screening and the verdict."""
    random, true_ohm, found_ohm, judged = np.random.default_rng([seed, 26]), [], [], []
    for number in progress(range(count), count):
        ohm = log_uniform_ohm(STRING, random) if number % 4 else np.inf
        scenario, last_s = _string_in_use(random)
        if np.isfinite(ohm):  # opened shortly before the end, or the hardest would long have emptied the string
            from_s = last_s - HOUR_S * np.clip(6 * ohm, 1.5, 24)
            scenario = replace(scenario, faults=(Short(int(random.integers(1, 6)), ohm, max(from_s, 0)),))
        diagnosis = pipeline.diagnose(scenario.log(), scenario.spec, [thermal_cnn.DETECTOR])
        true_ohm.append(ohm)
        found_ohm.append(min((each.sign.leak.ohm for each in diagnosis.findings if each.sign.leak), default=np.inf))
        judged.append(bool(diagnosis.judgements))
    truth, found = np.array(true_ohm), np.array(found_ohm)
    return thermal.rates(found <= _FAULT_OHM, truth <= _FAULT_OHM) | {
        "vehicles": count,
        "skipped": count - sum(judged),
        "faulty": int((truth <= _FAULT_OHM).sum()),
        "faulty_with_no_finding": int(np.isinf(found[truth <= _FAULT_OHM]).sum()),
        "sound": int((truth > STRING.cap_ohm).sum()),
        "sound_with_a_finding": int(np.isfinite(found[truth > STRING.cap_ohm]).sum()),
    }


def _percent(figures: dict[str, Any]) -> list[str]:
    return [f"{figures[name]:.2%}" for name in ("miss_rate", "false_alarm_rate")]


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    judged = thermal.judge(shipped("thermal_cnn"), STRING, seed + _FRESH, max(size, 20), progress)
    by_noise, driven = judged["square_wave_by_noise_c"], _in_vehicles(seed, max(size // 15, 4), progress)
    cases = [
        *((f"Square wave, {noise} C", each) for noise, each in by_noise.items()),
        ("Mixed duty", judged["mixed_duty"]),
    ]
    rows = [
        [
            name,
            *_percent(each),
            *_percent(each["baseline"]),
            f"{each['right_cell']:.1%}",
            f"{each['range_coverage']:.1%}",
        ]
        for name, each in cases
    ]
    columns = ["Duty, noise", "Missed", "False alarms", "Baseline: missed", "false alarms", "Right cell", "Range holds"]
    lines = [
        f"Shipped weights, {judged['strings']} strings a row, with log-uniform resistance. A fault is 1 ohm or less.",
        f"{driven['vehicles']} vans and buses over two days, from log to verdict: "
        f"{_percent(driven)[0]} missed and {_percent(driven)[1]} false alarms at 1 ohm; {driven['skipped']} skipped. "
        f"{driven['faulty_with_no_finding']} of {driven['faulty']} faulty strings had no finding at all, and "
        f"{driven['sound_with_a_finding']} of {driven['sound']} healthy ones had one.",
    ]
    headline = {name: by_noise["0.1"][name] for name in ("accuracy", "miss_rate", "false_alarm_rate", "baseline")}
    return Report(headline | judged | {"vehicles": driven}, [Table("Shipped weights", columns, rows)], lines)


def _inputs(strings: Strings, with_capacity: bool) -> tuple[Floats, Floats]:
    """The paper's inputs alone: temperatures, and perhaps the capacity."""
    curves, figures = prepared(strings.windows, strings.capacity_ah, thermal.blank_card(STRING))
    curves[:, -2] = 0
    return curves.astype(np.float32), (figures * [with_capacity, 0, 0]).astype(np.float32)


def _loss(labeling: str, outputs: Tensor, ohm: Tensor) -> Tensor:
    """Every labeling's first output falls below zero at a fault."""
    if labeling == "class":
        return functional.binary_cross_entropy_with_logits(outputs[:, 0], (ohm > _FAULT_OHM).float())
    wanted = ohm.clamp(max=STRING.cap_ohm) if labeling == "capped resistance" else ohm
    return functional.mse_loss(outputs[:, 0], (wanted / _FAULT_OHM).log())


def _five_folds(seed: int, size: int, progress: Progress) -> list[dict[str, Any]]:
    random = np.random.default_rng([seed, 27])
    uniform = Strings.of([paper_string(STRING, random.uniform(0.1, 100), random) for _ in progress(range(size), size)])
    even = thermal.paper_strings(STRING, size // 5, random, progress)
    calls: dict[tuple, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for fold in progress(range(FOLDS), FOLDS):
        # The fifth that the paper keeps for validation stays unused: nothing here is chosen by it.
        place = (np.arange(size) - fold) % FOLDS
        training = uniform[place >= 2]
        training = training.noisy(random.choice(NOISES_C, len(training.ohm)), thermal.CAPACITY_NOISE_AH, random)
        networks = {
            (labeling, with_capacity): fit(
                lambda: inference.untrained("thermal_cnn", STRING.cells),
                [*_inputs(training, with_capacity), training.ohm],
                lambda outputs, ohm, labeling=labeling: _loss(labeling, outputs, ohm),
                EPOCHS,
                seed + fold,
            )
            for labeling, with_capacity in itertools.product(LABELINGS, (True, False))
        }
        tests = {"uniform": uniform[place == 0], "log-uniform": even[fold::FOLDS]}
        for noise_c, noise_ah, name in itertools.product(NOISES_C, (*CAPACITY_NOISES_AH, None), tests):
            inputs = _inputs(tests[name].noisy(noise_c, noise_ah or 0, random), noise_ah is not None)
            for labeling in LABELINGS:
                called = inference.outputs(networks[labeling, noise_ah is not None], *inputs)[:, 0] <= 0
                calls[labeling, noise_ah, noise_c, name].append((called, tests[name].ohm <= _FAULT_OHM))
    keys = ("labeling", "capacity_noise_ah", "noise_c", "resistances")
    return [
        dict(zip(keys, case, strict=True)) | thermal.rates(*map(np.concatenate, zip(*pairs, strict=True)))
        for case, pairs in calls.items()
    ]


def run_full(seed: int, size: int = FULL_SIZE, progress: Progress = silently) -> Report:
    report, size = run(seed, min(size, SIZE), progress), max(size, 50)
    results = _five_folds(seed, size, progress)
    tables = []
    for name in ("uniform", "log-uniform"):
        rows = [
            [
                labeling,
                "none" if noise_ah is None else f"{noise_ah:g} Ah",
                *(
                    f"{100 * each['miss_rate']:.1f} / {100 * each['false_alarm_rate']:.2f}"
                    for each in results
                    if (each["labeling"], each["capacity_noise_ah"], each["resistances"]) == (labeling, noise_ah, name)
                ),
            ]
            for labeling, noise_ah in itertools.product(LABELINGS, (*CAPACITY_NOISES_AH, None))
        ]
        columns = ["Labeling", "Capacity", *(f"{noise_c:g} C" for noise_c in NOISES_C)]
        tables.append(Table(f"The paper's protocol, {name} test set: percent missed / false alarms", columns, rows))
    line = (
        f"The paper's protocol: {size} strings, uniform resistance, {FOLDS} folds, {EPOCHS} epochs, all noises mixed."
    )
    figures = report.figures | {"paper_protocol": {"strings": size, "epochs": EPOCHS, "results": results}}
    return Report(figures, tables + report.tables, [line, *report.lines])
