"""The ``mlflow-gof`` command."""

from .commands import main

__all__ = ["main"]
