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
from .harness import Effort, Rows, trials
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
        probas = [noisy(sample.truth, noise, rng) for noise in (size, 0.6)]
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


def names_a_winner(n_models: int, count: int) -> float:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = scenarios.correct(3)(1000, rng)
        probas = [noisy(sample.truth, 0.5, rng) for _ in range(n_models)]
        return PairedScores.of(probas, sample.y, ROWS).ranking(0.05)[0] is not None

    return float(trials(f"winners {n_models}", count, trial).mean())


def passes_in_time(days: int, correlation: float, count: int) -> float:
    """Return how often a candidate that is as good as the champion passes, at 300 rows a day."""

    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = scenarios.in_time(days, 300, rng, 0.5, correlation)
        probas = scenarios.equally_good(sample, 0.5)
        units = holdout_of(sample, Options(features=[])).units
        return PairedScores.of(probas, sample.y, units).gain(0, 1).p_value < 0.05

    return float(trials(f"equal {days} {correlation}", count, trial).mean())


def error_rates(effort: Effort) -> Rows:
    two, four = partial(simulated, 2), partial(simulated, 4)
    kept, winner = "It is a contender", "A winner is named"
    passes, any_rule, named = "It passes", "Any rule", "A rule names that column"
    cases = [
        ("One of five equal models", kept, partial(best_is_kept, [0.5] * 5), 4000),
        ("A slightly best model of five", kept, partial(best_is_kept, [0.45] + [0.5] * 4), 4000),
        ("Two equal models", winner, partial(names_a_winner, 2), 4000),
        ("Five equal models", winner, partial(names_a_winner, 5), 4000),
        *(
            (
                f"A candidate exactly at a margin of {margin:.0%}, on {n_rows:,} rows",
                passes,
                partial(passes_at_margin, margin, n_rows),
                4000,
            )
            for margin in (0.03, -0.03)
            for n_rows in (500, 5000)
        ),
        *(
            (
                f"An equal candidate on {days} days, with a correlation of {correlation:g}",
                passes,
                partial(passes_in_time, days, correlation),
                1000,
            )
            for days in (14, 60)
            for correlation in (0, 0.5)
        ),
        ("Equal noise in two models", any_rule, partial(rule_for_noise, two, (0.4, 0.4)), 300),
        ("The same, on real features", any_rule, partial(rule_for_noise, real, (0.4, 0.4)), 200),
        ("The same, with four classes", any_rule, partial(rule_for_noise, four, (0.4, 0.4)), 200),
        ("Noise in one model", any_rule, partial(rule_for_noise, two, (0.4, 0)), 200),
        ("A tenth of the rows harmed", named, partial(harm_is_named, two, "x5", 0), 100),
        ("The same, beside noise", named, partial(harm_is_named, two, "x5", 0.4), 100),
        ("The same, on real features", named, partial(harm_is_named, real, "age", 0.4), 100),
    ]
    yield ["Case", "Outcome", "Trials", "Share"]
    for case, outcome, share, count in cases:
        yield [case, outcome, effort.trials(count), share(effort.trials(count))]
