"""Power on the real labels of ordinary models, beside the last release and two other methods."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import pairs, peers
from .harness import ALONE, arguments, in_release, quiet_test, table, trials
from .misfits import FAMILIES, planted, random_misfit
from .scenarios import Sample, draw

Rows = Callable[[np.random.Generator], Sample]
Cases = dict[str, Rows]


def ours(sample: Sample, rng: np.random.Generator, seed: int) -> list[float]:
    result = quiet_test(sample, seed)
    return [result.exact_p_value <= 0.05, result.reject, result.statistic - 0.5]


def score_test(sample: Sample, rng: np.random.Generator, seed: int) -> float:
    return peers.score_test(sample.X, sample.y, sample.proba, rng)


def extra_trees(sample: Sample, rng: np.random.Generator, seed: int) -> float:
    return peers.extra_trees_auc(sample.X, sample.y, sample.proba, rng) - 0.5


def measured(method: Callable[..., Any], cases: Cases, count: int) -> np.ndarray:
    """(cases, trials, ...). Every method meets the same rows."""

    def trial(rows: Rows, rng: np.random.Generator, seed: int) -> Any:
        return method(rows(rng), rng, seed)

    return np.array([trials(name, count, partial(trial, rows)) for name, rows in cases.items()])


def with_labels_redrawn(rows: Rows, rng: np.random.Generator) -> Sample:
    sample = rows(rng)
    logits = np.log(sample.proba + 1e-300)
    return draw(sample.X, logits, logits, rng)


def with_means(cases: Cases, *columns: np.ndarray) -> list[list[Any]]:
    figures = np.column_stack(columns)
    rows = zip([*cases, "mean"], [*figures, figures.mean(axis=0)], strict=True)
    return [[name, *row] for name, row in rows]


def small_samples(title: str, cases: Cases, count: int, alone: bool) -> None:
    correct = {name: partial(with_labels_redrawn, rows) for name, rows in cases.items()}
    old, new = (
        in_release(measured, ours, cases, count).mean(1),
        measured(ours, cases, count).mean(1),
    )
    alarms = measured(ours, correct, count).mean((0, 1))[:2]
    tests = ["last release, exact", "last release, headline", "exact", "headline"]
    if alone:
        rows = with_means(cases, *old.T[:2], *new.T[:2], 100 * new[:, 2])
        table(f"{title}: the share rejected", ["case", *tests, "100 (T - 1/2)"], rows)
        table("With labels redrawn", tests[2:], [list(alarms)])
        return
    peer, by_chance = measured(score_test, cases, count), measured(score_test, correct, count)
    corrected = np.quantile(by_chance, 0.05, method="lower")
    powers = *old.T[:2], *new.T[:2], (peer <= 0.05).mean(1), (peer <= corrected).mean(1)
    gains = old[:, 2], new[:, 2], measured(extra_trees, cases, count).mean(1)
    tests += ["score test", "corrected"]
    table(
        f"{title}: the share rejected, then 100 (T - 1/2)",
        ["case", *tests, "last release", "auto", "extra trees"],
        with_means(cases, *powers, *100 * np.array(gains)),
    )
    of_peer = (by_chance <= 0.05).mean(), (by_chance <= corrected).mean()
    table("With labels redrawn", tests[2:], [[*alarms, *of_peer]])


def whole_holdouts(cases: Cases) -> None:
    old, new = in_release(measured, ours, cases, 1), measured(ours, cases, 1)
    gains = old[:, 0, 2], new[:, 0, 2], measured(extra_trees, cases, 1)[:, 0]
    header = ["case", "last release", "auto", "extra trees"]
    table("Whole holdouts: 100 (T - 1/2)", header, with_means(cases, *100 * np.array(gains)))


def families(count: int) -> None:
    cases: Cases = {f"a fixed {s}": partial(planted, s, 1500) for s in ("corner", "wave")}
    cases |= {name: partial(random_misfit, 1000, size=0.36, family=name) for name in FAMILIES}
    found = measured(ours, cases, count).mean(1) * [1, 1, 100]
    header = ["misfit", "exact", "headline", "100 (T - 1/2)"]
    table("Families of misfit: the share rejected", header, with_means(cases, *found.T))


def main() -> None:
    design = {"action": "store_true", "help": "the pairs to tune on, in place of those set aside"}
    only = {"choices": ["real", "whole", "families"], "help": "run one table"}
    size = {"type": int, "default": 50}
    parsed = arguments(__doc__, design=design, only=only, trials=size, alone=ALONE)
    chosen = pairs.FOR_DESIGN if parsed.design or parsed.quick else pairs.SET_ASIDE
    chosen, count = (chosen[1:2], 1) if parsed.quick else (chosen, parsed.trials)

    def samples(most_rows: int | None = None) -> Cases:
        return {
            f"{name}, {model}": partial(pairs.some_rows, pairs.holdout(name, model), most_rows or n)
            for name, model, n in chosen
        }

    if parsed.only in (None, "real"):
        small_samples("Real labels", samples(), count, parsed.alone)
    if parsed.only in (None, "whole") and not parsed.quick:
        whole_holdouts(samples(10**6))
    if parsed.only in (None, "families"):
        families(count if parsed.quick else 2 * count)


if __name__ == "__main__":
    # The other version's workers must find these functions by this module's own name.
    from . import real_power

    real_power.main()
