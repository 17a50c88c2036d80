import math


class ParameterError(ValueError):
    """A value that no battery, duty or sensor can have."""


def require_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    if not low <= value <= high:  # NaN fails too
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ParameterError(f"{name} must be {bounds}, not {value:g}.")


def require_fields(owner: object, **ranges: tuple[float, float]) -> None:
    for name, (low, high) in ranges.items():
        if (value := getattr(owner, name)) is not None:
            require_range(name, value, low, high)
