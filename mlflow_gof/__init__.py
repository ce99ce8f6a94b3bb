"""Test whether a classifier's probabilities are true."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import GofError, GofWarning, LoggingError

if TYPE_CHECKING:
    from .diagnostics.findings.finding import Finding
    from .distinguishers.protocol import Distinguisher
    from .gof import gof_test
    from .jobs.adapt import adapt
    from .jobs.adapt_batch import Adaptation
    from .jobs.check import Check, check
    from .jobs.compare import Comparison, compare
    from .jobs.monitor import monitor
    from .jobs.monitor_status import MonitorStatus
    from .jobs.repair import Repair, repair
    from .jobs.status import Overview, status
    from .jobs.thresholds import thresholds
    from .result import GofResult

# MLflow imports this package for every evaluation, so the rest is loaded on first use.
_HOMES = {
    "distinguishers.protocol": ("Distinguisher",),
    "gof": ("gof_test",),
    "jobs.adapt": ("adapt",),
    "jobs.adapt_batch": ("Adaptation",),
    "jobs.check": ("Check", "check"),
    "jobs.thresholds": ("thresholds",),
    "jobs.compare": ("Comparison", "compare"),
    "jobs.monitor": ("monitor",),
    "jobs.monitor_status": ("MonitorStatus",),
    "jobs.repair": ("Repair", "repair"),
    "jobs.status": ("Overview", "status"),
    "diagnostics.findings.finding": ("Finding",),
    "result": ("GofResult",),
}

__all__ = [
    "Adaptation",
    "Check",
    "Comparison",
    "Distinguisher",
    "Finding",
    "GofError",
    "GofResult",
    "GofWarning",
    "LoggingError",
    "MonitorStatus",
    "Overview",
    "Repair",
    "adapt",
    "check",
    "compare",
    "gof_test",
    "monitor",
    "repair",
    "status",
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
