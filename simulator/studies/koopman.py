"""Ghosh et al. 2024 repeated: a 15 ohm short in one of five modules, at rest and charging, then a sweep."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diagnostics import pipeline
from diagnostics.arrays import Floats
from diagnostics.detectors.koopman.modes import arnoldi_modes, mean_divergence, predict
from simulator.duty import Step
from simulator.experiments import ghosh_pack
from simulator.scenario import EPOCH_S, Scenario
from simulator.studies.report import Progress, Report, Table, in_parallel, silently

SIZE = 100  # seeds for each of the paper's cases; the sweep has a fifth, and healthy packs run a quarter as many hours
METHODS = ("as printed", "koopman", "voltage_step", "product")
DEADLINES_S = (5.0, 30.0, 300.0, 600.0)
_PRINTED_S = 30.0  # its plain sum creeps, so it is evaluated over as long as the paper evaluates it
_LEARNING, _PREDICTION = 1500, 700  # samples, as the paper has them


@dataclass(frozen=True)
class Case:
    charging: bool = False
    ohm: float | None = 15.0
    noise_v: float = 0.002
    rate_hz: float = 100.0

    @property
    def onset_s(self) -> float:
        return max(30.0, 300 / self.rate_hz)  # a slower logger needs longer to learn

    def __str__(self) -> str:
        return (
            f"{'Charging' if self.charging else 'At rest'}, {self.ohm:g} ohm, {1000 * self.noise_v:g} mV, "
            f"{self.rate_hz:g} Hz"
        )


PAPER = (Case(), Case(charging=True))
SWEEP = (
    *(Case(True, ohm=ohm) for ohm in (1.0, 5.0, 30.0, 60.0)),
    *(Case(True, noise_v=noise_v) for noise_v in (0.001, 0.004, 0.008)),
    *(Case(True, ohm=ohm, rate_hz=rate_hz) for ohm, rate_hz in ((15.0, 10.0), (15.0, 1.0), (2.0, 1.0))),
)


def printed_residual(voltage_v: Floats) -> Floats:
    """The method with none of the changes: raw voltages, a fit for each module, and Eq. 14's plain sum."""
    ends = np.arange(_LEARNING + _PREDICTION, len(voltage_v) + 1, _PREDICTION)
    divergence = []
    for end in ends:
        window_v = voltage_v[end - _LEARNING - _PREDICTION : end].T[None]
        error_v = window_v[..., _LEARNING:] - predict(window_v[..., :_LEARNING], _PREDICTION, 5)
        divergence.append(mean_divergence(arnoldi_modes(error_v, 3, shared=False), shared=False)[0])
    total = np.cumsum(divergence, axis=0).reshape(len(ends), voltage_v.shape[1])
    return total - total.min(axis=1, keepdims=True, initial=np.inf)


def _scenario(case: Case, seed: int, after_s: float = DEADLINES_S[-1]) -> Scenario:
    return ghosh_pack(
        seed,
        charging=case.charging,
        ohm=case.ohm,
        module=seed % 5 + 1,
        onset_s=case.onset_s,
        duration_s=case.onset_s + after_s + 1,
        rate_hz=case.rate_hz,
        noise_v=case.noise_v,
    )


def _alarms(
    scenario: Scenario, printed_threshold: float | None, printed_s: float = np.inf
) -> dict[str, dict[int, float]]:
    """For each method, when it first named each module."""
    log = scenario.log()
    diagnosis = pipeline.diagnose(log, scenario.spec)
    signs = {name: diagnosis.judgements[name].signs if name in diagnosis.judgements else () for name in METHODS[1:3]}
    signs["product"] = [finding.sign for finding in diagnosis.findings if finding.sign.kind == "short"]
    alarms = {name: {sign.cell or 0: sign.detected_s - EPOCH_S for sign in own} for name, own in signs.items()}
    if printed_threshold is not None:
        over = printed_residual(log.between(0, EPOCH_S + printed_s).voltage_v) > printed_threshold
        ends_s = log.time_s[_LEARNING + _PREDICTION - 1 :: _PREDICTION] - EPOCH_S
        alarms["as printed"] = {
            int(module) + 1: float(ends_s[np.argmax(over[:, module])]) for module in np.flatnonzero(over.any(axis=0))
        }
    return alarms


def _calibrate(job: tuple[Case, int]) -> float:
    """The paper sets its threshold at the most that healthy packs reach."""
    case, seed = job
    return max(
        float(
            printed_residual(_scenario(replace(case, ohm=None), seed + 50_000 + run, _PRINTED_S).log().voltage_v).max(
                initial=0
            )
        )
        for run in range(10)
    )


def delays_s(job: tuple[Case, int, float]) -> dict[str, float]:
    """Each method's delay. It is infinite for a miss, a healthy module named, or an alarm before the short."""
    case, seed, threshold = job
    module, delays = seed % 5 + 1, {}
    for name, alarms in _alarms(_scenario(case, seed), threshold, case.onset_s + _PRINTED_S + 1).items():
        delays[name] = (
            alarms[module] - case.onset_s if set(alarms) == {module} and alarms[module] >= case.onset_s else np.inf
        )
    return delays


def _one_sound_hour(job: tuple[int, float]) -> dict[str, int]:
    """Half an hour's charge between two rests, so that the transients at both its ends are in."""
    seed, threshold = job
    steps = tuple(Step(c_rate, duration_s, dt_s=0.01) for c_rate, duration_s in ((0.0, 900), (1.0, 1800), (0.0, 900)))
    return {
        name: len(alarms)
        for name, alarms in _alarms(replace(ghosh_pack(seed, charging=True, ohm=None), duty=steps), threshold).items()
    }


def run(seed: int, size: int = SIZE, progress: Progress = silently) -> Report:
    first, cases, hours = 100_000 * seed, (*PAPER, *SWEEP), -(-size // 4)
    thresholds = dict(zip(cases, in_parallel(_calibrate, [(case, first) for case in cases], progress), strict=True))
    jobs = [
        (case, first + run, thresholds[case])
        for case in cases
        for run in range(size if case in PAPER else -(-size // 5))
    ]
    delays = in_parallel(delays_s, jobs, progress)
    sound = in_parallel(
        _one_sound_hour,
        [(first + 20_000 + hour, max(thresholds[case] for case in PAPER)) for hour in range(hours)],
        progress,
    )

    def result(case: Case, method: str) -> dict[str, Any]:
        own_s = np.array([delay[method] for job, delay in zip(jobs, delays, strict=True) if job[0] == case])
        found_s = own_s[own_s <= DEADLINES_S[-1]]
        within = {
            f"within_{deadline_s:g}_s": round(float(np.mean(own_s <= deadline_s)), 3)
            for deadline_s in DEADLINES_S
            if method != "as printed" or deadline_s <= _PRINTED_S
        }
        return {
            "runs": len(own_s),
            **within,
            "median_delay_s": round(float(np.median(found_s)), 1) if len(found_s) else None,
        }

    results = {str(case): {method: result(case, method) for method in METHODS} for case in cases}
    false_alarms = {method: sum(hour[method] for hour in sound) for method in METHODS}

    def cell(found: dict[str, Any]) -> str:
        return " / ".join(f"{share:.0%}" for name, share in found.items() if name.startswith("within_")) + (
            f" / {found['median_delay_s']} s" if found["median_delay_s"] is not None else ""
        )

    rows = [
        [name, str(by_method["product"]["runs"]), *map(cell, by_method.values())] for name, by_method in results.items()
    ]
    rows.append(
        [
            f"False alarms an hour, over {hours} healthy hours",
            str(hours),
            *(f"{count / hours:.2g}" for count in false_alarms.values()),
        ]
    )
    figures = {
        "cases": results,
        "sound_hours": hours,
        "false_alarms_per_hour": {method: count / hours for method, count in false_alarms.items()},
    }
    return Report(
        figures,
        [
            Table(
                "The right module and no other: within 5 s / 30 s / 5 minutes / 10 minutes / median delay",
                ["Case", "Runs", *METHODS],
                rows,
            )
        ],
    )
