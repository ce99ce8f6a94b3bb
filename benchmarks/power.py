"""How often wrong models are rejected, beside the paper's distinguishers and other tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import pairs, peers, scenarios
from .harness import Effort, Rows, exact_test_rejects, quiet_test, shares, trials
from .scenarios import draw

PAPER = ("logistic", "lasso", "xgboost")
PEERS = {"Kuiper": peers.kuiper, "Spiegelhalter": peers.spiegelhalter, "GRASP": peers.grasp}
CELLS = [
    ("overconfident", scenarios.overconfident, 1000),
    ("missing feature", scenarios.missing_feature, 1000),
    ("interaction", scenarios.interaction, 2000),
    ("subgroup", scenarios.subgroup, 2000),
    ("3 of 200 features", scenarios.sparse_misfit, 1000),
    ("one class of 10", scenarios.wrong_class, 2000),
]


def real_labels(effort: Effort) -> Rows:
    chosen = effort.either(
        pairs.FOR_DESIGN if effort.for_design else pairs.SET_ASIDE, pairs.FOR_DESIGN[1:2]
    )
    count = effort.trials(20) * len(chosen)

    def tests(is_redrawn: bool) -> np.ndarray:
        """Return (trials, 3): both of our rejections, and the score test's p-value."""

        def trial(rng: np.random.Generator, index: int) -> list[float]:
            name, model, n_rows = chosen[index % len(chosen)]
            sample = pairs.some_rows(pairs.holdout(name, model), n_rows, rng)
            if is_redrawn:
                logits = np.log(sample.proba + 1e-300)
                sample = draw(sample.X, logits, logits, rng)
            result = quiet_test(sample, index)
            peer = peers.score_test(sample.X, sample.y, sample.proba, rng)
            return [exact_test_rejects(result), result.reject, peer]

        return trials("real labels", count, trial)

    real, redrawn = tests(is_redrawn=False), tests(is_redrawn=True)
    corrected = np.quantile(redrawn[:, 2], 0.05, method="lower")
    yield ["Share rejected", "Trials", "Exact", "Headline", "Score test", "Corrected"]
    for name, found in {"Real labels": real, "Labels redrawn: false alarms": redrawn}.items():
        of_peer = [(found[:, 2] <= threshold).mean() for threshold in (0.05, corrected)]
        yield [name, count, *np.nanmean(found[:, :2], axis=0), *of_peer]


def rejection_rates(name: str, scenario: Any, n: int, count: int, learners: Any) -> list[float]:
    """Return the power of our two tests, of the best of the ``learners``, and of the peers."""

    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        sample = scenario(n, rng)
        result = quiet_test(sample, seed)
        others = [peers.rejects(test, sample.y, sample.proba, rng) for test in PEERS.values()]
        # XGBoost takes far longer than the rest together.
        of_paper = [
            quiet_test(sample, seed, distinguisher=learner).reject
            if learner != "xgboost" or seed % 10 == 0
            else np.nan
            for learner in learners
        ]
        return [exact_test_rejects(result), result.reject, *others, *of_paper]

    ours, others, of_paper = np.split(
        np.nanmean(trials(name, count, trial), 0), [2, 2 + len(PEERS)]
    )
    return [*ours, max(of_paper, default=np.nan), *others]


def simulated(effort: Effort) -> Rows:
    yield ["Error", "Rows", "Trials", "`rho`", "Exact", "Headline", "Paper", *PEERS]
    for cells, published, learners in [(CELLS, 40, PAPER), (scenarios.FAINT, 100, ())]:
        for name, scenario, n in effort.either(cells, cells[:1]):
            size = effort.rows(n), effort.trials(published)
            rates = shares(rejection_rates(name, scenario, *size, learners))
            yield [name.capitalize(), *size, scenarios.true_rho(scenario, 40 * n), *rates]
