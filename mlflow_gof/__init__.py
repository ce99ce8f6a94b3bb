"""Test whether a classifier's probabilities are true."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import GofError, GofWarning, LoggingError

if TYPE_CHECKING:
    from .distinguishers.protocol import Distinguisher
    from .gof import gof_test
    from .result import GofResult

# MLflow imports this package for every evaluation, so the rest is loaded on first use.
_HOMES = {
    "Distinguisher": ".distinguishers.protocol",
    "GofResult": ".result",
    "gof_test": ".gof",
}

__all__ = [
    "Distinguisher",
    "GofError",
    "GofResult",
    "GofWarning",
    "LoggingError",
    "gof_test",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
