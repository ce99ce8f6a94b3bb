"""How close delta_min and error_min come to the truth, also where a learner could be blind."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import scenarios
from .harness import arguments, quiet_test, table, trials

CELLS = [
    ("overconfident", scenarios.overconfident, 20_000, 40),
    ("missing feature", scenarios.missing_feature, 20_000, 40),
    ("subgroup", scenarios.subgroup, 20_000, 40),
    ("two words of 3,000", scenarios.two_words, 20_000, 20),
    ("3,000 merchants, as text", scenarios.merchants(), 150_000, 4),
    ("3,000 merchants, as codes", scenarios.merchants(as_text=False), 150_000, 4),
]


def bounds(name: str, scenario: scenarios.Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        result = quiet_test(scenario(n, rng), seed)
        return [result.delta_min, result.error_min]

    misfit, error = trials(f"bounds {name}", count, trial).mean(axis=0)
    rho, truth = (f(scenario, 10 * n) for f in (scenarios.true_rho, scenarios.true_error))
    figures = [f"{value:.4f}" for value in (rho, misfit, truth, error)]
    return [name, n, count, *figures, f"{error / truth:.2f}"]


def main() -> None:
    quick = arguments(__doc__).quick
    header = ["scenario", "rows", "trials", "rho", "delta_min", "error", "error_min", "ratio"]
    rows = (bounds(name, f, *((300, 1) if quick else size)) for name, f, *size in CELLS)
    table("Mean bounds", header, rows)


if __name__ == "__main__":
    main()
