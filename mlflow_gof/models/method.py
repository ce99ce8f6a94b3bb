"""One way to call a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    """A callable of a model, with what the model records about its output."""

    name: str
    call: Callable[[Any], Any]
    classes: list[Any] | None = None
    gives_probabilities: bool = False
    trained_on_indices: bool = False
    is_pyfunc: bool = False  # MLflow enforces the signature on this call
    twin: Callable[[Any], Any] | None = None  # what the pyfunc calls on the same raw model
    id2label: list[Any] | None = None
    feeds: tuple[str, ...] = ()  # the forms of input to try, if not the usual ones
