"""Error rates of check, compare and monitor, and the misfit of familiar errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice, tee
from typing import Any

import numpy as np
from scipy.special import expit

from mlflow_gof.stats.scoring import PairedScores
from mlflow_gof.stats.units import ROWS

from . import scenarios
from .harness import MOST_TRIALS, arguments, n_trials, quiet_test, table, trials
from .jobs import VERDICTS, first_alarm, verdict
from .scenarios import Scenario, correct, misfit, temperature, true_rho

DELTA = 0.02


def missing(slope: float) -> Scenario:
    return misfit(lambda X: slope * X[:, 3])


FAMILIAR = {
    "logits 10% too large": temperature(1.1),
    "logits 25% too large": temperature(1.25),
    "logits 50% too large": temperature(1.5),
    "logits twice too large": temperature(2),
    "10 classes, logits 10% too large": temperature(1.1, 10),
    "every logit off by 0.1": misfit(lambda X: np.full(len(X), 0.1)),
    "every logit off by 0.5": misfit(lambda X: np.full(len(X), 0.5)),
    "a missed feature with slope 0.2": missing(0.2),
    "a missed feature with slope 0.5": missing(0.5),
    "10% of rows off by 1.5 logits": scenarios.subgroup,
    "a 1% event at half its true odds": scenarios.rare_event(0.01, "odds halved"),
}


def verdicts(name: str, scenario: Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        found = verdict(scenario(n, rng), seed)
        return [found == word for word in VERDICTS]

    return [name, true_rho(scenario), n, count, *trials(f"{name} {n}", count, trial).mean(axis=0)]


def winners(n_models: int, count: int) -> list[Any]:
    """Each model has the true logit plus noise of its own, of the same size."""

    def trial(rng: np.random.Generator, seed: int) -> bool:
        z = rng.normal(size=1000)
        chances = expit(z + 0.5 * rng.normal(size=(n_models, 1000)))
        labels = (rng.random(1000) < expit(z)).astype(int)
        probas = [np.column_stack([1 - p, p]) for p in chances]
        return PairedScores.of(probas, labels, ROWS).ranking(0.05)[0] is not None

    return [n_models, count, trials(f"winners {n_models}", count, trial).mean()]


def first_alarms(
    batches: Iterator[scenarios.Sample], delta: float, skip: int = 0
) -> tuple[float, float]:
    """The batch at which the monitor, and a plain test after ``skip`` batches, first alarm."""
    for_monitor, for_tests = tee(batches)
    later = islice(for_tests, skip, None)
    plain = next(
        (t for t, s in enumerate(later, 1) if quiet_test(s, 0, delta=delta).reject), np.inf
    )
    return first_alarm(for_monitor, delta) - skip, plain


def lifetimes(
    name: str, scenario: Scenario, delta: float, n: int, length: int, count: int
) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> tuple[float, float]:
        return first_alarms((scenario(n, rng) for _ in range(length)), delta)

    alarmed = np.isfinite(trials(name, count, trial)).mean(axis=0)
    return [name, true_rho(scenario), f"{delta:g}", n, count, *alarmed]


def delays(name: str, drifted: Scenario, healthy: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> tuple[float, float]:
        life = [correct()] * healthy + [drifted] * 20
        return first_alarms((scenario(2000, rng) for scenario in life), DELTA, healthy)

    waits = trials(name, count, trial)
    monitor, plain = np.median(waits, axis=0)
    return [name, true_rho(drifted), count, f"{monitor:g}", f"{waits[:, 0].max():g}", f"{plain:g}"]


def main() -> None:
    size = partial(n_trials, arguments(__doc__, trials=MOST_TRIALS))
    table("Familiar errors", ["error", "rho"], ([k, true_rho(f)] for k, f in FAMILIAR.items()))
    checks = [
        ("correct", correct(), 50, 200),
        ("correct", correct(), 10_000, 100),
        ("missed feature", missing(0.44), 10_000, 100),
        ("overconfident", temperature(1.69), 10_000, 100),
        ("missed feature", missing(0.175), 10_000, 100),
        ("missed feature", missing(0.26), 2600, 100),
    ]
    header = ["model", "rho", "rows", "trials", "pass", "inconclusive", "fail"]
    table(
        "check, whose default tolerance is 0.02 here",
        header,
        (verdicts(*c[:3], size(c[3])) for c in checks),
    )
    header = ["equally good models", "trials", "a winner named"]
    table("compare on 1,000 rows", header, (winners(k, size(10_000)) for k in (2, 5)))
    drifts = [("missed feature", missing(0.53)), ("overconfident", temperature(1.88))]
    header = [
        "drift",
        "rho",
        "lifetimes",
        "monitor, median",
        "monitor, longest",
        "plain tests, median",
    ]
    rows = (delays(*drift, size(30), size(30)) for drift in drifts)
    table("Batches to alarm, after 30 healthy batches of 2,000 rows, at delta 0.02", header, rows)
    lives = [
        ("correct", correct(5), 0.0, 200),
        ("just within tolerance", misfit(lambda X: np.full(len(X), 0.155), 3), DELTA, 1000),
    ]
    header = ["model", "rho", "delta", "rows a batch", "lifetimes", "monitor", "plain tests"]
    rows = (lifetimes(*life, size(100), size(60)) for life in lives)
    table("Lifetimes of 100 batches with a false alarm", header, rows)


if __name__ == "__main__":
    main()
