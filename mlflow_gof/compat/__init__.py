"""What earlier releases stored, as today's code needs it. Nothing else knows of old names.

A pickle names each class by its module, so the old modules must still import. This file sees to
that, and is loaded with the package. Each other module here migrates one kind of stored thing as it
is read, and is loaded only where that happens.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = __name__.rpartition(".")[0]
# Old modules whose classes may be in a pickle, and where those classes are now.
_MOVED = {
    "registry": "jobs",
    "registry.check": "jobs.check",
    "registry.compare": "jobs.compare",
    "registry.monitor": "jobs.monitor",
    "registry.repair": "jobs.repair",
    "registry.thresholds": "jobs.thresholds",
    "stats.benefit": "diagnostics.gains",
    "stats.calibration": "diagnostics.calibration",
    "stats.classes": "diagnostics.rare_classes",
    "stats.dropped": "holdout.dropped",
    "stats.periods": "holdout.time.periods",
    "stats.rates": "diagnostics.rates",
    "stats.readouts": "core.readouts",
    "stats.tolerance": "core.tolerance",
    "stats.totals": "holdout.totals",
}


class _OldModules:
    """An import hook that Python asks only about modules that it has not found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != _ROOT or inner not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package="." not in inner)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", _ROOT)
        vars(module).update({k: v for k, v in vars(home).items() if isinstance(v, type)})


def keep_old_modules_importable() -> None:
    """Install the hook that imports a moved module under its old path."""
    sys.meta_path.append(_OldModules())


class OpensOldPickles:
    """A base class whose pickles are migrated as they are opened, by ``compat.pickles``.

    A field that was added since the pickle was made reads its default.
    """

    def __setstate__(self, stored: dict[str, Any]) -> None:
        from .pickles import current_fields

        vars(self).update(current_fields(type(self), stored))
