"""Fit a distinguisher on some rows and score others, safely and in parallel."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..config import Options
from ..distinguishers.protocol import Procedure, Scored, Scorer
from ..errors import GofError, describe
from ..holdout.holdout import Holdout
from ..progress import progress_bar
from ..stats.sampling import keeping_rates, stream, subsample
from ..stats.units import Split
from ..stats.weights import Weights

T = TypeVar("T")

_thread_pools = cache(ThreadpoolController)  # finding the libraries takes a while
# BLAS's thread count is process-wide. Calls from several threads take turns, or one would
# "restore" what another had changed.
_TURN = threading.RLock()


def fit_each(
    procedure: Procedure, holdout: Holdout, splits: Sequence[Split], options: Options
) -> list[Scorer]:
    """Return, for each split, a distinguisher that has seen only that split's training rows.

    A fit on a large table uses a sample of the rows. Consecutive splits then share one fit, for as
    long as the training rows that they have in common are enough for that sample.
    """
    limit, may_share = procedure.max_training_rows, _may_share_fits(procedure, holdout)
    training: dict[int, np.ndarray] = {}  # for the first split of each run that shares a fit
    firsts: list[int] = []
    for index, split in enumerate(splits):
        first, rows = index, split.is_training
        if may_share and firsts and (common := training[firsts[-1]] & rows).sum() >= limit:
            first, rows = firsts[-1], common
        training[first] = rows
        firsts.append(first)
    tasks = [
        partial(fit_on, procedure, holdout, np.flatnonzero(rows), stream(options.seed, "fits", k))
        for k, rows in training.items()
    ]
    fits = dict(zip(training, run_fits(tasks, procedure.thread_safe, options.n_jobs), strict=True))
    return [fits[first] for first in firsts]


def _may_share_fits(procedure: Procedure, holdout: Holdout) -> bool:
    """Return whether several splits may share a fit on a sample of their common training rows.

    They may not if the sample would lose groups, periods or a rare class's rows.

    Rarity is judged by the model, so that no held-out label affects which rows a fit sees.
    """
    limit = procedure.max_training_rows
    if not holdout.units.are_rows or holdout.n_rows < limit:
        return False
    return keeping_rates(holdout.distribution().sum(axis=0) + 1, limit) is None


def fit_on(
    procedure: Procedure, holdout: Holdout, rows: np.ndarray, rng: np.random.Generator
) -> Scorer:
    """Fit a distinguisher on the rows with these indices, or on a sample if they are too many."""
    training = at_most(procedure.max_training_rows, holdout, rows, rng)
    with _blamed_on_distinguisher():
        return procedure.fit(training, rng)


def at_most(limit: int, holdout: Holdout, rows: np.ndarray, rng: np.random.Generator) -> Holdout:
    """Return the indexed ``rows``, or a sample of about ``limit`` of them if they are more.

    Rare classes are oversampled and reweighted.
    """
    labels, n_classes = holdout.labels[rows], len(holdout.classes)
    rates = keeping_rates(np.bincount(labels, minlength=n_classes), limit)
    if rates is None:
        return holdout.take(subsample(rows, limit, rng))
    kept = holdout.take(rows[rng.random(len(rows)) < rates[labels]])
    weights = (kept.weights.rows if kept.weights else 1) / rates[kept.labels]
    return replace(kept, weights=Weights.of(weights, kept.labels, n_classes))


def score_rows(scorer: Scorer, rows: Holdout) -> Scored:
    """Score the rows, and check that the scores are (rows, classes) with no NaN."""
    with _blamed_on_distinguisher():
        scored = scorer(rows.features, rows.proba, rows.reference_logs())
    scores, expected = scored.scores, (rows.n_rows, len(rows.classes))
    if scores.shape != expected:
        raise GofError(
            f"The distinguisher returned scores of shape {scores.shape}. "
            f"It must return one score per row and class: {expected}."
        )
    if np.isnan(scores).any():
        raise GofError("The distinguisher returned NaN scores. It must score every row and class.")
    return scored


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block, and make other callers wait their turn.

    Our matrices are small, so more threads would mostly wait for each other.
    """
    with _TURN, _limit_blas():
        yield


def run_fits(tasks: Sequence[Callable[[], T]], thread_safe: bool, n_jobs: int) -> list[T]:
    """Run the tasks, in threads if that is safe, and return their values in order.

    The last starts first, since callers put the slowest there.

    Each of our own fits gets one thread, so ``n_jobs`` changes the time and never a number.
    """
    with _TURN, progress_bar("Fitting", len(tasks), "fits") as bar:

        def run(task: Callable[[], T]) -> T:
            value = task()
            bar.update()
            return value

        workers = min(len(tasks), _usable_cores() if n_jobs == -1 else n_jobs)
        with one_blas_thread() if thread_safe else nullcontext():
            if workers == 1 or not thread_safe:
                return [run(task) for task in reversed(tasks)][::-1]
            pool = ThreadPoolExecutor(workers, initializer=_limit_blas)  # MKL limits per thread
            try:
                return list(pool.map(run, reversed(tasks)))[::-1]
            finally:  # after an error or Ctrl-C, do not start the remaining fits
                pool.shutdown(wait=False, cancel_futures=True)


def _limit_blas() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _blamed_on_distinguisher() -> Iterator[None]:
    try:
        yield
    except (GofError, MemoryError):
        raise
    except Exception as error:
        raise GofError(
            f"The distinguisher failed: {describe(error)}. Fix it, or choose another with the "
            "distinguisher option."
        ) from error
