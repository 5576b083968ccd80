"""Modules that earlier releases named in a config.yaml or in the manual still import.

Files now hold public names, so a module that moves from here on needs no row.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "errors": "support.errors",
    "figures": "reporting.figures",
    "models.error": "models.error_models",
    "orbits.charts": "orbits.coordinates",
    "orbits.problem": "satellites.orbit_problem",
    "orbits.tube": "satellites.tube",
    "problems.box": "events.convex",
    "problems.deviation": "simulation.deviation",
    "problems.event": "events.event",
    "problems.shapes": "events.shapes",
}
_HOMES = {f"lightning_fp.{old}": f"lightning_fp.{new}" for old, new in MOVED.items()}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_HOMES[module.__name__])
