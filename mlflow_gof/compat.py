"""What earlier releases stored, as today's code needs it. Nothing else knows of old names.

A pickle names each class by its module, so the old modules must still import, and its fields by
their names at the time. A series in MLflow holds JSON with the keys of the format that wrote it.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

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
_RENAMED_FIELDS = {"class_doubts": "class_uncertainties", "doubt": "summed_uncertainty"}
# The keys of a series in formats 1 to 3.
_RENAMED_KEYS = {
    "course": "period_sums",
    "judgement": "period_evidence",
    "swings": "is_overdispersed",
    "wealth": "e_process",
}


class _OldModules:
    """An import hook that Python asks only about modules that it has not found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != __package__ or inner not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package="." not in inner)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", __package__)
        vars(module).update({k: v for k, v in vars(home).items() if isinstance(v, type)})


def keep_old_modules_importable() -> None:
    sys.meta_path.append(_OldModules())


class OpensOldPickles:
    """A base class. A field that was added since the pickle was made reads its default."""

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # Version 0.1 had an underscore before some names.
        state = {_RENAMED_FIELDS.get(k, k).lstrip("_"): value for k, value in stored.items()}
        kind = type(self).__name__
        if kind == "Totals" and "group_squares" in state:  # 0.2 counted a group as one row
            per_row = state.pop("group_squares") / state["counts"].sum()
            state["noise"] = state["noise"] * [per_row, 1]
        if kind == "GofResult" and "tolerance" not in state:  # 0.1
            tolerance = import_module(".core.tolerance", __package__).Tolerance
            state |= {"tolerance": tolerance(state["options"]["delta"]), "left_out": {}}
        if kind == "MonitorStatus" and state["result"]:  # 0.1 had the tolerance in the result alone
            state.setdefault("delta", state["result"].tolerance.delta)
        vars(self).update(state)


def with_current_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """For a batch or a ledger, and the parts within it whose keys are not users' names."""
    renamed = {_RENAMED_KEYS.get(key, key): value for key, value in stored.items()}
    inner = [key for key in ("opening", "period_evidence") if renamed.get(key)]
    return renamed | {key: with_current_keys(renamed[key]) for key in inner}


def with_sums_by_time(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """For a batch or a ledger. Format 3 had sums by the series' one time, which has this name."""
    rest = {key: value for key, value in stored.items() if key != "period_sums"}
    sums = stored.get("period_sums")
    return {**rest, "sums_by_time": {name: sums}} if sums and sums["periods"] else rest
