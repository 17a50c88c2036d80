import time
from collections.abc import Callable, Iterator

Figures = Iterator[tuple[str, str]]


def best_s(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of a few runs, after one that warms the caches."""
    work()
    times_s = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began)
    return min(times_s)
