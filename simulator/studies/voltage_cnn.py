"""Seo et al. 2019. `run` evaluates the shipped weights; `run_full` also trains as the paper did."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch.nn import functional

from diagnostics.networks import inference
from diagnostics.networks.cards import shipped
from diagnostics.networks.layers import CLASSES, VoltageNet
from diagnostics.networks.voltage_input import PAPER_POINTS, Discharge, as_published
from simulator.cells import INR18650_20R as CELL
from simulator.kernel import TABLE_SOC
from simulator.studies.report import Progress, Report, Table, silently
from simulator.training.discharges import PAPER_C_RATES, PAPER_OHMS, Example, paper_discharge
from simulator.training.loop import fit
from simulator.training.voltage import judge, scores

SIZE, FULL_SIZE = 2000, 1000  # discharges a class
EPOCHS = 20  # the paper took 100 and 300
_NAMES = ("Healthy", *(f"{ohm:g} ohm" for ohm in PAPER_OHMS))
_FRESH = 1000  # added to the seed, so that a card's own test is not repeated


def _confusion(title: str, counts: list[list[int]]) -> Table:
    rows = [[name, *map(str, row)] for name, row in zip(_NAMES, counts, strict=True)]
    return Table(title, ["True class", *_NAMES, "Skipped"][: 1 + len(counts[0])], rows)


def _on_the_papers_cell(seed: int, size: int) -> dict[str, Any]:
    """The shipped weights on discharges that stop at 3.222 V, which at 3C is a third of the curve."""
    random, made = np.random.default_rng([seed, 28]), []
    for label in list(range(CLASSES)) * size:
        voltage_v = paper_discharge(CELL, label, c_rate := random.uniform(*PAPER_C_RATES))
        time_s, current_a = np.arange(len(voltage_v), dtype=float), np.full(len(voltage_v), -c_rate * CELL.capacity_ah)
        made.append(Example(Discharge.of(time_s, current_a, voltage_v, np.nan, 25), CELL.capacity_ah, label))
    return scores(shipped("voltage_cnn"), made)


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    figures = judge(shipped("voltage_cnn"), CELL, seed + _FRESH, size, progress)
    early = figures["stopped_early"] = _on_the_papers_cell(seed, max(size // 10, 1))
    lines = [
        f"Shipped weights, {size} discharges a class, of cells aged to 80-100% under any conditions of the card.",
        f"Right class: {figures['accuracy']:.1%}. Skipped: {figures['skipped']:.1%}.",
        f"Healthy cells called shorted: {figures['aged_false_alarm_rate']:.2%}.",
        f"Shorts of 20 ohm or less found: {figures['hard_shorts_found']:.1%}. From 50 to 5 ohm: "
        f"{', '.join(f'{share:.1%}' for share in figures['found_by_class'])}.",
        f"Discharges of other cells, or from well below full, that were refused: {figures['foreign_skipped']:.1%}.",
        f"On the paper's discharges, which stop early: right class {early['accuracy']:.0%}, skipped "
        f"{early['skipped']:.0%}, healthy called shorted {early['aged_false_alarm_rate']:.1%}, 20 ohm or less found "
        f"{early['hard_shorts_found']:.0%}.",
    ]
    return Report(figures, [_confusion("Shipped weights: the likeliest class", figures["confusion"])], lines)


def _as_the_paper(seed: int, size: int, prepared: bool, progress: Progress) -> dict[str, Any]:
    random = np.random.default_rng([seed, 25])
    upper = (TABLE_SOC >= 0.5) & (TABLE_SOC <= 1)
    slope_v = np.polyfit(TABLE_SOC[upper], CELL.ocv_table_v()[upper], 1)[0]
    labels, c_rates = np.repeat(np.arange(CLASSES), size), np.tile(random.uniform(*PAPER_C_RATES, size), CLASSES)
    curves = np.empty((len(labels), 2, PAPER_POINTS), np.float32)
    for row, (label, c_rate) in enumerate(zip(labels, c_rates, strict=True)):
        voltage_v, current_a = paper_discharge(CELL, int(label), c_rate), -c_rate * CELL.capacity_ah
        curves[row] = as_published(voltage_v, current_a, CELL.capacity_ah, CELL.r0_ohm, slope_v, prepared=prepared)
    trains = np.concatenate([random.permutation(size) < 0.8 * size for _ in range(CLASSES)])
    # Each row is scaled by the training set's readings, and the padding stays zero.
    for channel in range(2):
        values = curves[:, channel]
        shown = values[trains][values[trains] != 0]
        curves[:, channel] = np.where(values != 0, (values - shown.mean()) / shown.std(), 0)
    none = np.empty((len(labels), 0), np.float32)
    network = fit(
        lambda: VoltageNet(PAPER_POINTS, 0),
        [curves[trains], none[trains], labels[trains]],
        lambda outputs, wanted: functional.cross_entropy(outputs[:, :CLASSES], wanted),
        EPOCHS,
        seed,
        progress,
        batch=64,
    )
    said, truth = inference.outputs(network, curves[~trains], none[~trains])[:, :CLASSES].argmax(1), labels[~trains]
    confusion = [np.bincount(said[truth == label], minlength=CLASSES).tolist() for label in range(CLASSES)]
    return {"accuracy": round(float(np.mean(said == truth)), 4), "confusion": confusion}


def run_full(seed: int, size: int = FULL_SIZE, progress: Progress = silently) -> Report:
    report, size = run(seed, size, progress), max(size, 5)
    prepared, raw = (_as_the_paper(seed, size, each, progress) for each in (True, False))
    figures = {
        "accuracy": prepared["accuracy"],
        "aged_false_alarm_rate": report.figures["aged_false_alarm_rate"],
        "paper_protocol": {"discharges_a_class": size, "epochs": EPOCHS, "prepared": prepared, "unprepared": raw},
        "shipped": report.figures,
    }
    line = (
        f"The paper's protocol, {size} discharges a class, 80% to train, {EPOCHS} epochs: {prepared['accuracy']:.1%} "
        f"with the preparation (the paper: 96.0%), {raw['accuracy']:.1%} without (42.9%)."
    )
    tables = [
        _confusion("The paper's protocol", prepared["confusion"]),
        _confusion("The same without the preparation", raw["confusion"]),
    ]
    return replace(report, figures=figures, tables=tables + report.tables, lines=[line, *report.lines])
