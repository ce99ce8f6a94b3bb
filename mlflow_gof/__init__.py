"""Test whether a classifier's probabilities are true."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import GofError, GofWarning, LoggingError

if TYPE_CHECKING:
    from .distinguishers.protocol import Distinguisher
    from .gof import gof_test
    from .registry.check import Check, check, thresholds
    from .registry.compare import Comparison, compare
    from .registry.monitor import MonitorStatus, monitor
    from .registry.repair import Repair, repair
    from .result import Finding, GofResult

# MLflow imports this package for every evaluation, so the rest is loaded on first use.
_HOMES = {
    "Check": ".registry.check",
    "Comparison": ".registry.compare",
    "Distinguisher": ".distinguishers.protocol",
    "Finding": ".result",
    "GofResult": ".result",
    "MonitorStatus": ".registry.monitor",
    "Repair": ".registry.repair",
    "check": ".registry.check",
    "compare": ".registry.compare",
    "gof_test": ".gof",
    "monitor": ".registry.monitor",
    "repair": ".registry.repair",
    "thresholds": ".registry.check",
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
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
