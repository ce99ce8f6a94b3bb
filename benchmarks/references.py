"""What references add on ordinary holdouts, what they cost, and whether the error rates hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Memory

from mlflow_gof import gof_test

from . import scenarios
from .harness import MOST_TRIALS, arguments, in_release, n_trials, quiet_test, table, trials
from .misfits import FAMILIES, random_misfit
from .scenarios import Sample, draw
from .versions import FOR_DESIGN, MODELS, SET_ASIDE, Versions, versions_of

SETTINGS = ["no new input", "`training_data`", "four other versions"]
Case = tuple[str, str]  # a table and a model
# Under this misfit, a model is among the harder half, for which 1,000 rows mostly could not answer.
_FAINT = 0.05


@cache
def loaded(name: str) -> Versions:
    return versions_of(name)


def tested(rows: Versions, model: str, setting: str, seed: int) -> Any:
    given = [{}, {"training_data": rows.training}, {"references": rows.other_than(model)}]
    proba = rows.probas[model]
    classes = list(range(proba.shape[1]))
    options = {"classes": classes, **given[SETTINGS.index(setting)]}
    return quiet_test(Sample(rows.X, rows.y, proba, proba), seed, **options)


@Memory(Path(__file__).parent / ".cache", verbose=0).cache
def on_all_rows(name: str, model: str) -> tuple[float, float, bool]:
    """The misfit found on all remaining rows, its odds factor, and whether the model fails."""
    rows = loaded(name)
    given = {"references": rows.other_than(model), "training_data": rows.training}
    result = gof_test(rows.X, rows.y, rows.probas[model], report=False, **given)
    factor = result.odds_scale.factor_of(result.statistic - 0.5) or 1.0
    return result.statistic - 0.5, factor, result.delta_min > result.judged_at.delta


def outcomes(cases: list[Case], setting: str, n_rows: int, count: int) -> np.ndarray:
    """(cases, trials, 4): detected, rejected by the exact test, failed, and passed."""

    def trial(rng: np.random.Generator, index: int) -> list[bool]:
        name, model = cases[index // count]
        result = tested(loaded(name).some_rows(n_rows, rng), model, setting, index)
        is_exact = result.exact_p_value is not None and result.exact_p_value <= 0.05
        return [result.delta_min > 0, is_exact, result.verdict == "fail", result.verdict == "pass"]

    return trials(f"versions {n_rows}", len(cases) * count, trial).reshape(len(cases), count, -1)


def power(tables: list[str], sizes: dict[int, int]) -> None:
    found = {(name, model): on_all_rows(name, model) for name in tables for model in MODELS}
    cases = [case for case, (*_, fails) in found.items() if fails]

    def of_model(model: str) -> list[Any]:
        figures = np.array([found[name, model] for name in tables])
        misfits = np.quantile(figures[:, 0], [0.5, 0, 1])
        return [model, *misfits, f"{np.median(figures[:, 1]):.2f}", int(figures[:, 2].sum())]

    header = ["model", "median misfit", "least", "most", "median odds factor", "proven"]
    table(
        f"The misfit on all remaining rows of {len(tables)} tables", header, map(of_model, MODELS)
    )

    def rows(n_rows: int, count: int) -> Iterator[list[Any]]:
        runs = {"last release": partial(in_release, outcomes, cases, SETTINGS[0])}
        runs |= {setting: partial(outcomes, cases, setting) for setting in SETTINGS}
        for setting, run in runs.items():
            by_case = run(n_rows, count).mean(axis=1)
            by_model = [by_case[[m == model for _, m in cases], 0] for model in MODELS]
            detected = [shares.mean() if len(shares) else np.nan for shares in by_model]
            faint = by_case[[found[case][0] < _FAINT for case in cases]]
            of_faint = faint[:, [0, 2]].mean(axis=0) if len(faint) else [np.nan] * 2
            yield [setting, *by_case.mean(axis=0), *of_faint, *detected]

    header = ["input", "detected", "exact test", "failed", "passed"]
    header += ["faint, detected", "faint, failed", *MODELS]
    for n_rows, count in sizes.items():
        title = f"{len(cases)} models with a proven misfit, {count} samples of {n_rows:,} rows each"
        table(f"{title}; then the share detected for each kind", header, rows(n_rows, count))


def _logits(proba: np.ndarray) -> np.ndarray:
    return np.log(np.clip(proba, 1e-6, 1))


def between(
    name: str, share: float, rarity: float, n_rows: int, rng: np.random.Generator
) -> tuple[Sample, list[np.ndarray]]:
    """Real features, a default booster, and a truth ``share`` of the way to the tuned one.

    ``rarity`` is taken off the last class's logit. The references are the four other versions.
    """
    rows = loaded(name).some_rows(n_rows, rng)
    shift = -rarity * np.eye(rows.probas["forest"].shape[1])[-1]
    logits = {model: _logits(proba) + shift for model, proba in rows.probas.items()}
    model = logits.pop("deep boosting")
    sample = draw(rows.X, model, model + share * (logits["tuned boosting"] - model), rng)
    return sample, [draw(rows.X, other, other, rng).proba for other in logits.values()]


def error_rates(
    title: str,
    rows: Callable[..., tuple[Sample, list[np.ndarray]]],
    has_references: bool,
    n_rows: int,
    count: int,
) -> list[Any]:
    rho = max(scenarios.true_rho(lambda n, rng: rows(n, rng)[0]), 0.0)

    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        sample, others = rows(n_rows, rng)
        classes = list(range(sample.proba.shape[1]))
        result = quiet_test(sample, seed, classes=classes, references=others[: 4 * has_references])
        is_exact = result.exact_p_value is not None and result.exact_p_value <= 0.05
        return [result.delta_min > 0, is_exact, result.delta_min <= rho]

    references = "four" if has_references else "none"
    return [title, references, n_rows, count, rho, *trials(title, count, trial).mean(axis=0)]


def validity(count: int) -> None:
    cells = [
        ("correct", partial(between, "HI", 0, 0), False, 500),
        ("correct", partial(between, "HI", 0, 0), True, 500),
        ("correct, 1% event", partial(between, "CPS1988", 0, 5.7), True, 1000),
        ("a small misfit", partial(between, "HI", 0.5, 0), True, 1000),
        ("a large misfit", partial(between, "CPS1988", 1, 0), True, 1000),
        ("a misfit, 4% event", partial(between, "CPS1988", 1, 4.2), True, 1000),
        ("a misfit, 3 classes", partial(between, "diamonds", 0.4, 0), True, 300),
    ]
    header = ["model", "references", "rows", "trials", "rho", "headline", "exact", "coverage"]
    rows = (error_rates(*cell, count) for cell in cells)
    table("The share rejected, and the share whose bound is under the truth", header, rows)


@cache
def _boosters() -> list[Any]:
    """Default boosters, each trained on other rows from the simulation of the families."""
    from lightgbm import LGBMClassifier

    whole = random_misfit(20_000, np.random.default_rng(0), size=1e-9)
    parts = np.split(np.arange(20_000), 5)
    return [LGBMClassifier(n_jobs=1, verbose=-1).fit(whole.X.iloc[r], whole.y[r]) for r in parts]


def family_power(has_references: bool, count: int) -> np.ndarray:
    """(families, 2): the headline's and the exact test's power, if a booster misses one term."""

    def trial(rng: np.random.Generator, index: int) -> list[bool]:
        planted = random_misfit(1000, rng, size=0.36, family=FAMILIES[index // count])
        model, *others = (booster.predict_proba(planted.X) for booster in _boosters())
        logits = np.diff(np.log(model))[:, 0]
        error = np.diff(np.log(planted.truth / planted.proba))[:, 0]
        if FAMILIES[index // count] == "temperature":  # which is of the booster's own logits
            error = rng.choice([-0.36, 0.36]) * logits / logits.std()
        given = {"references": others} if has_references else {}
        result = quiet_test(draw(planted.X, logits, logits + error, rng), index, **given)
        return [result.reject, result.exact_p_value <= 0.05]

    found = trials("families on a booster", len(FAMILIES) * count, trial)
    return found.reshape(len(FAMILIES), count, 2).mean(axis=1)


def families(count: int) -> None:
    old = in_release(family_power, False, count)
    figures = np.hstack([old, family_power(False, count), family_power(True, count)])
    rows = zip([*FAMILIES, "mean"], [*figures, figures.mean(axis=0)], strict=True)
    inputs = ("last release", "no new input", "four useless references")
    header = ["misfit", *(f"{given}, {test}" for given in inputs for test in ("headline", "exact"))]
    table(
        f"One missed term on top of a booster, {count} trials", header, ([n, *r] for n, r in rows)
    )


def main() -> None:
    design = {"action": "store_true", "help": "the tables to tune on, in place of those set aside"}
    only = {"choices": ["power", "validity", "families"], "help": "run one part"}
    parsed = arguments(__doc__, design=design, only=only, trials=MOST_TRIALS)
    size = partial(n_trials, parsed)
    if parsed.only in (None, "power"):
        tables = ["CPS1988"] if parsed.quick else FOR_DESIGN if parsed.design else SET_ASIDE
        power(tables, {300: 1} if parsed.quick else {1000: size(8), 3000: size(4)})
    if parsed.only in (None, "validity") and not parsed.quick:
        validity(size(1000))
    if parsed.only in (None, "families") and not parsed.quick:
        families(size(50))


if __name__ == "__main__":
    # The last release's workers must find these functions by this module's own name.
    from . import references

    references.main()
