"""The lists in the upload preview from which a user picks another column for a role."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

_MOST_COLUMNS = 1200
_ONE_COLUMN = {"time": "Time", "current": "Current"}
_EXTREMES = {"v_min": "Lowest cell", "v_max": "Highest cell"}
_BLOCKS = {"cells": ("First cell", "Last cell"), "temperatures": ("First probe", "Last probe")}


class Choice(NamedTuple):
    value: str  # as the option map takes it
    label: str
    is_chosen: bool


class Picker(NamedTuple):
    role: str
    label: str
    choices: list[Choice]


def pickers(columns: Sequence[str], roles: dict[str, str]) -> list[Picker]:
    """`roles` are a reading's, and empty after a refusal. A block of columns has a list for each of its ends."""
    columns, counts = columns[:_MOST_COLUMNS], Counter(name.strip().lower() for name in columns)

    def picker(role: str, label: str, end: int) -> Picker:
        places = [int(place) for place in re.findall(r"\d+", roles.get(role, ""))]
        chosen = places[end] if places else 0
        choices = [Choice("", "Detect it", role not in roles)]
        choices += [Choice("none", "None", role in roles and not places)] * (role != "time")
        for place, name in enumerate(map(str.strip, columns), 1):
            by_name = role not in _BLOCKS and counts[name.lower()] == 1 and re.fullmatch(r"[^|*=#]+", name)
            choices.append(
                Choice(
                    name if by_name and name.lower() != "none" else f"#{place}",
                    f"{place}: {name[:60] or 'no name'}",
                    place == chosen,
                )
            )
        return Picker(role, label, choices)

    if not columns:
        return []
    extremes = _EXTREMES if roles.get("cells", "none") == "none" else {}
    return [
        *(picker(role, label, 0) for role, label in (_ONE_COLUMN | extremes).items()),
        *(picker(role, label, end) for role, ends in _BLOCKS.items() for label, end in zip(ends, (0, -1), strict=True)),
        picker("soc", "State of charge", 0),
    ]
