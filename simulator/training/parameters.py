"""A user's cell or string, from a TOML file. docs/networks.md has an example."""

import json
import tomllib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from simulator.cells import CELL_TYPES, INR18650_20R, YANG_LFP, CellType, Thermal
from simulator.checks import ParameterError, require_fields, require_range


@dataclass(frozen=True)
class Fit:
    """How well logs showed the cell. Training spreads its cells so far around it, from the shipped weights."""

    rated_ah: float  # of the cell, or of the whole string
    error_v: float
    capacity_error: float = 0.0
    least_c_rate: float = 0.5  # of the discharges that it was fitted to
    most_c_rate: float = 2.0

    def __post_init__(self) -> None:
        require_fields(
            self,
            rated_ah=(1e-3, 1e6),
            error_v=(0, 0.1),
            capacity_error=(0, 0.2),
            least_c_rate=(0.01, 10),
            most_c_rate=(self.least_c_rate, 10),
        )


@dataclass(frozen=True)
class Parameters:
    cell: CellType
    cells: int = 5  # in parallel along one coolant path
    coolant_warming: float = 0.4  # as in `Design`
    cap_ohm: float = 10.0  # Yang et al. 2022, section 4.2.1
    fit: Fit | None = None

    def __post_init__(self) -> None:
        require_fields(self, cells=(3, 32), coolant_warming=(0, self.cells / 1.5), cap_ohm=(0.01, 1e5))


PAPERS = {"voltage_cnn": Parameters(INR18650_20R), "thermal_cnn": Parameters(YANG_LFP)}


def read_parameters(path: Path) -> Parameters:
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ParameterError(f"Cannot open {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ParameterError(f"{path} is no TOML file in UTF-8: {error}.") from None
    if unknown := set(given) - {"cell", "thermal", "string", "fit"}:
        raise ParameterError(f"{path} may have the tables cell, thermal, string and fit, not {min(unknown)!r}.")
    cell = _table(given, "cell", CellType, like="str")
    if not cell.get("name") or cell.get("like") not in CELL_TYPES:
        raise ParameterError(f"[cell] needs a name, and `like`: one of {', '.join(CELL_TYPES)}, for all it leaves out.")
    like = CELL_TYPES[cell.pop("like")]
    require_range("capacity_ah", capacity_ah := cell.get("capacity_ah", like.capacity_ah), 1e-3, 1e4)
    resized = like.resized(cell["name"], capacity_ah)
    thermal = replace(resized.thermal, **_table(given, "thermal", Thermal))
    if (fit := _table(given, "fit", Fit)) and not {"rated_ah", "error_v"} <= set(fit):
        raise ParameterError("[fit] needs rated_ah and error_v.")
    own = replace(resized, **cell, thermal=thermal)
    return Parameters(own, **_table(given, "string", Parameters), fit=Fit(**fit) if fit else None)


def written(parameters: Parameters) -> str:
    """The parameters as text, as `read_parameters` takes them."""
    cell, fit = parameters.cell, parameters.fit
    tables = {
        "cell": {"like": INR18650_20R.name} | vars(cell),
        "thermal": vars(cell.thermal),
        "string": vars(parameters),
    }
    lines = []
    for name, table in (tables | ({"fit": vars(fit)} if fit else {})).items():
        plain = {key: value for key, value in table.items() if isinstance(value, str | int | float | tuple)}
        lines += [
            f"[{name}]",
            *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in plain.items()),
            "",
        ]
    return "\n".join(lines)


def _table(given: dict[str, Any], name: str, owner: Any, **more: str) -> dict[str, Any]:
    kinds = {field.name: getattr(field.type, "__name__", "") for field in fields(owner)} | more
    kinds = {key: kind for key, kind in kinds.items() if kind in _KIND_WORDS}
    table = given.get(name, {})
    if not isinstance(table, dict):
        raise ParameterError(f"{name} must be a table, as in [{name}].")
    for key, value in table.items():
        if key not in kinds:
            raise ParameterError(f"[{name}] has no setting {key!r}. It has {', '.join(kinds)}.")
        if not _is_a(kinds[key], value):
            raise ParameterError(f"{key} must be {_KIND_WORDS[kinds[key]]}, not {value!r}.")
    return {key: tuple(value) if isinstance(value, list) else value for key, value in table.items()}


_KIND_WORDS = {"str": "text", "int": "a whole number", "float": "a number", "tuple": "a list of numbers"}


def _is_a(kind: str, value: Any) -> bool:
    if kind == "tuple":
        return isinstance(value, list) and all(_is_a("float", each) for each in value)
    return type(value).__name__ == kind or (kind == "float" and type(value) is int)
