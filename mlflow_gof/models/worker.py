"""A process that holds one model, and answers for its ``Caller`` until its parent goes."""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
from typing import IO, Any

from ..errors import GofError, describe
from .wire import send


class LoadError(GofError):
    """The model did not load. The message is the cause alone."""


def serve(replies: IO[bytes], parent: int, is_foreign: bool) -> None:
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    requests, sys.stdin = os.fdopen(os.dup(0), "rb"), open(os.devnull)  # noqa: SIM115
    caller = None
    while True:
        try:
            method, arguments = pickle.load(requests)
        except EOFError:
            os._exit(0)
        try:
            if caller is None:
                caller, value = _load(*arguments), None
            else:
                value = getattr(caller, method)(*arguments)
            send((value, None), replies, is_foreign)
        except Exception as error:
            known = error if isinstance(error, GofError) else GofError(describe(error))
            send((None, known), replies, is_foreign)


def _load(folder: str, settings: dict[str, Any], options: Any, route: str | None) -> Any:
    try:
        import mlflow

        from .caller import Caller

        model = mlflow.pyfunc.load_model(folder, **settings)
    except Exception as error:
        raise LoadError(describe(error)) from None
    return Caller.of(model, options, route)


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot end us, and a busy model would not notice."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
