"""Arguments, seeded parallel trials and Markdown tables for every benchmark."""

from __future__ import annotations

import argparse
import inspect
import io
import logging
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from mlflow_gof import GofResult, gof_test

RELEASE = "e34de91"
ALONE = {"action": "store_true", "help": "leave out the other tests, which take longest"}
MOST_TRIALS = {"type": int, "default": sys.maxsize, "help": "the most trials for any setting"}

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")


def arguments(description: str | None, **more: dict[str, Any]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    return parsed


def n_trials(parsed: argparse.Namespace, full: int) -> int:
    """For a benchmark that takes ``--trials``."""
    return 1 if parsed.quick else min(full, parsed.trials)


def trials(name: str, count: int, trial: Callable[[np.random.Generator, int], Any]) -> np.ndarray:
    """Run ``trial(rng, index)`` on every core. The data's seed comes from the name."""

    def run(index: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trial(np.random.default_rng([zlib.crc32(name.encode()), index]), index)

    jobs = -1 if count > 3 else 1
    return np.array(Parallel(jobs)(delayed(run)(index) for index in range(count)), dtype=float)


def quiet_test(sample: Any, seed: int, **options: Any) -> GofResult:
    """On one core, since the trials use the others, and without the report."""
    return gof_test(
        sample.X, sample.y, sample.proba, seed=seed, n_jobs=1, **{"report": False, **options}
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


@contextmanager
def scratch_store() -> Iterator[None]:
    import mlflow

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
        mlflow.create_experiment("benchmark", artifact_location=f"{folder}/artifacts")
        mlflow.set_experiment("benchmark")
        yield


def log_sklearn(model: Any) -> str:
    import mlflow

    with mlflow.start_run():
        settings = {"pip_requirements": [], "serialization_format": "cloudpickle"}
        return mlflow.sklearn.log_model(model, "model", **settings).model_uri


def in_new_process(work: Callable[..., Any], *inputs: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *inputs).result()


def extract_release(commit: str, folder: Path) -> None:
    """That commit's package, from git history."""
    command = ["git", "archive", "--format=zip", commit, "mlflow_gof"]
    root = Path(__file__).parents[1]
    archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)


def in_release(work: Callable[..., Any], *inputs: Any) -> Any:
    """In a new process whose package is that of ``RELEASE``."""
    with tempfile.TemporaryDirectory() as folder:
        extract_release(RELEASE, Path(folder))
        sys.path.insert(0, folder)
        try:
            return in_new_process(_from_folder, folder, work, *inputs)
        finally:
            sys.path.remove(folder)


def _from_folder(folder: str, work: Callable[..., Any], *inputs: Any) -> Any:
    assert Path(inspect.getfile(GofResult)).is_relative_to(folder)
    try:
        return work(*inputs)
    finally:  # idle workers would keep this process alive for minutes
        for worker in multiprocessing.active_children():
            worker.terminate()


def peak_megabytes() -> int:
    """This process's peak resident memory (Linux)."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 // 10**6


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "n/a" if np.isnan(value) else f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
