"""What holds while any job runs: it is quiet, it shows that it is alive, and it cleans up."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from .mlflow_internals import autologging_paused, with_default, without_active_model
from .progress import heartbeat


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as an exception, so that every ``finally`` runs and the run is marked as killed."""


@contextmanager
def as_a_job() -> Iterator[None]:
    """Run the block or function as a job, with lines of progress and a clean-up on SIGTERM.

    Autologging, the active model, and MLflow's download bars and links are off within it. Jobs may
    be nested, and may overlap in threads.
    """
    no_bars = with_default("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", False)
    no_links = with_default("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", True)  # "View run ..."
    with (
        _ending_cleanly(),
        autologging_paused(),
        without_active_model(),
        no_bars,
        no_links,
        heartbeat(),
    ):
        yield


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """On SIGTERM, raise an exception in the block, then kill the processes that it started.

    After that clean-up, the signal ends the process as it would have. A handler that the user has
    installed is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    process = psutil.Process()
    earlier = set(process.children(recursive=True))
    started: set[psutil.Process] | None = None  # once the signal has come

    def on_signal(number: int, frame: Any) -> None:
        nonlocal started
        signal.signal(number, signal.SIG_DFL)  # a second one ends it at once
        if os.getpid() != process.pid:  # a forked child has inherited this handler
            signal.raise_signal(number)
        started = set(process.children(recursive=True)) - earlier
        raise _Terminated

    signal.signal(signal.SIGTERM, on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for child in started or ():  # of a model that ran in this process
            with suppress(psutil.Error):
                child.kill()
        if started is not None:
            signal.raise_signal(signal.SIGTERM)
