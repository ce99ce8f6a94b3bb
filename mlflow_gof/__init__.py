"""Test whether a classifier's probabilities are true."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import GofError, GofWarning, LoggingError

if TYPE_CHECKING:
    from .distinguishers.protocol import Distinguisher
    from .gof import gof_test
    from .registry.check import Check, check
    from .registry.compare import Comparison, compare
    from .registry.monitor import MonitorStatus, monitor
    from .registry.repair import Repair, repair
    from .registry.thresholds import thresholds
    from .result import Finding, GofResult

# MLflow imports this package for every evaluation, so the rest is loaded on first use.
_HOMES = {
    "distinguishers.protocol": ("Distinguisher",),
    "gof": ("gof_test",),
    "registry.check": ("Check", "check"),
    "registry.thresholds": ("thresholds",),
    "registry.compare": ("Comparison", "compare"),
    "registry.monitor": ("MonitorStatus", "monitor"),
    "registry.repair": ("Repair", "repair"),
    "result": ("Finding", "GofResult"),
}

__all__ = [
    "Check",
    "Comparison",
    "Distinguisher",
    "Finding",
    "GofError",
    "GofResult",
    "GofWarning",
    "LoggingError",
    "MonitorStatus",
    "Repair",
    "check",
    "compare",
    "gof_test",
    "monitor",
    "repair",
    "thresholds",
]


def __getattr__(name: str) -> Any:
    if name == "spark":
        return import_module(".spark", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
