"""Cross-validation, and models that have seen the labels: on real features, with a known truth."""

from __future__ import annotations

import zlib
from functools import cache
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from joblib import Memory
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import KFold, cross_val_predict

from mlflow_gof import gof_test
from mlflow_gof.config import Options
from mlflow_gof.diagnostics.retests import retest_win
from mlflow_gof.holdout.violations import HAS_SEEN
from mlflow_gof.models.loading import holding_models
from mlflow_gof.table import Table
from mlflow_gof.tracking.sources import ModelSource

from . import scenarios
from .datasets import tabular_model
from .harness import CACHE, Effort, Rows, trials
from .pairs import classifier
from .references import MODEL_NAMES, loaded
from .scenarios import Sample
from .versions import FOR_DESIGN, MODELS, SET_ASIDE

KINDS = ["logistic", "deep boosting", "forest", "network"]
QUIET: dict[str, Any] = {"n_jobs": 1, "report": False}


@cache
def _tables(effort: Effort) -> list[str]:
    return effort.either(FOR_DESIGN if effort.for_design else SET_ASIDE, ["MplsStops"])


def _model(kind: str, seed: int) -> Any:
    learner = classifier(kind).set_params(random_state=seed)
    return tabular_model(learner.set_params(n_estimators=50) if kind == "forest" else learner)


class _OnHalf(BaggingClassifier):
    """An algorithm on a half of its rows that is drawn anew for each training set."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> _OnHalf:
        self.random_state = zlib.crc32(np.asarray(y).tobytes(), self.random_state)
        return super().fit(X, y)


def _on_half(kind: str, seed: int) -> Any:
    """Return one of any number of algorithms that are equally good, and differ on each row."""
    learner = _model(kind, seed)[-1]
    return tabular_model(_OnHalf(learner, 1, max_samples=0.5, bootstrap=False, random_state=seed))


def _truth_of(effort: Effort, index: int) -> str:
    return "logistic" if index // len(_tables(effort)) % 2 else "tuned boosting"


@Memory(CACHE, verbose=0).cache
def _source_of_truth(table: str, kind: str) -> Any:
    """Return the model from which the labels are drawn, than which no honest one is better."""
    return tabular_model(classifier(kind)).fit(*loaded(table).training)


def brier(proba: np.ndarray, labels: np.ndarray) -> float:
    return float(((proba - np.eye(proba.shape[1])[labels]) ** 2).sum(axis=1).mean())


def _drawn(effort: Effort, index: int, n_rows: int, rng: np.random.Generator) -> Sample:
    """Return a table's rows, with labels from its logistic model or from its tuned booster."""
    tables = _tables(effort)
    rows = loaded(tables[index % len(tables)]).some_rows(n_rows, rng)
    truth = rows.probas[_truth_of(effort, index)]
    logits = np.log(truth.clip(1e-9, 1))
    return scenarios.draw(rows.X.reset_index(drop=True), logits, logits, rng)


def _misfit(sample: Sample, proba: np.ndarray) -> float:
    return scenarios.true_rho(lambda n, rng: Sample(sample.X, sample.y, proba, sample.truth))


def bounds(effort: Effort) -> Rows:
    yield [
        "Model",
        "Trials",
        "True misfit",
        "Covered, with `cv`",
        "Covered, without",
        "Mean bound, with `cv`",
        "Without",
        "One fold as a holdout",
    ]
    count, n_rows, found = effort.trials(80), effort.rows(2000), []
    for kind in effort.either(KINDS, KINDS[:1]):

        def trial(rng: np.random.Generator, index: int, kind: str = kind) -> list[float]:
            sample = _drawn(effort, index, n_rows, rng)
            X, y, folds = sample.X, sample.y, np.arange(n_rows) * 5 // n_rows
            proba = cross_val_predict(
                _model(kind, index), X, y, cv=KFold(5), method="predict_proba"
            )
            rho, first = _misfit(sample, proba), folds == 0
            options = {"classes": list(range(proba.shape[1])), "seed": index, **QUIET}
            with_cv, without = (gof_test(X, y, proba, cv=cv, **options) for cv in (folds, None))
            training = X[~first], y[~first]
            one = gof_test(X[first], y[first], proba[first], training_data=training, **options)
            lowest = [result.delta_min for result in (with_cv, without, one)]
            return [rho, lowest[0] <= rho, lowest[1] <= rho, *lowest]

        found.append(trials(f"cv {kind}", count, trial))
        yield [MODEL_NAMES[kind], count, *found[-1].mean(axis=0)]
    yield ["All", count * len(found), *np.vstack(found).mean(axis=0)]


def _winner(models: list[Any], sample: Sample, **options: Any) -> int | None:
    """Return the position of the model that ``compare`` names as best, with no store."""
    parsed = Options.parse({**QUIET, "references": [], **options})
    table = Table.of(sample.X.assign(label=sample.y), "label", _no_dataset())
    with holding_models():
        tested = table.with_models([ModelSource(model) for model in models], parsed)
    winner = table.paired_scores(tested).ranking(parsed.alpha)[0]
    if winner is None:
        return None
    samples = [model.sample for model in tested]
    win = retest_win(samples, winner, lambda scores: scores.ranking(parsed.alpha)[0] == winner)
    return None if win.violations else winner


@cache
def _no_dataset() -> Any:
    return mlflow.data.from_pandas(pd.DataFrame({"x": [0.0]}))


def winners(effort: Effort) -> Rows:
    yield [
        "Model",
        "Trials",
        "Refitted on all rows, it has the lower score",
        "It is named best",
        "Under `cv`, one of two equals is named best",
    ]
    count, n_rows, found = effort.trials(80), effort.rows(2000), []
    for kind in effort.either(KINDS, KINDS[:1]):

        def trial(rng: np.random.Generator, index: int, kind: str = kind) -> list[float]:
            sample = _drawn(effort, index, 2 * n_rows, rng)
            X, y = sample.X[:n_rows], sample.y[:n_rows]
            holdout = Sample(X, y, sample.truth[:n_rows], sample.truth[:n_rows])
            refitted = _model(kind, index).fit(sample.X, sample.y)
            name = _tables(effort)[index % len(_tables(effort))]
            honest = _source_of_truth(name, _truth_of(effort, index)).predict_proba
            losses = [brier(model(X), y) for model in (refitted.predict_proba, honest)]
            wins = _winner([refitted.predict_proba, honest], holdout) == 0
            twins = [_on_half(kind, 2 * index + k) for k in range(2)]
            return [losses[0] < losses[1], wins, _winner(twins, holdout, cv=5) is not None]

        found.append(trials(f"winners {kind}", count, trial))
        yield [MODEL_NAMES[kind], count, *found[-1].mean(axis=0)]
    yield ["All", count * len(found), *np.vstack(found).mean(axis=0)]


def fresh_holdouts(effort: Effort) -> Rows:
    yield ["Rows", "Trials", "Taken for seen labels", "Tested without smoothing"]
    cases = [(name, model) for name in _tables(effort) for model in MODELS]
    for n_rows in effort.either((1000, 3000), (300,)):

        def trial(rng: np.random.Generator, index: int, n_rows: int = n_rows) -> list[float]:
            name, model = cases[index % len(cases)]
            rows = loaded(name).some_rows(n_rows, rng)
            proba = rows.probas[model]
            options = Options.parse({"classes": list(range(proba.shape[1])), **QUIET})
            table = Table.of(rows.X.assign(label=rows.y, p=list(proba)), "label", _no_dataset())
            holdout = table.with_model(ModelSource(None, column="p"), options).sample
            return [any(v.kind in HAS_SEEN for v in holdout.violations), not holdout.may_smooth]

        count = len(cases) * effort.trials(10)
        yield [n_rows, count, *trials(f"fresh {n_rows}", count, trial).mean(axis=0)]
