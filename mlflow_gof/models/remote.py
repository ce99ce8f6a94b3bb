"""A model in a process of its own, so that its modules, libraries and crashes stay there."""

from __future__ import annotations

import json
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import GofError
from .wire import READY, send

# The two pipes move to descriptors of their own, so that the model and the tools that it runs can
# neither read requests nor write replies. In another environment, this package alone is added, and
# none of the folder that it is installed in.
_START = """
import importlib.util, json, os, sys
sys.stdout.flush()
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
package, path, parent, scratch = json.loads(sys.argv.pop())
sys.path[:] = [entry for entry in sys.path if entry] if path is None else path
if path is None:
    spec = importlib.util.spec_from_file_location("mlflow_gof", package + "/__init__.py")
    sys.modules["mlflow_gof"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["mlflow_gof"])
from mlflow_gof.models.worker import serve
serve(requests, replies, parent, scratch, path is None)
"""


class Remote:
    """A proxy for the ``Caller`` in another process, with the same methods."""

    def __init__(self, environment: tuple[str, dict[str, str]] | None, scratch: str) -> None:
        """Start the process.

        ``environment`` is another environment's Python and variables, or ``None`` for this one. The
        process removes the folder ``scratch`` if its parent dies first.
        """
        python, variables = environment or (sys.executable, None)
        self._is_foreign = environment is not None
        path = None if environment else _path_without_models()
        settings = json.dumps([str(Path(__file__).parents[1]), path, os.getpid(), scratch])
        self._process = subprocess.Popen(
            [python, "-c", _START, settings],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=variables,
            start_new_session=True,  # so that what the model starts ends with it
        )
        self._is_ready = False
        self._watcher = threading.Thread(target=self._end_group_with_it, daemon=True)
        self._watcher.start()

    def __getattr__(self, method: str) -> Any:
        return partial(self._ask, method)

    def close(self) -> None:
        """Kill the process and whatever it started, and close the pipes."""
        self._process.kill()
        self._watcher.join()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def _end_group_with_it(self) -> None:
        """Wait for the process to end, and then kill its process group.

        A child that outlived the process could hold its pipes open, and so hide its death.
        """
        self._process.wait()
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call a method in the process, and return its value or raise its error."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        try:
            while not self._is_ready:  # what Python printed as it started is no reply
                if not (line := replies.readline()):
                    raise EOFError
                self._is_ready = line.endswith(READY)
            send((method, arguments), requests, self._is_foreign)
            if os.name == "posix":  # once polars is imported, Ctrl-C no longer breaks off a read
                select.select([replies], [], [])
            value, error = pickle.load(replies)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise GofError(self._how_it_ended()) from None
        if error is not None:
            raise error
        return value

    def _how_it_ended(self) -> str:
        """Return the error message for a process that has stopped answering."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        status = self._process.returncode
        if status == -getattr(signal, "SIGKILL", 9):
            return "The model's process was killed, most likely for memory. Lower batch_size."
        return (
            f"The model's process died with status {status}. What it printed is on standard "
            "error. Check that it runs on these rows outside the test."
        )


def _path_without_models() -> list[str]:
    """Return ``sys.path`` without the code that MLflow leaves on it for each loaded model."""
    return [
        entry for entry in sys.path if not (Path(entry).parent / "MLmodel").exists() or not entry
    ]
