"""The thermal network's weights for one string, and their errors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from diagnostics.arrays import Floats
from diagnostics.networks import inference
from diagnostics.networks.cards import Card, Weights
from diagnostics.networks.thermal_input import Estimates, excess_c, prepared
from simulator.cells import OCV_SOC
from simulator.progress import Progress, silently
from simulator.training.loop import fit, starting_network, tensors_of
from simulator.training.parameters import Parameters
from simulator.training.strings import NOISES_C, RANGES, Strings, log_uniform_ohm, paper_string, varied_string

EXAMPLES, EPOCHS = 100_000, 24
FAULT_SHARE = 0.1  # of the cap: the paper's 1 ohm
CAPACITY_NOISE_AH = 0.02
_TRAINING, _CALIBRATING, _TESTING = 22, 23, 24  # streams of the seed


def blank_card(parameters: Parameters, seed: int = 0, command: str = "", examples: int = 0, epochs: int = 0) -> Card:
    cell = parameters.cell
    low_v, voltage_v, high_v = np.interp([0.02, 0.6, 1], OCV_SOC, cell.ocv_v).tolist()
    constants = {
        "cap_ohm": parameters.cap_ohm,
        "voltage_v": voltage_v,
        "rise_at_cap_c": voltage_v**2 / parameters.cap_ohm * cell.thermal.surface_to_coolant_k_per_w,
        "range_errors": 2.3,  # 90% of a Laplace distribution, until it is measured
    }
    ranges, capacity_ah = RANGES | {"voltage_v": [low_v - 0.2, high_v + 0.1]}, cell.capacity_ah * parameters.cells
    return Card(
        "thermal_cnn",
        cell.name,
        cell.chemistry,
        capacity_ah,
        parameters.cells,
        constants,
        ranges,
        seed,
        command,
        examples,
        epochs,
    )


def loss(outputs: Tensor, log_share: Tensor, cell: Tensor) -> Tensor:
    """`log_share` is that of the resistance over the cap, and so at most 0."""
    miss, log_error = (outputs[:, 0] - log_share).abs(), outputs[:, 1].clamp(-5, 2)
    # The error is learnt beside the estimate. Were it to weight it, the hard cases would be given up.
    doubt = miss.detach() * torch.exp(-log_error) + outputs[:, 1].clamp(min=-5)
    which = functional.cross_entropy(outputs[:, 2:], cell, reduction="none") * (log_share < 0)
    return (miss + 0.03 * doubt + 0.1 * which).mean()


def paper_strings(parameters: Parameters, count: int, random: np.random.Generator, progress: Progress) -> Strings:
    """The paper's strings, with log-uniform resistances and no noise."""
    return Strings.of(
        [paper_string(parameters, log_uniform_ohm(parameters, random), random) for _ in progress(range(count), count)]
    )


def train(
    parameters: Parameters,
    seed: int,
    examples: int,
    epochs: int,
    command: str,
    checkpoint: Path | None = None,
    progress: Progress = silently,
) -> Weights:
    card, random = blank_card(parameters, seed, command, examples, epochs), np.random.default_rng([seed, _TRAINING])
    on_bench = paper_strings(parameters, examples // 5, random, progress)
    on_bench = on_bench.noisy(random.choice(NOISES_C, examples // 5), CAPACITY_NOISE_AH, random)
    left = examples - examples // 5
    in_use = Strings.of([varied_string(parameters, random) for _ in progress(range(left), left)])
    made = Strings(*(np.concatenate(pair) for pair in zip(vars(on_bench).values(), vars(in_use).values(), strict=True)))
    network = fit(
        lambda: starting_network(card, from_shipped=bool(parameters.fit)),
        [
            *prepared(made.windows, made.capacity_ah, card),
            np.log(np.minimum(made.ohm / parameters.cap_ohm, 1)),
            made.cell,
        ],
        loss,
        epochs,
        seed,
        progress,
        (checkpoint, repr((parameters, seed, examples, epochs))) if checkpoint else None,
        batch=256,
    )
    random, count = np.random.default_rng([seed, _CALIBRATING]), max(examples // 30, 60)
    fresh = Strings.of([varied_string(parameters, random) for _ in range(count)])
    fresh = fresh[fresh.ohm < parameters.cap_ohm / 2]
    outputs = inference.outputs(network, *prepared(fresh.windows, fresh.capacity_ah, card))
    errors_off = np.abs(outputs[:, 0] - np.log(fresh.ohm / parameters.cap_ohm)) / np.exp(outputs[:, 1].clip(-5, 2))
    card = replace(card, constants=card.constants | {"range_errors": round(float(np.quantile(errors_off, 0.9)), 3)})
    errors = judge(Weights.of(card, tensors_of(network)), parameters, seed, count)
    return Weights.of(replace(card, errors=errors), tensors_of(network))


def estimate(weights: Weights, strings: Strings) -> Estimates:
    inputs = prepared(strings.windows, strings.capacity_ah, weights.card)
    return Estimates.of(inference.outputs(inference.loaded(weights), *inputs), weights.card)


def rates(called: np.ndarray, faulty: np.ndarray) -> dict[str, float]:
    """Yang et al. 2022, Eq. 13."""
    return {
        "accuracy": round(float(np.mean(called == faulty)), 4),
        "miss_rate": round(float((~called & faulty).sum() / max(faulty.sum(), 1)), 4),
        "false_alarm_rate": round(float((called & ~faulty).sum() / max((~faulty).sum(), 1)), 4),
    }


def hottest_excess_c(strings: Strings) -> Floats:
    """The plain baseline: how far the hottest cell stands over the median one, in the last 1,500 s."""
    return excess_c(strings.windows[:, -15:]).mean(axis=1).max(axis=1)


def best_threshold(scores: Floats, faulty: np.ndarray) -> float:
    order = np.argsort(scores)
    mistakes = np.cumsum(faulty[order]) + (~faulty).sum() - np.cumsum(~faulty[order])
    return float(scores[order][np.argmin(mistakes)])


def judge(
    weights: Weights, parameters: Parameters, seed: int, count: int, progress: Progress = silently
) -> dict[str, Any]:
    """The network's errors on new strings of log-uniform resistance. The baseline is tuned on as many others."""
    random, fault_ohm = np.random.default_rng([seed, _TESTING]), FAULT_SHARE * parameters.cap_ohm

    def compared(tuning: Strings, testing: Strings) -> dict[str, Any]:
        found, faulty = estimate(weights, testing), testing.ohm <= fault_ohm
        threshold_c = best_threshold(hottest_excess_c(tuning), tuning.ohm <= fault_ohm)
        sized = testing.ohm < parameters.cap_ohm / 2
        held = (found.low_ohm <= testing.ohm) & (testing.ohm <= found.high_ohm)
        return rates(found.ohm <= fault_ohm, faulty) | {
            "right_cell": round(float(np.mean((found.cell == testing.cell + 1)[sized])), 4),
            "range_coverage": round(float(np.mean(held[sized])), 4),
            "baseline": rates(hottest_excess_c(testing) > threshold_c, faulty),
        }

    clean, by_noise = paper_strings(parameters, 2 * count, random, progress), {}
    for noise_c in NOISES_C:
        noisy = clean.noisy(noise_c, CAPACITY_NOISE_AH, random)
        by_noise[f"{noise_c:g}"] = compared(noisy[:count], noisy[count:])
    varied = Strings.of([varied_string(parameters, random) for _ in progress(range(2 * count), 2 * count)])
    return {
        "strings": count,
        "square_wave_by_noise_c": by_noise,
        "mixed_duty": compared(varied[:count], varied[count:]),
    }
