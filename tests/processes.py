import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress


class Server:
    """A real `mlflow server` or `mlflow models serve`, on loopback."""

    def __init__(self, folder, *arguments, python=sys.executable):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        address = ["--host", "127.0.0.1", "--port", str(self.port), "--workers", "1"]
        path = os.pathsep.join([os.path.dirname(python), os.environ["PATH"]])
        with open(folder / "server.log", "w") as log:
            self.process = subprocess.Popen(
                [python, "-m", "mlflow", *arguments, *address],
                cwd=folder,
                env={**os.environ, "PATH": path, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), urllib.request.urlopen(f"{self.url}/health", timeout=5):
                return
            time.sleep(0.2)
        self.stop()
        raise RuntimeError((folder / "server.log").read_text())

    def stop(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()
