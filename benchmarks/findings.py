"""Error rates and power of the findings, the decision curve and the calibration intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mlflow_gof.diagnostics.gains import THRESHOLDS

from . import scenarios
from .harness import Effort, Rows, quiet_test, shares, trials
from .scenarios import Sample


def planted_level(n: int, rng: np.random.Generator) -> scenarios.Sample:
    s = scenarios.correct()(n, rng)
    region, logit = rng.choice(list("ABCDEFGHIJ"), n), np.log(s.truth[:, 1] / s.truth[:, 0])
    X = pd.DataFrame(s.X).add_prefix("x").assign(region=region)
    return scenarios.draw(X, logit, logit + 1.5 * (region == "C"), rng)


def true_loss(sample: Sample) -> np.ndarray:
    """The net benefit that acting on the truth would add, at each threshold."""
    truth, stated = sample.truth[:, 1:], sample.proba[:, 1:]
    turns = (truth > THRESHOLDS).astype(float) - (stated > THRESHOLDS)
    return ((truth - THRESHOLDS) * turns).mean(axis=0) / (1 - THRESHOLDS)


def finding_rate(name: str, scenario: scenarios.Scenario, n: int, column: Any, count: int) -> float:
    """Return how often there is a finding or, with a ``column``, the first names only that."""

    def trial(rng: np.random.Generator, seed: int) -> bool:
        options = {"distinguisher": scenarios.NoScores(), "n_folds": 2, "report": True}
        found = quiet_test(scenario(n, rng), seed, **options).findings
        return bool(found) and (column is None or found[0].features == [column])

    return float(trials(f"findings {name} {n}", count, trial).mean())


def rules(effort: Effort) -> Rows:
    cells = [
        ("Correct, 2 classes", scenarios.correct(), 200, None, 500),
        ("Correct, 2 classes", scenarios.correct(), 5000, None, 300),
        ("Correct, 5 classes", scenarios.correct(10, 5), 2000, None, 300),
        ("Correct, a 0.5% event", scenarios.correct(5, shift=-6), 5000, None, 300),
        ("A tenth of the rows off by 1.5 logits, by a number", scenarios.subgroup, 5000, "x5", 100),
        ("The same, by a category", planted_level, 5000, "region", 100),
    ]
    yield ["Model", "Rows", "Trials", "Outcome", "Share"]
    for name, scenario, n, column, published in cells:
        count = effort.trials(published)
        outcome = "Any finding" if column is None else "The first names that column alone"
        yield [name, n, count, outcome, finding_rate(name, scenario, n, column, count)]


def curve_rates(name: str, scenario: scenarios.Scenario, n: int, count: int) -> np.ndarray:
    truth = true_loss(scenario(200 * n, np.random.default_rng(0)))

    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        result = quiet_test(scenario(n, rng), seed)
        bounds, usual = result.decision_curve["at_least"], result.calibration
        figures = (usual.slope, 1), (usual.intercept, 0), (usual.observed_over_expected, 1)
        covered = [np.nan if truth.any() else e.low <= ideal <= e.high for e, ideal in figures]
        return [bounds.any(), (bounds > truth).any(), *covered]

    return trials(name, count, trial).mean(axis=0)


def curves_and_intervals(effort: Effort) -> Rows:
    cells = [
        ("correct", scenarios.correct(), 2000, 100),
        ("correct, 2% event", scenarios.correct(shift=-4.6), 3000, 100),
        ("overconfident", scenarios.overconfident, 5000, 20),
        ("missing feature", scenarios.missing_feature, 5000, 20),
    ]
    covered = ["Slope covered", "Intercept", "Observed over expected"]
    yield ["Model", "Rows", "Trials", "A loss is shown", "A bound exceeds the true loss", *covered]
    for name, scenario, n, published in cells:
        size = effort.rows(n), effort.trials(published)
        yield [name.capitalize(), *size, *shares(curve_rates(name, scenario, *size))]
