"""The jobs' statistics without a tracking store, which would only add time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mlflow_gof.config import Options
from mlflow_gof.data.labels import Labels
from mlflow_gof.engine.bets import batch_log_e
from mlflow_gof.engine.memory import Memory
from mlflow_gof.engine.testing import run_test
from mlflow_gof.holdout.building import build_holdout
from mlflow_gof.holdout.cases import Cases
from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.holdout.prediction import Prediction
from mlflow_gof.outputs.forms import Output
from mlflow_gof.registry.standing import Batch, Standing
from mlflow_gof.stats.tolerance import scaled_tolerance
from mlflow_gof.stats.verdicts import decide

from .scenarios import Sample

VERDICTS = ("pass", "inconclusive", "fail")


def holdout_of(sample: Sample, options: Options) -> Holdout:
    output = Output(sample.proba, classes=list(range(sample.proba.shape[1])))
    labels = Labels.read(sample.y)
    prediction = Prediction.of(output, labels, options)
    return build_holdout(Cases.read(sample.X, labels, options), prediction, options)


def verdict(sample: Sample, seed: int = 0, **given: Any) -> str:
    options = Options.parse({"seed": seed, "n_jobs": 1, "report": False, **given})
    holdout = holdout_of(sample, options)
    totals = holdout.totals()
    result = run_test(holdout, options, scaled_tolerance(totals.uncertainty))
    if result.segments is not None and result.segments["reject"].any():
        return "fail"
    return decide(result, totals, result.tolerance, options.alpha)[0]


def first_alarm(
    batches: Iterable[Sample], delta: float | None = None, remembers: bool = True
) -> float:
    """The number of the batch at which the monitor alarms, or infinity."""
    options, standing, memory = Options(n_jobs=1), Standing(), Memory()
    for sample in batches:
        holdout = holdout_of(sample, options)
        n_rows, uncertainty = holdout.n_rows, holdout.totals().uncertainty
        used = standing.scaled_on(n_rows, uncertainty).scaled_delta if delta is None else delta
        log_e = batch_log_e(holdout, options, used, memory).tolist()
        memory = memory.after(holdout) if remembers else memory
        standing = standing.after(Batch(0, 0, "", None, n_rows, log_e, uncertainty), options.alpha)
        if standing.has_alarmed:
            return standing.wealth.n_batches
    return float("inf")
