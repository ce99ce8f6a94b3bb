"""The errors and the warning that the package raises."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from typing import Any


class GofError(ValueError):
    """A problem that the user can fix. The message gives the cause and the fix."""

    # What may be stored of it. The message may quote cells, or another library's error.
    _summary = "its predictions could not be read for these rows and labels"


class LoggingError(GofError):
    """An error that says that the work was done, but MLflow did not record it.

    Parameters
    ----------
    message : str
        The cause and the fix.
    result : object, optional
        What was computed, such as a ``GofResult`` or a ``Check``. It is kept as the attribute
        ``result``.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class RowError(GofError):
    """An error that names a row by its number."""


class TrialError(GofError):
    """An error that says that a corrected model failed its trial, and so was not logged."""


class GofWarning(UserWarning):
    """A warning that the test ran, but one of its assumptions looks doubtful."""


def summarised(error: GofError, summary: str) -> GofError:
    """Return the error, with a clause that says what went wrong and quotes no data."""
    error._summary = summary
    return error


def summary_of(error: GofError) -> str:
    """Return the clause that stands for the error in the store."""
    return error._summary


def warn(message: str) -> None:
    """Raise a ``GofWarning`` at the user's line, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    ours = (__package__, "contextlib", "mlflow")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GofWarning, stacklevel=level)


def examples(values: Iterable[Any], limit: int = 8) -> str:
    """Quote the first few values for a message."""
    items = [v.item() if hasattr(v, "item") else v for v in values]
    shown = ", ".join(repr(v)[:60] for v in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """Return a sentence that names the closest known word, or an empty string if none is close."""
    from difflib import get_close_matches

    by_text = {str(k).casefold(): k for k in known}
    close = get_close_matches(str(word).casefold(), list(by_text), n=1)
    return f" Did you mean {by_text[close[0]]!r}?" if close else ""


def describe(error: BaseException) -> str:
    """Return another library's exception as text that is short enough to quote in a message."""
    text = " ".join(str(error).split())
    if len(text) > 600:
        text = f"{text[:250]} ... {text[-350:]}"
    return f"{type(error).__name__}: {text}"
