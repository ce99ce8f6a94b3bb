"""How often wrong models are rejected, beside the paper's distinguishers and other tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import peers, scenarios
from .harness import ALONE, arguments, quiet_test, table, trials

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


def power(
    name: str, scenario: scenarios.Scenario, n: int, count: int, paper: bool, alone: bool = False
) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        s = scenario(n, rng)
        result = quiet_test(s, seed)
        own = [result.exact_p_value <= 0.05, result.reject]
        if alone:
            return own
        # XGBoost and MCGrad take far longer than the rest together.
        skipped = () if seed % 10 == 0 else ("xgboost",)
        recipes = [
            np.nan if learner in skipped else quiet_test(s, seed, distinguisher=learner).reject
            for learner in PAPER * paper
        ]
        others = [peers.rejects(test, s.y, s.proba, rng) for test in PEERS.values()]
        has_mcgrad = seed % 4 == 0 and seed < 400
        mcgrad = peers.mcgrad_rejects(s.X, s.y, s.proba) if has_mcgrad else [np.nan] * 2
        return [*own, *recipes, *others, *mcgrad]

    rates = [
        "n/a" if np.isnan(r) else f"{r:.2f}" for r in np.nanmean(trials(name, count, trial), 0)
    ]
    return [name, n, count, scenarios.true_rho(scenario, 40 * n), *rates]


def tightness(sparse: bool, n: int, count: int) -> list[Any]:
    name, scenario = "sparse" if sparse else "dense", scenarios.paper(sparse=sparse, flipped=True)

    def trial(rng: np.random.Generator, seed: int) -> float:
        return quiet_test(scenario(n, rng), seed).delta_min

    rho, bound = scenarios.true_rho(scenario, 500 * n), trials(name, count, trial).mean()
    return [name, n, count, rho, bound, bound / rho]


def main() -> None:
    parsed = arguments(
        __doc__,
        cell={"nargs": 2, "metavar": ("SCENARIO", "TRIALS"), "help": "extend a faint misfit"},
        alone=ALONE,
    )
    quick, alone = parsed.quick, parsed.alone
    first = ["scenario", "rows", "trials", "rho", "exact", "headline"]
    last = [] if alone else [*PEERS, "MCGrad, 5 sigma", "MCGrad, p-value"]
    if parsed.cell:
        name, count = parsed.cell
        scenario, n = {cell[0]: cell[1:] for cell in scenarios.FAINT}[name]
        table(
            "Faint misfits", [*first, *last], [power(name, scenario, n, int(count), False, alone)]
        )
        return
    table(
        "Models rejected; xgboost runs on every tenth trial, and MCGrad on every fourth",
        [*first, *(() if alone else PAPER), *last],
        (power(name, f, *((200, 1) if quick else size), True, alone) for name, f, *size in CELLS),
    )
    faint = [*scenarios.FAINT, ("a correct model", scenarios.correct(), 500)]
    rows = (power(name, f, n, 1 if quick else 400, False, alone) for name, f, n in faint)
    table("Faint misfits", [*first, *last], rows)
    table(
        "The paper's flipped settings",
        ["setting", "rows", "trials", "rho", "mean delta_min", "ratio"],
        (tightness(sparse, *((100, 1) if quick else (1000, 50))) for sparse in (False, True)),
    )


if __name__ == "__main__":
    main()
