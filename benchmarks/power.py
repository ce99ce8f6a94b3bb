"""How often wrong models are rejected, beside the paper's distinguishers and other tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import peers, scenarios
from .harness import arguments, quiet_test, table, trials

PAPER = ("logistic", "lasso", "xgboost")
PEERS = {"Kuiper": peers.kuiper, "Spiegelhalter": peers.spiegelhalter, "GRASP": peers.grasp}
CELLS = [
    ("overconfident", scenarios.overconfident, 1000, 200),
    ("missing feature", scenarios.missing_feature, 1000, 200),
    ("interaction", scenarios.interaction, 2000, 200),
    ("subgroup", scenarios.subgroup, 2000, 200),
    ("3 of 200 features", scenarios.sparse_misfit, 1000, 100),
    ("one class of 10", scenarios.wrong_class, 2000, 100),
    ("one level of 50", scenarios.wrong_level, 5000, 100),
]


def power(name: str, scenario: scenarios.Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        s = scenario(n, rng)
        # XGBoost takes far longer than the rest together.
        skipped = () if seed % 10 == 0 else ("xgboost",)
        ours = [
            np.nan if learner in skipped else quiet_test(s, seed, distinguisher=learner).reject
            for learner in ("auto", *PAPER)
        ]
        return ours + [peers.rejects(test, s.y, s.proba, rng) for test in PEERS.values()]

    rates = np.nanmean(trials(name, count, trial), axis=0)
    return [name, n, count, scenarios.true_rho(scenario, 40 * n), *(f"{r:.2f}" for r in rates)]


def tightness(sparse: bool, n: int, count: int) -> list[Any]:
    name, scenario = "sparse" if sparse else "dense", scenarios.paper(sparse=sparse, flipped=True)

    def trial(rng: np.random.Generator, seed: int) -> float:
        return quiet_test(scenario(n, rng), seed).delta_min

    rho, bound = scenarios.true_rho(scenario, 500 * n), trials(name, count, trial).mean()
    return [name, n, count, rho, bound, bound / rho]


def main() -> None:
    quick = arguments(__doc__).quick
    table(
        "Wrong models rejected; xgboost runs on every tenth trial",
        ["scenario", "rows", "trials", "rho", "auto", *PAPER, *PEERS],
        (power(name, f, *((200, 1) if quick else size)) for name, f, *size in CELLS),
    )
    table(
        "The paper's flipped settings",
        ["setting", "rows", "trials", "rho", "mean delta_min", "ratio"],
        (tightness(sparse, *((100, 1) if quick else (1000, 50))) for sparse in (False, True)),
    )


if __name__ == "__main__":
    main()
