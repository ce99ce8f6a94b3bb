"""The jobs' statistics without a tracking store, which would only add time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mlflow_gof.config import Options
from mlflow_gof.data.labels import Labels
from mlflow_gof.engine.course import Course
from mlflow_gof.engine.preparing import prepare
from mlflow_gof.engine.testing import run_test
from mlflow_gof.engine.trial import LocalTrial
from mlflow_gof.engine.weighing import Learned, weigh
from mlflow_gof.holdout.cases import Cases
from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.holdout.prediction import Prediction
from mlflow_gof.holdout.timeline import Times
from mlflow_gof.outputs.output import Output
from mlflow_gof.registry.rules import by_fit
from mlflow_gof.registry.standing import Batch, Standing
from mlflow_gof.stats.tolerance import scaled_tolerance

from .scenarios import Sample

VERDICTS = ("pass", "inconclusive", "fail")


def holdout_of(sample: Sample, options: Options) -> Holdout:
    output = Output(sample.proba, classes=list(range(sample.proba.shape[1])))
    labels = Labels.read(sample.y)
    prediction = Prediction.of(output, labels, options)
    return prepare(Cases.read(sample.X, labels, options), prediction, options)


def verdict(sample: Sample, seed: int = 0, **given: Any) -> str:
    options = Options.parse({"seed": seed, "n_jobs": 1, "report": False, **given})
    holdout = holdout_of(sample, options)
    return by_fit(
        run_test(holdout, options, scaled_tolerance(holdout.totals().uncertainty))
    ).verdict


def first_alarm(
    batches: Iterable[Sample], delta: float | None = None, remembers: bool = True, **given: Any
) -> float:
    """The number of the batch at which the monitor alarms, or infinity."""
    options = Options(n_jobs=1, delta=delta, **given)
    return _watch(((holdout_of(s, options), None) for s in batches), options, delta, remembers)


def day_of_alarm(life: Sample) -> float:
    """The same, with each ``date`` as a batch and a period. The table is read only once."""
    options, times = Options(n_jobs=1, time=False), Times.read(life.X["date"]).values
    holdout, days = holdout_of(life, options), (times == day for day in np.unique(times))
    return _watch(((holdout.take(day), times[day]) for day in days), options, None, True)


def _watch(
    batches: Iterable[tuple[Holdout, Any]], options: Options, delta: float | None, remembers: bool
) -> float:
    standing, learned, course = Standing(), Learned(), Course()
    for holdout, times in batches:
        trial = LocalTrial(holdout)
        n_rows, uncertainty = trial.totals.n_rows, trial.totals.uncertainty
        used = standing.scaled_on(n_rows, uncertainty).scaled_delta if delta is None else delta
        weighed = weigh(trial, options, used, learned, times, course)
        learned = weighed.learned if remembers else learned
        course = Course.joined([course, weighed.course or Course()])
        batch = Batch(
            0, 0, "", None, n_rows, weighed.log_e, uncertainty, judgement=weighed.judgement
        )
        if delta is None and len(holdout.classes) > 2:
            batch = replace(
                batch, n_classes=len(holdout.classes), log_e_by_class=weighed.log_e_by_class
            )
        standing = standing.after(batch, options.alpha)
        if standing.has_alarmed:
            return standing.wealth.n_batches
    return float("inf")
