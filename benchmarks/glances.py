"""What glances save busy workers, and what they delay: vehicles replayed in uploads of 15 minutes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.timing import Figures
from diagnostics import fast_check, pipeline
from diagnostics.arrays import DAY_S, HOUR_S, starts_of
from diagnostics.features.segments import Segment, cut
from diagnostics.readers import read_log
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from simulator.faults import Short
from simulator.fleets import with_faults, with_leak
from simulator.scenario import EPOCH_S
from simulator.studies.fleet import _sound

SEEDS = range(1000, 1048)
STORIES = {"shorts of 0.5 to 5 ohm": (0.5, 1.0, 2.0, 5.0), "leaks of 0.5 to 2% a day": (0.5, 1.0, 2.0)}


def _uploads(log: Telemetry, spec: PackSpec, from_s: float) -> Iterator[list[pipeline.Extracted]]:
    """The cycles as they stand after each upload."""
    measured = cache(lambda span: (span, pipeline.extract_features(Segment.of(log, span, spec), spec)))
    for stop in starts_of(log.time_s // 900):
        if log.time_s[stop] > from_s:
            yield [measured(span) for span in cut(log[:stop], spec)]


def replay(log: Telemetry, spec: PackSpec, from_s: float, onset_s: float = np.inf) -> tuple[list[bool], float | None]:
    """Which uploads before the onset were judged whole, and by how many hours glances delayed the leak's finding."""
    whole, report, since_s, shown_s = [], None, 0.0, None
    for cycles in _uploads(log, spec, from_s):
        now_s, judged = cycles[-1][0].end_s, cache(partial(pipeline.evaluate, cycles, spec))
        recent = [each for each in cycles if each[0].end_s > since_s - fast_check.LEARNS_FROM_S]
        may_wait = report and fast_check.can_stand(report) and now_s - since_s < fast_check.STANDS_FOR_S
        if is_whole := not may_wait or fast_check.has_news(recent, since_s, spec, partial(report.get, "findings")):
            report, since_s = replace(judged(), life=None).as_json(), now_s
        if now_s < onset_s:
            whole.append(is_whole)
        elif any(finding.sign.kind in ("short", "drain") for finding in judged().findings):
            shown_s = shown_s or now_s
            if is_whole:
                return whole, (now_s - shown_s) / HOUR_S
    return whole, None if shown_s is None else (log.time_s[-1] - shown_s) / HOUR_S


def _simulated(seed: int, is_short: bool, size: float) -> tuple[list[bool], float | None]:
    random = np.random.default_rng([seed, 8])
    sound = _sound(seed, random)
    onset_s = random.uniform(12, 16) * DAY_S
    leaking = with_leak(sound, size, onset_s)
    faulty = with_faults(sound, "", Short(leaking.faults[-1].cell, size, onset_s)) if is_short else leaking
    log = replace(faulty, duration_s=onset_s + 5 * DAY_S).log()
    return replay(log, sound.spec, EPOCH_S + onset_s - 3 * DAY_S, EPOCH_S + onset_s)


def run(path: str | None = None) -> Figures:
    whole = []
    for place, (story, sizes) in enumerate(STORIES.items()):
        runs = [_simulated(seed, not place, sizes[seed // 2 % len(sizes)]) for seed in SEEDS[place::2]]
        whole += [np.mean(each) for each, _ in runs if each]
        delays_h = [delay_h for _, delay_h in runs if delay_h is not None]
        later = ", ".join(f"{each:.1f} h" for each in sorted(filter(None, delays_h))) or "none"
        yield story, f"{len(delays_h)} of {len(runs)} found within 5 days; found later with glances: {later}"
    yield "uploads judged whole, sound vehicles", f"mean {np.mean(whole):.0%}, median {np.median(whole):.0%}"
    if path:
        log = read_log(Path(path).read_bytes(), Path(path).name).log
        spec = pipeline.diagnose(log, PackSpec()).spec
        yield "the same for the real log", f"{np.mean(replay(log, spec, log.time_s[len(log) // 2])[0]):.0%}"
