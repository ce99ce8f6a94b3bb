"""How often delta_min and error_min stay under the truth, and how close they come to it."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import scenarios
from .harness import Effort, Rows, quiet_test, shares, trials

CELLS = [
    ("overconfident", scenarios.overconfident, 1000, 200),
    ("subgroup", scenarios.subgroup, 2000, 200),
    ("logits 3 times too large", scenarios.temperature(3), 300, 200),
    ("5 classes, logits halved", scenarios.temperature(0.5, 5), 300, 200),
    ("the paper's dense setting, flipped", scenarios.paper(flipped=True), 1000, 20),
    ("missing feature", scenarios.missing_feature, 20_000, 20),
    ("two words of 3,000", scenarios.two_words, 20_000, 4),
    ("each of 3,000 merchants", scenarios.merchants(), 150_000, 4),
]


def figures(name: str, scenario: scenarios.Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        sample = scenario(n, rng)
        result = quiet_test(sample, seed, classes=list(range(sample.proba.shape[1])))
        return [result.delta_min, result.error_min]

    n_large = min(500 * n, 500_000)
    truth = np.array([f(scenario, n_large) for f in (scenarios.true_rho, scenarios.true_error)])
    bounds = trials(f"bounds {name}", count, trial)
    return [truth[0], *(bounds <= truth).mean(axis=0), *shares(bounds.mean(axis=0) / truth)]


def coverage(effort: Effort) -> Rows:
    held = ["`delta_min` holds", "`error_min` holds"]
    yield ["Error", "Rows", "Trials", "`rho`", *held, "`delta_min` / `rho`", "`error_min` / error"]
    for name, scenario, n, published in effort.either(CELLS, CELLS[:2]):
        size = effort.rows(n), effort.trials(published)
        yield [name.capitalize(), *size, *figures(name, scenario, *size)]
