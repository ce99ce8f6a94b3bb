"""How often correct models are rejected, and how often the bounds stay under the truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from . import scenarios
from .datasets import real_table, tabular_model
from .harness import MOST_TRIALS, arguments, n_trials, quiet_test, table, trials
from .scenarios import Scenario, correct

RARE = -5.99  # the shift that makes the event rate about 0.5%


def redrawn(X: Any, proba: np.ndarray) -> Scenario:
    """Real features, with labels drawn from the model, which is therefore correct."""

    def scenario(n: int, rng: np.random.Generator) -> scenarios.Sample:
        rows = rng.choice(len(proba), n, replace=False)
        logits = np.log(proba[rows] + 1e-300)
        return scenarios.draw(X.iloc[rows], logits, logits, rng)

    return scenario


def cells() -> list[tuple[str, Scenario, int, int, dict[str, Any]]]:
    credit, status = real_table("credit_data")
    digits, digit = load_digits(return_X_y=True, as_frame=True)
    on_credit = tabular_model(LogisticRegression()).fit(credit, status).predict_proba(credit)
    on_digits = LogisticRegression(C=0.002, max_iter=500).fit(digits, digit).predict_proba(digits)
    return [
        ("2 classes, 5 features", correct(5), 50, 1000, {}),
        ("2 classes, 5 features", correct(5), 200, 1000, {}),
        ("2 classes, 5 features", correct(5), 1000, 1000, {}),
        ("2 classes, 10 features", correct(10), 5000, 300, {}),
        ("2 classes, 200 features", scenarios.paper(), 1000, 300, {}),
        ("5 classes, 10 features", correct(10, 5), 300, 1000, {}),
        ("5 classes, 10 features", correct(10, 5), 2000, 300, {}),
        ("10 classes, 10 features", correct(10, 10), 50, 1000, {}),
        ("10 classes, 10 features", correct(10, 10), 300, 1000, {}),
        ("10 classes, 10 features", correct(10, 10), 1000, 300, {}),
        ("0.5% event", correct(5, shift=RARE), 200, 1000, {}),
        ("0.5% event", correct(5, shift=RARE), 1000, 1000, {}),
        ("0.5% event", correct(5, shift=RARE), 5000, 300, {}),
        ("near-certain, 2 classes", correct(5, scale=15), 300, 1000, {}),
        ("near-certain, 5 classes", correct(5, 5, scale=15), 300, 1000, {}),
        ("discrete features", correct(5, discrete=True), 300, 1000, {}),
        ("2 folds", correct(5), 300, 1000, {"n_folds": 2}),
        ("10 folds", correct(5), 300, 1000, {"n_folds": 10}),
        ("credit_data, labels redrawn", redrawn(credit, on_credit), 1000, 300, {}),
        ("digits, labels redrawn", redrawn(digits, on_digits), 300, 300, {}),
        *(
            (f"`{name}`, 2 classes, 5 features", correct(5), 300, 300, {"distinguisher": name})
            for name in ("logistic", "lasso", "xgboost", "lightgbm")
        ),
    ]


def tested(sample: scenarios.Sample, seed: int, **options: Any) -> Any:
    return quiet_test(sample, seed, classes=list(range(sample.proba.shape[1])), **options)


def rejections(result: Any) -> list[float]:
    exact = np.nan if result.exact_p_value is None else result.exact_p_value <= 0.05
    return [exact, result.reject, result.cross.reject, result.split.reject]


def false_alarms(name: str, scenario: Scenario, n: int, count: int, options: Any) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        return rejections(tested(scenario(n, rng), seed, **options))

    return [name, n, count, *trials(f"{name} {n}", count, trial).mean(axis=0)]


def grouped(use_groups: bool, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        sample, groups = scenarios.customers(n, rng)
        return rejections(tested(sample, seed, groups=groups if use_groups else None))

    name = f"10 rows a customer, {'with' if use_groups else 'without'} `groups`"
    return [name, n, count, *trials("customers", count, trial).mean(axis=0)]


def sampling_model(n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        s = correct(5)(n, rng)
        drawn = replace(s, proba=(rng.random((n, 1)) < s.proba[:, 1:]).astype(int))
        return rejections(quiet_test(drawn, seed, output="sampled"))

    return ["a model that only samples", n, count, *trials("sampled", count, trial).mean(axis=0)]


def coverage(name: str, scenario: Scenario, n: int, count: int) -> list[Any]:
    rho = scenarios.true_rho(scenario, 2_000_000 if count > 3 else 10_000)
    error = scenarios.true_error(scenario)

    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        result = tested(scenario(n, rng), seed)
        bounds = [r.delta_min <= rho for r in (result, result.cross, result.split)]
        return [*bounds, result.error_min <= error]

    return [name, n, count, rho, *trials(name, count, trial).mean(axis=0)]


def main() -> None:
    parsed = arguments(
        __doc__,
        cell={"nargs": 3, "metavar": ("SETTING", "ROWS", "TRIALS"), "help": "rerun one cell"},
        trials=MOST_TRIALS,
    )
    size, names = partial(n_trials, parsed), ["headline", "cross-fit", "split"]
    header = ["setting", "rows", "trials", "exact", *names]
    if parsed.cell:
        name, n, count = parsed.cell
        scenario, options = {cell[0]: (cell[1], cell[4]) for cell in cells()}[name]
        row = false_alarms(name, scenario, int(n), int(count), options)
        table("Correct models rejected", header, [row])
        return

    def level_rows() -> Iterator[list[Any]]:
        for name, scenario, n, count, options in cells():
            yield false_alarms(name, scenario, n, size(count), options)
        yield sampling_model(300, size(300))
        for use_groups in (True, False):
            yield grouped(use_groups, 500, size(300))

    table("Correct models rejected", header, level_rows())
    wrong = [
        ("correct", correct(5), 1000),
        ("overconfident", scenarios.overconfident, 1000),
        ("subgroup", scenarios.subgroup, 2000),
        ("logits 3 times too large", scenarios.temperature(3), 300),
        ("5 classes, logits halved", scenarios.temperature(0.5, 5), 300),
    ]
    rows = (coverage(*cell, size(300)) for cell in wrong)
    header = ["setting", "rows", "trials", "rho", *names, "error_min"]
    table("Trials whose bound is under the truth", header, rows)


if __name__ == "__main__":
    main()
