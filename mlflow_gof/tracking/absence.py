"""Tell the store's answer that something does not exist from its failure to answer."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

import mlflow

_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")
# A missing alias has the code of any bad argument, as has an ID that no run of this store can have.
_ABSENT_BY_MESSAGE = re.compile(r"not found|does not exist|invalid run id", re.IGNORECASE)


def is_absence(error: BaseException) -> bool:
    """Return whether the store has answered that what was asked for does not exist.

    ``BAD_REQUEST`` is no such answer: SQL stores give it to most database errors, timeouts too.
    """
    if not isinstance(error, mlflow.MlflowException):
        return False
    if error.error_code == "INVALID_PARAMETER_VALUE":
        return bool(_ABSENT_BY_MESSAGE.search(error.message))
    return error.error_code in _ABSENT


def is_refusal(error: BaseException) -> bool:
    """Return whether the store has answered that the user lacks a permission."""
    if not isinstance(error, mlflow.MlflowException):
        return False
    # MLflow 2 gives a 403 in plain text the code of an internal error.
    return error.error_code == "PERMISSION_DENIED" or "error code 403 " in error.message


@contextmanager
def unless_absent() -> Iterator[None]:
    """Leave the block if what it asks the store for does not exist, and raise any other error."""
    try:
        yield
    except mlflow.MlflowException as error:
        if not is_absence(error):
            raise
