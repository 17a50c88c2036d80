"""How a long job tells its caller how far it has come."""

from collections.abc import Callable, Iterable
from typing import Any

Progress = Callable[[Iterable[Any], int], Iterable[Any]]  # wraps results as they come, given their number


def silently(results: Iterable[Any], total: int) -> Iterable[Any]:
    return results
