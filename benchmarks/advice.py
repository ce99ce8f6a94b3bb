"""The decision curve, the calibration intervals, the named columns, and what the advice costs."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlflow_gof.config import Options
from mlflow_gof.core.algorithms import run_algorithms
from mlflow_gof.diagnostics.findings.drivers import gain_drivers
from mlflow_gof.diagnostics.gains import THRESHOLDS
from mlflow_gof.distinguishers.residual.learner import fit_correction
from mlflow_gof.monitoring.drift import batches_since_change, pooled, suspects
from mlflow_gof.monitoring.learner import OnlineLearner
from mlflow_gof.report.advice import advice
from mlflow_gof.stats.arrays import pick

from . import pairs, scenarios
from .harness import arguments, quiet_test, table, trials
from .jobs import holdout_of
from .scenarios import Sample, Scenario

CURVES = [
    ("correct", scenarios.correct(), 2000, 300),
    ("correct, 2% event", scenarios.correct(shift=-4.6), 3000, 200),
    ("overconfident", scenarios.overconfident, 5000, 60),
    ("missing feature", scenarios.missing_feature, 5000, 60),
]
MODELS = ["logistic", "deep boosting", "Gaussian naive Bayes", "unpruned forest"]


def true_loss(sample: Sample) -> np.ndarray:
    """The net benefit that acting on the truth would add, at each threshold."""
    truth, stated = sample.truth[:, 1:], sample.proba[:, 1:]
    turns = (truth > THRESHOLDS).astype(float) - (stated > THRESHOLDS)
    return ((truth - THRESHOLDS) * turns).mean(axis=0) / (1 - THRESHOLDS)


def curve(name: str, scenario: Scenario, n: int, count: int) -> list[Any]:
    truth = true_loss(scenario(200 * n, np.random.default_rng(0)))

    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        result = quiet_test(scenario(n, rng), seed)
        bounds, usual = result.decision_curve["at_least"], result.calibration
        figures = (usual.slope, 1), (usual.intercept, 0), (usual.observed_over_expected, 1)
        covered = [np.nan if truth.any() else e.low <= ideal <= e.high for e, ideal in figures]
        return [bounds.any(), (bounds > truth).any(), *covered]

    return [name, n, count, *trials(name, count, trial).mean(axis=0)]


def two_planted(n: int, rng: np.random.Generator, size: float) -> Sample:
    """Of 14 columns with a correlation of 0.5, x3 has a missed slope and x8 a missed step."""
    X = (rng.standard_normal((n, 14)) + rng.standard_normal((n, 1))) / np.sqrt(2)
    logits = X[:, 0] + 0.5 * X[:, 1] - 0.5 * X[:, 2]
    return scenarios.draw(X, logits, logits + size * (X[:, 3] + 2.5 * (X[:, 8] > 0.5)), rng)


def is_right(named: list[Any]) -> bool:
    return {"x3", "x8"} <= set(named) and len(named) <= 3


def in_one_table(rng: np.random.Generator, seed: int, n: int) -> list[float]:
    options = Options(seed=seed, n_jobs=1)
    *cross, _ = run_algorithms(
        holdout_of(two_planted(n, rng, 0.4), options), options, lambda *_: None
    )
    groups = gain_drivers([fold.fit for fold in cross], options)
    return [is_right([name for group in groups for name in group]), np.nan]


def in_a_series(
    rng: np.random.Generator, seed: int, n: int, healthy: int = 5, drifted: int = 4
) -> list[float]:
    memory, own = OnlineLearner(), []
    for size in [0.0] * healthy + [0.4] * drifted:
        batch = holdout_of(two_planted(n, rng, size), Options())
        memory = memory.after(batch)
        own.append(memory.seen_in(batch))
    count = batches_since_change(own)
    return [is_right(suspects(pooled(own[-count:]) if count else memory, batch)), count == drifted]


def loss_after_repair(whole: Sample, n: int, rng: np.random.Generator) -> float:
    """It learns on the first ``n`` rows, and is scored on the others."""
    rows = holdout_of(whole, Options())
    seen, unseen = map(rows.take, np.split(np.arange(rows.n_rows), [n]))
    logs = fit_correction(seen, rng).log_proba(unseen.features, unseen.distribution())
    return float(-pick(logs, unseen.labels).mean())


def followed(name: str, model: str, n: int) -> tuple[str, float]:
    """The advice on ``n`` rows, and the share of the recalibrated loss that the features save."""
    whole, rng = pairs.holdout(name, model), np.random.default_rng(0)
    first = Sample(whole.X[:n], whole.y[:n], whole.proba[:n], whole.truth[:n])
    alone, both = (
        loss_after_repair(Sample(X, whole.y, whole.proba, whole.truth), n, rng)
        for X in (whole.X.iloc[:, :0], whole.X)
    )
    return advice(quiet_test(first, 0)).action, 1 - both / alone


def by_advice(cases: list[tuple[str, str, int]]) -> list[list[Any]]:
    found = pd.DataFrame([followed(*case) for case in cases], columns=["action", "saved"])
    return [
        [action, len(saved), *(f"{v:.1%}" for v in saved.quantile([0, 0.5, 1]))]
        for action, saved in found.groupby("action")["saved"]
    ]


def main() -> None:
    quick = arguments(__doc__).quick
    first = ["model", "rows", "trials", "any loss shown", "any bound too high"]
    table(
        "The decision curve, and the coverage of the calibration intervals",
        [*first, "slope", "intercept", "observed over expected"],
        (curve(name, f, *((300, 1) if quick else size)) for name, f, *size in CURVES),
    )
    cells = [(in_one_table, 5000), (in_a_series, 500), (in_a_series, 2000)]
    count = 1 if quick else 100
    table(
        "Two planted columns",
        ["where", "rows", "trials", "both, and at most one other", "dated exactly"],
        (
            [name, n, count, *trials(f"{name} {n}", count, partial(trial, n=n)).mean(axis=0)]
            for trial, n in cells
            for name in [trial.__name__.replace("_", " ")]
        ),
    )
    names = dict.fromkeys(name for name, *_ in pairs.SET_ASIDE)
    cases = [(name, model, n) for name in names for model in MODELS for n in (800, 4000)]
    table(
        "What the features save on unseen rows, beyond recalibrating",
        ["advice", "cases", "least", "median", "most"],
        by_advice(cases[:1] if quick else cases),
    )


if __name__ == "__main__":
    main()
