"""Inference on one thread: as the workers run it, beside plain eager calls on the network as it was trained."""

from functools import partial

import numpy as np
import torch

from benchmarks.timing import Figures, best_s
from diagnostics.networks import inference, thermal_input, voltage_input
from diagnostics.networks.cards import shipped

COUNT = 256


def _singly(call, curves, figures) -> None:
    for row in range(COUNT):
        call(curves[row : row + 1], figures[row : row + 1])


def run() -> Figures:
    torch.set_num_threads(1)
    for name, what, channels, shape in (
        ("voltage_cnn", "discharge", 2, voltage_input),
        ("thermal_cnn", "string", 5 + thermal_input.SHARED_CHANNELS, thermal_input),
    ):
        random, weights = np.random.default_rng(1), shipped(name)
        inputs = [
            random.standard_normal((COUNT, *size), np.float32) for size in ((channels, shape.POINTS), [shape.FIGURES])
        ]
        served = partial(inference.outputs, inference.loaded(weights))
        eager_s = best_s(partial(_singly, inference.as_trained(weights), *map(torch.tensor, inputs)))
        for how, time_s in (
            ("single", best_s(partial(_singly, served, *inputs))),
            ("batched", best_s(partial(served, *inputs))),
        ):
            each_ms, eager_ms = (1000 * each / COUNT for each in (time_s, eager_s))
            yield (
                f"{name}, {how}",
                f"{each_ms:.3f} ms a {what}, {eager_s / time_s:.1f} times faster than {eager_ms:.2f} ms",
            )
