"""The separate times that a fault happened. Closing a fault covers the episodes known by then, and no later one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from diagnostics.arrays import DAY_S

OVER_AFTER_S = 3 * DAY_S  # a fault that shows under load can rest over a weekend
_MOST_NAMED_APART = 3


class Episode(NamedTuple):
    since_s: float
    until_s: float


def merged(spans: Iterable[tuple[float, float]], within_s: float = 0.0) -> tuple[Episode, ...]:
    """The spans as episodes in time order. Those that are no further apart than `within_s` become one."""
    episodes: list[Episode] = []
    for since_s, until_s in sorted(spans):
        if episodes and since_s <= episodes[-1].until_s + within_s:
            episodes[-1] = Episode(episodes[-1].since_s, max(float(until_s), episodes[-1].until_s))
        else:
            episodes.append(Episode(float(since_s), float(until_s)))
    return tuple(episodes)


def latest_spell(episodes: Iterable[tuple[float, float]]) -> Episode:
    """The span of the latest run of episodes that follow each other within a few days."""
    return merged(episodes, OVER_AFTER_S)[-1]


def grouped(numbers: Sequence[int]) -> list[list[int]]:
    """A few cells or probes each have a finding of their own. Many at once have one cause, and share one."""
    return [list(numbers)] if len(numbers) > _MOST_NAMED_APART else [[number] for number in numbers]
