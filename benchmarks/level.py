"""How often correct models are rejected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from . import scenarios
from .datasets import real_table, tabular_model
from .harness import Effort, Rows, exact_test_rejects, quiet_test, trials
from .scenarios import Scenario, correct

RARE = -5.99  # the shift that makes the event rate about 0.5%
Test = Callable[[int, np.random.Generator, int], Any]  # from rows, generator and seed to a result


def redrawn(X: Any, proba: np.ndarray) -> Scenario:
    """Real features, with labels drawn from the model, which is therefore correct."""

    def scenario(n: int, rng: np.random.Generator) -> scenarios.Sample:
        rows = rng.choice(len(proba), n, replace=False)
        logits = np.log(proba[rows] + 1e-300)
        return scenarios.draw(X.iloc[rows], logits, logits, rng)

    return scenario


def on_credit_data() -> Scenario:
    X, y = real_table("credit_data")
    return redrawn(X, tabular_model(LogisticRegression()).fit(X, y).predict_proba(X))


def tested(sample: scenarios.Sample, seed: int, **options: Any) -> Any:
    return quiet_test(sample, seed, classes=list(range(sample.proba.shape[1])), **options)


def plain(scenario: Scenario, **options: Any) -> Test:
    return lambda n, rng, seed: tested(scenario(n, rng), seed, **options)


def grouped(use_groups: bool) -> Test:
    def test(n: int, rng: np.random.Generator, seed: int) -> Any:
        sample, groups = scenarios.customers(n, rng)
        return tested(sample, seed, groups=groups if use_groups else None)

    return test


def weighted(scenario: Scenario, design: Callable[..., Any]) -> Test:
    def test(n: int, rng: np.random.Generator, seed: int) -> Any:
        sample, weights = design(scenario(n, rng), rng)
        return tested(sample, seed, sample_weights=weights)

    return test


def top_label(n: int, rng: np.random.Generator, seed: int) -> Any:
    sample = scenarios.temperature(1, 10)(n, rng)
    top = {"label": sample.proba.argmax(axis=1), "score": sample.proba.max(axis=1)}
    return quiet_test(replace(sample, proba=top), seed, output="top_label")


def false_alarms(effort: Effort) -> Rows:
    downsampled = weighted(scenarios.rare_event(0.01), scenarios.fewer_negatives)
    cells = [
        ("2 classes, 5 features", plain(correct(5)), 50, 500),
        ("2 classes, 5 features", plain(correct(5)), 1000, 500),
        ("2 classes, 10 features", plain(correct(10)), 5000, 200),
        ("2 classes, 200 features", plain(scenarios.paper()), 500, 100),
        ("5 classes, 10 features", plain(correct(10, 5)), 300, 200),
        ("10 classes, 10 features", plain(correct(10, 10)), 300, 200),
        ("A 0.5% event", plain(correct(5, shift=RARE)), 1000, 200),
        ("A near-certain model", plain(correct(5, scale=15)), 300, 200),
        ("Discrete features", plain(correct(5, discrete=True)), 300, 200),
        ("credit_data, labels redrawn", plain(on_credit_data()), 1000, 200),
        ("The top label of 10 classes", top_label, 500, 200),
        ("A 1% event, with 1 non-event in 20 kept", downsampled, 10_000, 200),
        ("Survey weights", weighted(correct(5), scenarios.survey), 2000, 200),
        ("10 rows a customer, with `groups`", grouped(True), 500, 200),
        ("10 rows a customer, without `groups`", grouped(False), 500, 100),
    ]
    yield ["Setting", "Rows", "Trials", "Exact", "Headline", "Cross-fit", "Split"]
    for name, test, n, published in cells:

        def trial(rng: np.random.Generator, seed: int, test: Test = test, n: int = n) -> Any:
            result = test(n, rng, seed)
            readouts = result, result.cross, result.split
            return [exact_test_rejects(result), *(readout.reject for readout in readouts)]

        count = effort.trials(published)
        yield [name, n, count, *np.nanmean(trials(f"{name} {n}", count, trial), axis=0)]
