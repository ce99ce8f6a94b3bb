"""What the test answers on ordinary holdouts, with and without references, and its error rates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from joblib import Memory

from . import scenarios
from .harness import (
    Effort,
    Rows,
    exact_test_rejects,
    in_parallel,
    quiet_test,
    results_folder,
    shares,
    trials,
)
from .misfits import FAMILIES, random_misfit
from .scenarios import Sample, draw
from .versions import FOR_DESIGN, MODELS, SET_ASIDE, Versions, versions_of

INPUTS = ["Nothing", "`training_data`", "Four other versions"]
MODEL_NAMES = dict(
    zip(
        MODELS,
        ["Logistic regression", "Default booster", "Tuned booster", "Forest", "Network"],
        strict=True,
    )
)
DELTA = 0.02  # of the figures for power, so that they do not move with the default
Case = tuple[str, str]  # a table and a model


@cache
def loaded(name: str) -> Versions:
    return versions_of(name)


def tested(rows: Versions, model: str, seed: int, **options: Any) -> Any:
    proba = rows.probas[model]
    classes = list(range(proba.shape[1]))
    return quiet_test(Sample(rows.X, rows.y, proba, proba), seed, classes=classes, **options)


def on_all_rows(name: str, is_quick: bool) -> list[tuple[float, float, bool, bool]]:
    """Return each model's misfit on all remaining rows, and its odds factor.

    Two flags follow: whether it is shown to be beyond ``DELTA``, and beyond the default tolerance.
    """
    rows, figures = loaded(name), []
    if is_quick:
        rows = rows.some_rows(2000, np.random.default_rng(0))
    for model in MODELS:
        result = tested(
            rows, model, 0, references=rows.other_than(model), training_data=rows.training
        )
        factor = result.odds_scale.factor_of(result.statistic - 0.5) or 1.0
        # With dependent rows, a bound counts only if the fail stands when they are grouped.
        is_beyond = result.verdict == "fail" and result.delta_min > result.judged_at.delta
        figures.append((result.statistic - 0.5, factor, result.delta_min > DELTA, is_beyond))
    return figures


def measured_misfits(effort: Effort) -> tuple[list[str], np.ndarray]:
    """Return the tables, and ``on_all_rows`` of each, in the shape (tables, models, 4)."""
    tables = effort.either(FOR_DESIGN if effort.for_design else SET_ASIDE, ["MplsStops"])
    kept = Memory(results_folder(), verbose=0).cache(on_all_rows)
    return tables, np.array(in_parallel(kept, [(name, effort.is_quick) for name in tables]))


def ordinary_misfit(effort: Effort) -> Rows:
    tables, figures = measured_misfits(effort)
    yield [
        "Model",
        "Median misfit",
        "Least",
        "Most",
        "Median odds factor",
        "Proven over 0.02",
        "Over the default tolerance",
    ]
    for model, (misfits, factors, *fails) in zip(MODELS, figures.transpose(1, 2, 0), strict=True):
        sizes = np.quantile(misfits, [0.5, 0, 1])
        proven = [f"{flags.sum():.0f} of {len(tables)}" for flags in fails]
        yield [MODEL_NAMES[model], *sizes, f"{np.median(factors):.1f}", *proven]


def outcomes(cases: list[Case], given: str, n_rows: int, count: int) -> np.ndarray:
    """Return (cases, trials, 4): detected, rejected by the exact test, failed, and passed."""

    def trial(rng: np.random.Generator, index: int) -> list[float]:
        name, model = cases[index // count]
        rows = loaded(name).some_rows(n_rows, rng)
        options = [{}, {"training_data": rows.training}, {"references": rows.other_than(model)}]
        result = tested(rows, model, index, delta=DELTA, **options[INPUTS.index(given)])
        verdicts = [result.verdict == word for word in ("fail", "pass")]
        return [result.delta_min > 0, exact_test_rejects(result), *verdicts]

    return trials(f"versions {n_rows}", len(cases) * count, trial).reshape(len(cases), count, -1)


def small_holdouts(effort: Effort) -> Rows:
    tables, figures = measured_misfits(effort)
    cases = [(tables[i], MODELS[j]) for i, j in np.argwhere(figures[..., 2])]
    is_tuned = np.array([model == "tuned boosting" for _, model in cases])
    yield ["Rows", "Given", "Detected", "Exact test", "Failed", "Passed", "Tuned boosters detected"]
    for n_rows, count in effort.either({1000: 8, 3000: 4}, {300: 1}).items():
        for given in INPUTS:
            found = outcomes(cases, given, n_rows, effort.trials(count))
            *rates, passed = np.nanmean(found, axis=(0, 1))
            yield [n_rows, given, *shares(rates), passed, *shares([found[is_tuned, :, 0].mean()])]


def default_verdicts(effort: Effort) -> Rows:
    tables, figures = measured_misfits(effort)
    cases, count = list(product(tables, MODELS)), effort.trials(6)
    kinds = {MODEL_NAMES[m]: np.array([model == m for _, model in cases]) for m in MODELS}
    kinds |= {
        "All": np.ones(len(cases), bool),
        "Shown to be beyond it": figures[..., 3].ravel() > 0,
    }
    sizes = effort.either([1000, 3000], [300])

    def trial(n_rows: int, rng: np.random.Generator, index: int) -> list[bool]:
        name, model = cases[index // count]
        verdict = tested(loaded(name).some_rows(n_rows, rng), model, index).verdict
        return [verdict == "pass", verdict == "fail"]

    found = [trials(f"defaults {n}", len(cases) * count, partial(trial, n)) for n in sizes]
    rates = np.hstack(found).reshape(len(cases), count, -1).mean(axis=1)
    yield ["Model", "Models", *(f"{w} on {n:,} rows" for n in sizes for w in ("Pass", "Fail"))]
    for kind, is_in in kinds.items():
        if is_in.any():
            yield [kind, int(is_in.sum()), *shares(rates[is_in].mean(axis=0))]


def shifted_odds(effort: Effort) -> Rows:
    """Draw labels from each tuned booster, and test it with one class's odds off by 30%."""
    tables = effort.either(FOR_DESIGN if effort.for_design else SET_ASIDE, ["MplsStops"])
    n_rows, count = effort.rows(30_000), effort.trials(2)
    yield ["Table", "Classes", "Uncertainty", "Right odds fail", "Too high fail", "Too low fail"]
    for name in tables:
        whole = loaded(name)
        logits = np.log(whole.probas["tuned boosting"].clip(1e-6, 1))
        shift = np.log(1.3) * np.eye(logits.shape[1])[np.bincount(whole.y).argmax()]

        def trial(rng, index, whole=whole, logits=logits, shift=shift) -> bool:
            rows, sign = rng.integers(len(logits), size=n_rows), (0, 1, -1)[index // count]
            sample = draw(None, logits[rows] + sign * shift, logits[rows], rng)
            return quiet_test(sample, index, classes=list(range(len(shift)))).verdict == "fail"

        fails = trials(f"odds {name}", 3 * count, trial).reshape(3, count).mean(axis=1)
        uncertainty = 1 - np.exp(2 * logits).sum(axis=1).mean()
        yield [name, len(shift), uncertainty, *shares(fails)]


def between(
    name: str, share: float, rarity: float, n_rows: int, rng: np.random.Generator
) -> tuple[Sample, list[np.ndarray]]:
    """Return real features, a default booster, and a truth ``share`` of the way to the tuned one.

    ``rarity`` is taken off the last class's logit. The references are the four other versions.
    """
    rows = loaded(name).some_rows(n_rows, rng)
    shift = -rarity * np.eye(rows.probas["forest"].shape[1])[-1]
    logits = {model: np.log(proba.clip(1e-6, 1)) + shift for model, proba in rows.probas.items()}
    model = logits.pop("deep boosting")
    sample = draw(rows.X, model, model + share * (logits["tuned boosting"] - model), rng)
    return sample, [draw(rows.X, other, other, rng).proba for other in logits.values()]


def error_rate_row(
    title: str,
    rows: Callable[..., tuple[Sample, list[np.ndarray]]],
    n_references: int,
    n_rows: int,
    count: int,
) -> list[Any]:
    rho = max(scenarios.true_rho(lambda n, rng: rows(n, rng)[0]), 0.0)

    def trial(rng: np.random.Generator, seed: int) -> list[float]:
        sample, others = rows(n_rows, rng)
        classes = list(range(sample.proba.shape[1]))
        result = quiet_test(sample, seed, classes=classes, references=others[:n_references])
        return [result.delta_min > 0, exact_test_rejects(result), result.delta_min <= rho]

    rates = np.nanmean(trials(f"{title} {n_references}", count, trial), axis=0)
    return [title.capitalize(), n_references, n_rows, count, rho, *rates]


def error_rates(effort: Effort) -> Rows:
    cells = [
        ("correct", partial(between, "HI", 0, 0), 0, 500),
        ("correct", partial(between, "HI", 0, 0), 4, 500),
        ("correct, 1% event", partial(between, "CPS1988", 0, 5.7), 4, 1000),
        ("a small misfit", partial(between, "HI", 0.5, 0), 4, 1000),
        ("a large misfit", partial(between, "CPS1988", 1, 0), 4, 1000),
        ("a misfit, 4% event", partial(between, "CPS1988", 1, 4.2), 4, 1000),
        ("a misfit, 3 classes", partial(between, "diamonds", 0.4, 0), 4, 300),
    ]
    rates = ["Headline rejects", "Exact test rejects", "`delta_min` at most `rho`"]
    yield ["Model", "Other versions", "Rows", "Trials", "`rho`", *rates]
    for cell in effort.either(cells, cells[1:2]):
        yield error_rate_row(*cell, effort.trials(350))


@cache
def _boosters() -> list[Any]:
    """Return default boosters, each trained on other rows from the simulation of the families."""
    from lightgbm import LGBMClassifier

    whole = random_misfit(20_000, np.random.default_rng(0), size=1e-9)
    parts = np.split(np.arange(20_000), 5)
    return [LGBMClassifier(n_jobs=1, verbose=-1).fit(whole.X.iloc[r], whole.y[r]) for r in parts]


def family_power(has_references: bool, count: int) -> np.ndarray:
    """Return (families, 2): the power of the headline and the exact test for one missed term."""

    def trial(rng: np.random.Generator, index: int) -> list[float]:
        planted = random_misfit(1000, rng, size=0.36, family=FAMILIES[index // count])
        model, *others = (booster.predict_proba(planted.X) for booster in _boosters())
        logits = np.diff(np.log(model))[:, 0]
        error = np.diff(np.log(planted.truth / planted.proba))[:, 0]
        if FAMILIES[index // count] == "temperature":  # which is of the booster's own logits
            error = rng.choice([-0.36, 0.36]) * logits / logits.std()
        given = {"references": others} if has_references else {}
        result = quiet_test(draw(planted.X, logits, logits + error, rng), index, **given)
        return [result.reject, exact_test_rejects(result)]

    found = trials("families on a booster", len(FAMILIES) * count, trial)
    return found.reshape(len(FAMILIES), count, 2).mean(axis=1)


def families(effort: Effort) -> Rows:
    yield [
        "Missed term",
        "Headline",
        "Exact",
        "Headline, four useless references",
        "Exact, the same",
    ]
    powers = np.hstack([family_power(given, effort.trials(40)) for given in (False, True)])
    for name, row in zip([*FAMILIES, "mean"], [*powers, powers.mean(axis=0)], strict=True):
        yield [name.capitalize(), *shares(row)]
