"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from tqdm import tqdm

_SECONDS = 60.0  # between lines: often enough for a scheduler's watchdog, and seldom for a log
_stages: list[_Bar] = []
_BEATING = threading.Lock()


class _Bar(tqdm):
    """A progress bar that counts even when it is not shown, and starts no thread."""

    monitor_interval = 0
    stage, done = "", 0

    def update(self, n: Any = 1) -> None:
        self.done += n
        super().update(n)


@contextmanager
def progress_bar(description: str, total: int, unit: str) -> Iterator[tqdm]:
    """Yield a bar for one stage of the work, which ``heartbeat`` also reports while it lasts."""
    with _Bar(
        desc=description, total=total, unit=f" {unit}", disable=None, delay=1, leave=False
    ) as bar:
        bar.stage = f" {description}: {{:,}} of {total:,} {unit}."
        _stages.append(bar)
        try:
            yield bar
        finally:
            _stages[:] = [other for other in _stages if other is not bar]


@contextmanager
def heartbeat() -> Iterator[None]:
    """Write a line of progress each minute within the block, unless stderr is a terminal.

    Of several jobs at once, only the first writes lines.
    """
    if sys.stderr is None or sys.stderr.isatty() or not _BEATING.acquire(blocking=False):
        yield
        return
    start, is_done = time.monotonic(), threading.Event()

    def beat() -> None:
        while not is_done.wait(_SECONDS):
            stage = "".join(bar.stage.format(bar.done) for bar in _stages[-1:])
            elapsed = timedelta(seconds=round(time.monotonic() - start))
            print(f"mlflow-gof: still working after {elapsed}.{stage}", file=sys.stderr, flush=True)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()
        _BEATING.release()
