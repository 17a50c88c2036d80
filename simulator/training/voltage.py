"""The voltage network's weights for one cell type, and their errors."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from diagnostics.arrays import Floats
from diagnostics.networks import inference
from diagnostics.networks.cards import Card, Weights
from diagnostics.networks.voltage_input import FOREIGN as FOREIGN_FROM
from diagnostics.networks.voltage_input import SURE, probabilities
from simulator.cells import OCV_SOC, CellType
from simulator.kernel import TABLE_SOC
from simulator.progress import Progress, silently
from simulator.training.discharges import (
    FOREIGN,
    RANGES,
    Example,
    c_rates_of,
    class_edges_ohm,
    class_ohms,
    tested_ah,
    varied_discharge,
)
from simulator.training.loop import fit, starting_network, tensors_of
from simulator.training.parameters import Fit, Parameters

EXAMPLES, EPOCHS = 100_000, 14
_SHARES = (0.32, 0.11, 0.11, 0.11, 0.11, 0.11, 0.13)  # healthy, the five shorts, and foreign
_TRAINING, _TESTING = 20, 21  # streams of the seed


def _inputs(examples: Sequence[Example], card: Card) -> tuple[Floats, Floats]:
    curves, figures = zip(*(each.discharge.prepared(card, each.capacity_ah) for each in examples), strict=True)
    return np.array(curves, np.float32), np.array(figures, np.float32)


def loss(outputs: Tensor, labels: Tensor) -> Tensor:
    classes = functional.cross_entropy(outputs[:, :-1], labels, ignore_index=FOREIGN, reduction="sum") / len(labels)
    return classes + functional.binary_cross_entropy_with_logits(outputs[:, -1], (labels == FOREIGN).float())


def train(
    parameters: Parameters,
    seed: int,
    examples: int,
    epochs: int,
    command: str,
    checkpoint: Path | None = None,
    progress: Progress = silently,
) -> Weights:
    cell, random = parameters.cell, np.random.default_rng([seed, _TRAINING])
    soc = np.union1d(OCV_SOC, np.linspace(0, 1, 101)).round(4)
    constants: dict[str, Any] = {
        "soc": soc.tolist(),
        "ocv_v": np.interp(soc, TABLE_SOC, cell.ocv_table_v()).round(4).tolist(),
        "ohm": cell.r0_ohm + cell.r1_ohm + cell.r2_ohm,
        "class_ohms": class_ohms(cell),
        "class_edges_ohm": class_edges_ohm(cell),
    }
    like, ranges = parameters.fit, RANGES
    rated_ah = like.rated_ah if like else cell.capacity_ah
    if like:
        own = constants["tested_ah"] = round(tested_ah(cell, like.least_c_rate), 6)
        scaled = {"c_rate": (c_rates_of(like), cell.capacity_ah), "health": (RANGES["health"], own)}
        ranges = ranges | {name: [end * ah / rated_ah for end in ends] for name, (ends, ah) in scaled.items()}
        ranges["depth"] = [RANGES["depth"][0], 1.08]
    card = Card("voltage_cnn", cell.name, cell.chemistry, rated_ah, 1, constants, {}, seed, command, examples, epochs)
    labels = random.choice(len(_SHARES), examples, p=_SHARES)
    made = [varied_discharge(cell, int(label), random, fit=like) for label in progress(labels, examples)]
    # These two follow from the rest: a shorted cell is warmer than its surroundings.
    seen = [each.discharge.conditions(card, each.capacity_ah) for each in made if each.label != FOREIGN]
    covered = {
        name: np.nanquantile([each[name] for each in seen], [0.0005, 0.9995]).round(6).tolist()
        for name in ("ohm", "temperature_c")
    }
    card = replace(card, ranges=ranges | covered)
    network = fit(
        lambda: starting_network(card, from_shipped=bool(like)),
        [*_inputs(made, card), labels],
        loss,
        epochs,
        seed,
        progress,
        (checkpoint, repr((parameters, seed, examples, epochs))) if checkpoint else None,
        rate=2e-3 if like else 4e-3,
    )
    errors = judge(Weights.of(card, tensors_of(network)), cell, seed, max(examples // 100, 20), like=like)
    return Weights.of(replace(card, errors=errors), tensors_of(network))


def judge(
    weights: Weights, cell: CellType, seed: int, each_class: int, progress: Progress = silently, like: Fit | None = None
) -> dict[str, Any]:
    """The network's errors on new discharges of cells aged to 80-100%."""
    random, labels = np.random.default_rng([seed, _TESTING]), np.repeat(np.arange(FOREIGN + 1), each_class)
    made = [
        varied_discharge(cell, int(label), random, nominal_ohm=True, fit=like)
        for label in progress(labels, len(labels))
    ]
    return {"discharges_a_class": each_class} | scores(weights, made)


def scores(weights: Weights, made: Sequence[Example]) -> dict[str, Any]:
    """A short that is skipped, or not surely seen, counts as missed."""
    card, labels = weights.card, np.array([each.label for each in made])
    chances, foreign = probabilities(inference.outputs(inference.loaded(weights), *_inputs(made, card)))
    outside = [bool(card.outside(**each.discharge.conditions(card, each.capacity_ah))) for each in made]
    skipped = (foreign >= FOREIGN_FROM) | outside
    shorted, own = (chances[:, 0] <= 1 - SURE) & ~skipped, labels != FOREIGN
    said = np.where(skipped, FOREIGN, chances.argmax(axis=1))

    def share(mask: np.ndarray) -> float | None:
        return round(float(mask.mean()), 4) if mask.size else None

    return {
        "accuracy": share((said == labels)[own]),
        "aged_false_alarm_rate": share(shorted[labels == 0]),
        "found_by_class": [share(shorted[labels == label]) for label in range(1, FOREIGN)],
        "hard_shorts_found": share(shorted[own & (labels >= 3)]),
        "skipped": share(skipped[own]),
        "foreign_skipped": share(skipped[~own]),
        "confusion": [np.bincount(said[labels == label], minlength=FOREIGN + 1).tolist() for label in range(FOREIGN)],
    }
