"""Keeps every released name importable. `_moved.toml` lists the old names, for `fleet` too, as all may import this."""

import sys
import tomllib
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_OLD = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
MOVED: dict[str, str] = _OLD["modules"]


def _old_attribute(module: ModuleType, name: str) -> Any:
    names = _OLD["names"][module.__name__]
    if name == "__all__":  # for `import *`
        return [*names, *(each for each in vars(module) if not each.startswith("_"))]
    if name not in names:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    elsewhere, _, new_name = names[name].rpartition(":")
    return getattr(import_module(elsewhere) if elsewhere else module, new_name)


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_attribute, module)
        super().exec_module(module)


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in _OLD["names"] and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
            return spec
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])  # Python hands out what it finds here


# First, or a moved package's modules would be found in its new folder and loaded a second time.
sys.meta_path.insert(0, _OldModules())
