"""Error rates and power of the comparison of versions: contenders, margins and rules."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import softmax

from mlflow_gof.config import Options
from mlflow_gof.diagnostics.pairs.differences import Difference, find_differences
from mlflow_gof.stats.scoring import PairedScores, brier_losses
from mlflow_gof.stats.units import ROWS

from . import scenarios
from .harness import MOST_TRIALS, arguments, n_trials, table, trials
from .jobs import holdout_of
from .versions import versions_of


def noisy(truth: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """The true probabilities, with noise of this size in each logit."""
    noise = size * rng.normal(size=truth.shape) / np.sqrt(2 if truth.shape[1] == 2 else 1)
    return softmax(np.log(truth) + noise, axis=1)


def best_is_kept(sizes: list[float], count: int) -> float:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = scenarios.correct(3)(1000, rng)
        probas = [noisy(sample.truth, size, rng) for size in sizes]
        return not PairedScores.of(probas, sample.y, ROWS).beaters(0, 0.05)

    return float(trials(f"contenders {sizes}", count, trial).mean())


def passes_at_margin(margin: float, n_rows: int, count: int) -> float:
    """The candidate's noise is solved for, so that its true gain is exactly the margin."""
    whole = scenarios.correct(3)(500_000, np.random.default_rng(0)).truth

    def brier(size: float) -> float:
        proba = noisy(whole, size, np.random.default_rng(1))
        return float(np.einsum("ij,ij->", whole, brier_losses(proba))) / len(whole)

    wanted = (1 - margin) * brier(0.6)
    size = brentq(lambda size: brier(size) - wanted, 0, 3, xtol=1e-4)

    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = scenarios.correct(3)(n_rows, rng)
        probas = [noisy(sample.truth, own, rng) for own in (size, 0.6)]
        return PairedScores.of(probas, sample.y, ROWS, margin=margin).lead.p_value < 0.05

    return float(trials(f"margin {margin} {n_rows}", count, trial).mean())


def rules(sample: scenarios.Sample, candidate: np.ndarray, baseline: np.ndarray, seed: int) -> Any:
    options = Options(n_jobs=1, seed=seed, features=list(sample.X.columns))
    holdout = holdout_of(replace(sample, proba=baseline), options)
    return find_differences(replace(holdout, proba=candidate), holdout, "it", options)


def simulated(n_classes: int, rng: np.random.Generator) -> scenarios.Sample:
    sample = scenarios.correct(10, n_classes)(5000, rng)
    return replace(sample, X=pd.DataFrame(sample.X).add_prefix("x"))


def real(rng: np.random.Generator) -> scenarios.Sample:
    """Real features, with labels drawn from a model of them."""
    rows = versions_of("TV16").some_rows(5000, rng)
    logits = np.log(rows.probas["tuned boosting"])
    return scenarios.draw(rows.X, logits, logits, rng)


def rule_for_noise(rows: Any, sizes: tuple[float, float], count: int) -> float:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = rows(rng)
        return bool(rules(sample, *(noisy(sample.truth, size, rng) for size in sizes), seed))

    return float(trials(f"noise {sizes}", count, trial).mean())


def harm_is_named(rows: Any, column: str, noise: float, count: int) -> float:
    def names_it(found: Difference) -> bool:
        return column in found.features and not found.is_better

    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = rows(rng)
        candidate, baseline = (noisy(sample.truth, noise, rng) for _ in range(2))
        is_harmed = sample.X[column] > sample.X[column].quantile(0.9)
        candidate[:, -1] *= np.exp(1.5 * is_harmed.to_numpy())
        candidate /= candidate.sum(axis=1, keepdims=True)
        return any(map(names_it, rules(sample, candidate, baseline, seed)))

    return float(trials(f"harm {column} {noise}", count, trial).mean())


def main() -> None:
    size = partial(n_trials, arguments(__doc__, trials=MOST_TRIALS))
    two, four = partial(simulated, 2), partial(simulated, 4)
    cases = {
        "The best of five equal models is a contender": partial(
            best_is_kept, [0.5] * 5, size(4000)
        ),
        "The same, if it is a little better": partial(best_is_kept, [0.45] + [0.5] * 4, size(4000)),
        **{
            f"A pass at a margin of {margin:.0%}, on {n_rows:,} rows": partial(
                passes_at_margin, margin, n_rows, size(4000)
            )
            for margin in (0.03, -0.03)
            for n_rows in (500, 5000)
        },
        "A rule for equal noise": partial(rule_for_noise, two, (0.4, 0.4), size(300)),
        "The same, on real features": partial(rule_for_noise, real, (0.4, 0.4), size(200)),
        "The same, with four classes": partial(rule_for_noise, four, (0.4, 0.4), size(200)),
        "A rule for noise in one model": partial(rule_for_noise, two, (0.4, 0), size(200)),
        "A harm is named": partial(harm_is_named, two, "x5", 0, size(100)),
        "The same, beside noise": partial(harm_is_named, two, "x5", 0.4, size(100)),
        "The same, on real features ": partial(harm_is_named, real, "age", 0.4, size(100)),
    }
    table("Comparing versions", ["case", "share"], ([name, run()] for name, run in cases.items()))


if __name__ == "__main__":
    main()
