"""A process that holds one model, and answers for its ``Caller`` until its parent goes."""

from __future__ import annotations

import os
import pickle
import shutil
import signal
import threading
import time
from functools import partial
from typing import IO, Any, NoReturn

from ..errors import GofError, describe
from .wire import READY, send

_ENDING = threading.Lock()


class LoadError(GofError):
    """The model did not load. The message is the cause alone."""

    may_be_the_environment = True

    @classmethod
    def of(cls, error: BaseException) -> LoadError:
        """Return the error for this cause. One of MLflow or the store is no package's fault."""
        failure, first = cls(describe(error)), error
        while (earlier := first.__cause__ or first.__context__) is not None:
            first = earlier
        library = type(first).__module__.partition(".")[0]
        failure.may_be_the_environment = library != "mlflow" and not isinstance(first, OSError)
        return failure


def serve(
    requests: IO[bytes], replies: IO[bytes], parent: int, scratch: str, is_foreign: bool
) -> None:
    """Answer requests until the pipe closes or the process ``parent`` ends.

    The first request loads the model, and each later one calls a method of its ``Caller``. A reply
    is a pair of a value and an error.
    """
    threading.Thread(target=_exit_with, args=(parent, scratch), daemon=True).start()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            after_in_child=partial(_disconnect, requests.fileno(), replies.fileno())
        )
    replies.write(READY)
    replies.flush()
    caller = None
    while True:
        try:
            method, arguments = pickle.load(requests)
        except EOFError:
            _end(scratch)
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
        raise LoadError.of(error) from None
    return Caller.of(model, options, route)


def _exit_with(parent: int, scratch: str) -> None:
    """End this process when its parent has gone.

    A parent that is killed cannot end it, and a busy model would not notice.
    """
    while os.getppid() == parent:
        time.sleep(0.2)
    _end(scratch)


def _end(scratch: str) -> NoReturn:
    """Remove ``scratch``, and end this process and all that the model has started.

    The lock lets only one thread do this.
    """
    with _ENDING:
        shutil.rmtree(scratch, ignore_errors=True)
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        os._exit(1)


def _disconnect(*descriptors: int) -> None:
    """Point the descriptors at the null device, in a forked child.

    The child would otherwise keep the pipes open after this process has died.
    """
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in descriptors:
        os.dup2(nothing, descriptor, inheritable=False)
    os.close(nothing)
