"""The verdicts of check and the alarms of monitor on independent rows, and familiar misfits."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import scenarios
from .harness import Effort, Rows, shares, trials
from .jobs import VERDICTS, first_alarm, verdict
from .scenarios import Scenario, correct, misfit, rare_event, temperature, true_rho

DELTA = 0.02


def missed_slope(slope: float) -> Scenario:
    return misfit(lambda X: slope * X[:, 3])


def shifted(logits: float, n_features: int = 10) -> Scenario:
    return misfit(lambda X: np.full(len(X), logits), n_features)


def familiar_errors(effort: Effort) -> Rows:
    errors = {
        "Logits 10% too large": temperature(1.1),
        "Logits 25% too large": temperature(1.25),
        "Logits 50% too large": temperature(1.5),
        "Logits twice too large": temperature(2),
        "Ten classes, logits 10% too large": temperature(1.1, 10),
        "Every logit off by 0.1": shifted(0.1),
        "Every logit off by 0.5": shifted(0.5),
        "A missed standard normal feature with slope 0.2": missed_slope(0.2),
        "The same with slope 0.5": missed_slope(0.5),
        "10% of rows off by 1.5 logits": scenarios.subgroup,
        "A 1% event at half its true odds": rare_event(0.01, "odds halved"),
    }
    yield ["Error", "Misfit"]
    for name, scenario in errors.items():
        yield [name, true_rho(scenario)]


def verdict_shares(name: str, scenario: Scenario, n: int, count: int, options: Any) -> list[str]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        found = verdict(scenario(n, rng), seed, **options)
        return [found == word for word in VERDICTS]

    return shares(trials(f"{name} {n}", count, trial).mean(axis=0))


def checks(effort: Effort) -> Rows:
    rare_class, by_region = scenarios.rare_among_common, {"segments": ["region"]}
    cells = [
        ("Correct", correct(), 10_000, 30, {}),
        ("A misfit of 0.02", missed_slope(0.175), 10_000, 30, {}),
        ("A misfit of 0.04, at the tolerance", missed_slope(0.35), 10_000, 30, {}),
        ("A misfit of 0.06", missed_slope(0.53), 10_000, 30, {}),
        ("Correct, with 30 segments", scenarios.regions(0), 3000, 50, by_region),
        ("One of those segments off by 0.9 logits", scenarios.regions(0.9), 60_000, 10, by_region),
        ("A 1% event, correct, with 20 events", rare_event(0.01), 2000, 50, {}),
        *(
            (f"A 1% event, {error}", rare_event(0.01, error), 50_000, 10, {})
            for error in ("correct", "odds halved", "constant")
        ),
        *(
            (f"A 1.5% class among three, {error}", rare_class(error), 33_000, 10, {})
            for error in ("correct", "odds halved")
        ),
        (
            "That class ruled out where it is least likely",
            rare_class("a few zeros"),
            33_000,
            10,
            {},
        ),
    ]
    yield ["Model", "Rows", "Trials", "Pass", "Inconclusive", "Fail"]
    for name, scenario, n, published, options in cells:
        size = effort.rows(n), effort.trials(published)
        yield [name, *size, *verdict_shares(name, scenario, *size, options)]


def alarms(effort: Effort) -> Rows:
    drifted, halved = missed_slope(0.53), rare_event(0.01, "odds halved")
    # A name, the model, the tolerance, the rows of a batch, the batches before it and with it.
    cells = [
        ("Correct, at `delta` 0", correct(5), 0.0, 200, 0, 100, 20),
        ("Just within the tolerance", shifted(0.155, 3), DELTA, 1000, 0, 100, 10),
        ("A 1% event, correct", rare_event(0.01), None, 5000, 0, 20, 10),
        ("A 1% event, odds halved", halved, None, 5000, 0, 20, 10),
        ("A misfit of 0.06, after 30 healthy batches", drifted, DELTA, 2000, 30, 20, 10),
        ("The same, after 50", drifted, DELTA, 100, 50, 100, 10),
    ]
    yield ["Model", "Batches x rows", "Lives", "With an alarm", "Median rows to the alarm"]
    for name, scenario, delta, n, healthy, length, published in cells:
        life = [correct()] * effort.either(healthy, 0) + [scenario] * effort.either(length, 2)

        def trial(rng: np.random.Generator, _: int, life=life, n=n, delta=delta) -> float:
            return first_alarm((batch(n, rng) for batch in life), delta)

        count = effort.trials(published)
        waits = (trials(name, count, trial) - effort.either(healthy, 0)) * n
        median = int(np.median(waits)) if np.isfinite(np.median(waits)) else np.nan
        yield [name, f"{length} x {n:,}", count, int(np.isfinite(waits).sum()), median]
