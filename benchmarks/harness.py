"""Seeded parallel trials, Markdown tables and a scratch store, for every benchmark."""

from __future__ import annotations

import argparse
import hashlib
import logging
import multiprocessing
import os
import re
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

import mlflow_gof
from mlflow_gof import GofResult, gof_test

CACHE = Path(__file__).parent / ".cache"
Rows = Iterator[Sequence[Any]]  # a table's header, and then its rows
T = TypeVar("T")

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")


@dataclass(frozen=True)
class Effort:
    """How much a benchmark does, and on which data. The defaults give the published figures."""

    is_quick: bool = False
    for_design: bool = False
    fixed_trials: int | None = None

    def trials(self, published: int) -> int:
        return 1 if self.is_quick else self.fixed_trials or published

    def rows(self, published: int) -> int:
        return min(published, 600) if self.is_quick else published

    def either(self, published: T, quick: T) -> T:
        return quick if self.is_quick else published


@cache
def results_folder() -> Path:
    """Return the folder for what was measured with the package's source as it now stands."""
    files = sorted(Path(mlflow_gof.__file__).parent.rglob("*.py"))
    return CACHE / hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]


def arguments(description: str | None, **more: dict[str, Any]) -> argparse.Namespace:
    """Parse the command line of a script in ``examples/paper``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    warnings.simplefilter("ignore")
    return parser.parse_args()


def in_parallel(work: Callable[..., T], cases: Sequence[Sequence[Any]]) -> list[T]:
    """Return ``work(*case)`` for each case, with one process for each core."""

    def run(case: Sequence[Any]) -> T:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work(*case)

    return Parallel(-1 if len(cases) > 3 else 1)(delayed(run)(case) for case in cases)


def trials(name: str, count: int, trial: Callable[[np.random.Generator, int], Any]) -> np.ndarray:
    """Return ``trial(rng, index)`` for each index. The data's seed comes from the name."""
    seed = zlib.crc32(name.encode())
    cases = [(np.random.default_rng([seed, index]), index) for index in range(count)]
    return np.array(in_parallel(trial, cases), dtype=float)


def quiet_test(sample: Any, seed: int, **options: Any) -> GofResult:
    """Test a sample on one core, since the trials use the others, and without the report."""
    return gof_test(
        sample.X, sample.y, sample.proba, seed=seed, n_jobs=1, **{"report": False, **options}
    )


def exact_test_rejects(result: GofResult) -> float:
    """Return 1 or 0, or NaN for a result that has no exact test."""
    return np.nan if result.exact_p_value is None else float(result.exact_p_value <= 0.05)


def shares(values: Iterable[float]) -> list[str]:
    """Return two decimals of each, which is all that a few hundred trials support."""
    return ["n/a" if np.isnan(value) else f"{value:.2f}" for value in values]


def table_lines(rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """Yield the Markdown of a table whose first row is its header."""
    for number, row in enumerate(rows):
        yield f"| {' | '.join(map(_cell, row))} |"
        if number == 0:
            yield "|" + " --- |" * len(row)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, with each row as soon as it is ready."""
    print(f"\n{title}\n")
    for line in table_lines(chain([header], rows)):
        print(line, flush=True)


def seconds(work: Callable[[], T]) -> tuple[float, T]:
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


def in_new_process(work: Callable[..., T], *inputs: Any) -> T:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(work, *inputs).result()


def peak_megabytes() -> int:
    """Return this process's peak resident memory (Linux)."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 // 10**6


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "n/a" if np.isnan(value) else f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
