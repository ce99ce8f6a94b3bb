"""Weighted rows, segments, models that give only a top label, and a monitor's small batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mlflow_gof import gof_test

from . import scenarios
from .harness import MOST_TRIALS, arguments, n_trials, quiet_test, table, trials
from .jobs import first_alarm, verdict
from .scenarios import Scenario, correct, misfit, rare_event, temperature

Design = Callable[[scenarios.Sample, np.random.Generator], Any]


def weighted_level(name: str, scenario: Scenario, design: Design, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        s, weights = design(scenario(n, rng), rng)
        result = quiet_test(s, seed, sample_weights=weights, classes=[0, 1], report=True)
        return [len(weights), result.reject, result.error_min > 0, bool(result.findings)]

    rows, *rates = trials(f"weights {name} {n}", count, trial).mean(axis=0)
    return [name, round(rows), count, *rates]


def weighted_bound(rate: float, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        full = rare_event(rate, "odds doubled")(n, rng)
        s, weights = scenarios.fewer_negatives(full, rng)
        return [
            quiet_test(full, seed).delta_min,
            quiet_test(s, seed, sample_weights=weights).delta_min,
        ]

    full, kept = trials(f"weighted bound {rate}", count, trial).mean(axis=0)
    return [f"{rate:.0%}", count, f"{full:.4f}", f"{kept:.4f}", f"{kept / full:.2f}"]


def segments(name: str, scenario: Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        return verdict(scenario(n, rng), seed, segments=["region"]) == "fail"

    return [name, n, count, trials(f"segments {name} {n}", count, trial).mean()]


def top_label(name: str, scenario: Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        s = scenario(n, rng)
        top = {"label": s.proba.argmax(axis=1), "score": s.proba.max(axis=1)}
        result = gof_test(s.X, s.y, top, output="top_label", seed=seed, n_jobs=1, report=False)
        return [result.exact_p_value <= 0.05, result.reject]

    return [name, n, count, *trials(f"top {name} {n}", count, trial).mean(axis=0)]


def rows_to_alarm(name: str, scenario: Scenario, size: int, healthy: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        life = [f(size, rng) for f in [correct()] * healthy + [scenario] * (longest // size)]
        return [(first_alarm(life, 0.02, way) - healthy) * size for way in (True, False)]

    longest = 10_000 if count > 1 else size
    medians = np.median(trials(f"alarm {name} {size} {healthy}", count, trial), axis=0)
    shown = [int(m) if np.isfinite(m) else f"over {longest:,}" for m in medians]
    return [name, size, healthy, count, *shown]


def main() -> None:
    parsed = arguments(__doc__, trials=MOST_TRIALS)
    quick = parsed.quick

    def size(n: int, count: int) -> tuple[int, int]:
        return min(n, 3000) if quick else n, n_trials(parsed, count)

    fewer, survey = scenarios.fewer_negatives, scenarios.survey
    cells = [
        ("1 negative in 20, 1% event", rare_event(0.01), fewer, 10_000, 1000),
        ("1 negative in 20, 10% event", rare_event(0.1), fewer, 10_000, 400),
        ("survey weights", correct(5), survey, 2000, 1000),
        ("survey weights", correct(5), survey, 15_000, 400),
    ]
    header = ["sample", "rows kept", "trials", "rejected", "error_min above 0", "any finding"]
    table("Correct models", header, (weighted_level(*c[:3], *size(*c[3:])) for c in cells))
    header = ["events", "trials", "all rows", "1 negative in 20", "ratio"]
    rows = (weighted_bound(rate, *size(100_000, 10)) for rate in (0.01, 0.1))
    table("Mean delta_min for doubled odds", header, rows)
    parts = [
        ("3% of rows off by 0.9", scenarios.regions(0.9), 60_000, 60),
        ("correct", scenarios.regions(0), 60_000, 60),
        ("correct", scenarios.regions(0), 3000, 200),
        ("correct, 2% event", scenarios.regions(0, -4.6), 6000, 200),
    ]
    rows = (segments(*c[:2], *size(*c[2:])) for c in parts)
    table("check with 30 segments", ["model", "rows", "trials", "fail"], rows)
    tops = [
        ("correct", temperature(1, 10), 500, 1000),
        ("correct", temperature(1, 10), 4000, 1500),
        ("logits twice too large", temperature(2, 10), 4000, 50),
    ]
    rows = (top_label(*c[:2], *size(*c[2:])) for c in tops)
    table("The top label of 10, rejected", ["model", "rows", "trials", "exact", "headline"], rows)
    drifts = [
        ("missed feature", misfit(lambda X: 0.53 * X[:, 3])),
        ("overconfident", temperature(1.88)),
    ]
    plans = [(100, 0)] if quick else [(100, 0), (100, 50), (250, 0), (2000, 0), (2000, 5)]
    rows = (rows_to_alarm(*d, *plan, 1 if quick else 11) for d in drifts for plan in plans)
    header = ["drift", "rows a batch", "healthy batches", "lifetimes", "monitor", "without memory"]
    table("Median rows from a drift of rho 0.06 to the alarm, at delta 0.02", header, rows)


if __name__ == "__main__":
    main()
