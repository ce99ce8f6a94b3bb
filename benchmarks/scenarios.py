"""Simulated classifiers whose truth is known. Tests, benchmarks and examples share them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri, softmax

from mlflow_gof.data.frames import take_rows


@dataclass(frozen=True)
class Sample:
    X: Any
    y: np.ndarray
    proba: np.ndarray  # the model's
    truth: np.ndarray


Scenario = Callable[[int, np.random.Generator], Sample]


def draw(X: Any, model: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> Sample:
    """Labels from ``truth``. Both it and ``model`` are logits: a vector, or a column per class."""
    proba, eta = (
        np.column_stack([expit(-z), expit(z)]) if z.ndim == 1 else softmax(z, axis=1)
        for z in (model, truth)
    )
    y = (eta.cumsum(axis=1)[:, :-1] < rng.random((len(eta), 1))).sum(axis=1)
    return Sample(X, y, proba, eta)


def true_rho(scenario: Scenario, n_rows: int = 200_000) -> float:
    """The best distinguisher's AUC less 1/2, by scikit-learn's weighted AUC on a large sample."""
    from sklearn.metrics import roc_auc_score

    sample = scenario(n_rows, np.random.default_rng(0))
    ratio = np.round(np.log(sample.proba + 1e-300) - np.log(sample.truth + 1e-300), 10).ravel()
    weights = np.r_[sample.truth.ravel(), sample.proba.ravel()]
    is_synthetic = np.repeat([0, 1], ratio.size)
    return float(roc_auc_score(is_synthetic, np.r_[ratio, ratio], sample_weight=weights)) - 0.5


def _base(n: int, rng: np.random.Generator, n_features: int = 10) -> tuple[np.ndarray, np.ndarray]:
    X = rng.standard_normal((n, n_features))
    return X, X[:, 0] + 0.5 * X[:, 1] - 0.5 * X[:, 2]


def _class_logits(X: np.ndarray, n_classes: int, scale: float = 1.2) -> np.ndarray:
    weights = np.random.default_rng(1).standard_normal((X.shape[1], n_classes))
    return X @ weights * scale / np.sqrt(X.shape[1])


def correct(
    n_features: int = 10,
    n_classes: int = 2,
    *,
    scale: float = 1.0,
    shift: float = 0.0,
    discrete: bool = False,
) -> Scenario:
    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X = rng.standard_normal((n, n_features))
        X = np.sign(X) if discrete else X
        binary = X[:, 0] + 0.5 * X[:, 1] - 0.5 * X[:, 2] + shift
        z = scale * (binary if n_classes == 2 else _class_logits(X, n_classes))
        return draw(X, z, z, rng)

    return scenario


def misfit(error: Callable[[np.ndarray], np.ndarray], n_features: int = 10) -> Scenario:
    """The model's logit is z = x0 + x1 / 2 - x2 / 2, and the truth is z + error(X)."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng, n_features)
        return draw(X, z, z + error(X), rng)

    return scenario


def temperature(factor: float, n_classes: int = 2, n_features: int = 10) -> Scenario:
    """The model's logits are ``factor`` times the true ones."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng, n_features)
        z = z if n_classes == 2 else _class_logits(X, n_classes, scale=2.0)
        return draw(X, factor * z, z, rng)

    return scenario


overconfident = temperature(1.4)
missing_feature = misfit(lambda X: 0.4 * X[:, 3])
interaction = misfit(lambda X: 0.8 * X[:, 3] * X[:, 4])
subgroup = misfit(lambda X: 1.5 * (X[:, 5] > 1.28))
sparse_misfit = misfit(lambda X: 0.35 * (X[:, 50] - X[:, 100] + X[:, 150]), n_features=200)


def wrong_class(n: int, rng: np.random.Generator) -> Sample:
    """Ten classes; the model misses how one of them depends on one feature."""
    X = rng.standard_normal((n, 10))
    model = _class_logits(X, 10)
    truth = model.copy()
    truth[:, 3] += 0.5 * X[:, 4]
    return draw(X, model, truth, rng)


def paper(*, sparse: bool = False, flipped: bool = False) -> Scenario:
    """Chen and Lei's logistic settings, with 200 features."""
    dense = np.random.default_rng(2).normal(0, 0.25, 200)
    theta = np.r_[np.ones(5), np.zeros(195)] if sparse else dense

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X = rng.standard_normal((n, 200))
        return draw(X, -X @ theta if flipped else X @ theta, X @ theta, rng)

    return scenario


def customers(n: int, rng: np.random.Generator, rows_each: int = 10) -> tuple[Sample, np.ndarray]:
    """A correct model, on rows that share their customer's features and mostly its outcome."""
    groups = np.arange(n) // rows_each
    X, z = (values[groups] for values in _base(groups[-1] + 1, rng, 5))
    uniforms = np.where(rng.random(n) < 0.8, rng.random(groups[-1] + 1)[groups], rng.random(n))
    proba = np.column_stack([expit(-z), expit(z)])
    return Sample(X, (uniforms < expit(z)).astype(int), proba, proba), groups


class NoScores:
    """A distinguisher that takes no time, for studying findings, which do not depend on it."""

    def fit(self, X, y, y_synthetic, proba, rng):
        pass

    def score_labels(self, X, proba):
        return np.zeros_like(proba)


RARE_MODELS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "correct": lambda signal, base: base + signal,
    "odds halved": lambda signal, base: base + signal - np.log(2),
    "odds doubled": lambda signal, base: base + signal + np.log(2),
    "constant": lambda signal, base: np.full(len(signal), logit(expit(base + signal).mean())),
    "backwards": lambda signal, base: base - signal,
    "never": lambda signal, base: np.full(len(signal), logit(1e-6)),
}


def rare_event(rate: float, model: str = "correct") -> Scenario:
    """Six features, and a true logit of x0 + 0.6 x1 plus what makes events that rare."""
    grid = np.hypot(1, 0.6) * ndtri(np.arange(0.5, 20_000) / 20_000)
    base = brentq(lambda shift: expit(grid + shift).mean() - rate, -20, 20)

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X = rng.standard_normal((n, 6))
        signal = X[:, 0] + 0.6 * X[:, 1]
        return draw(X, RARE_MODELS[model](signal, base), base + signal, rng)

    return scenario


def rare_and_missed(slope: float) -> Scenario:
    """A 0.1% event. The model has its rate right, and lacks a feature with that slope."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X = rng.standard_normal((n, 6))
        logit = X[:, 0] - 7.4
        return draw(X, logit, logit + slope * X[:, 3] - slope**2 / 2, rng)

    return scenario


def sure_of_itself(claimed: float, n_classes: int = 10) -> Scenario:
    """The first choice is right 99% of the time, and is given the ``claimed`` probability."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X = rng.standard_normal((n, 6))
        is_first = _class_logits(X, n_classes).argmax(axis=1)[:, None] == np.arange(n_classes)
        model, truth = (np.where(is_first, p, (1 - p) / (n_classes - 1)) for p in (claimed, 0.99))
        return draw(X, np.log(model), np.log(truth), rng)

    return scenario


def after_the_outcome(y: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Columns that are filled in once the label is known."""
    n, churned = len(y), y == 1
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D")
    amounts, some = rng.gamma(2, 20, n).round(2) + 1, rng.random(n) < 0.4
    return {
        "churn_date": days.where(churned),
        "refund": np.where(churned, amounts, 0),
        "days_late": np.where(churned, rng.integers(31, 200, n), rng.integers(31, size=n)),
        "reason": np.where(churned, rng.choice(["price", "moved", "service"], n), None),
        "copy": np.where(churned, "gone", "here"),
        "some_refunds": np.where(churned & some, amounts, 0),
        "exit_note": np.where(churned & some, [f"note {k} on leaving" for k in range(n)], "n/a"),
        "status": np.where(churned & some, "closed", rng.choice(["gold", "basic", "trial"], n)),
        "balance": np.where(churned & some, -amounts, amounts),
    }


JOINT_LEAKS = ("final scores", "other outcomes", "opening and closing balance")


def only_together(kind: str, n: int, rng: np.random.Generator) -> tuple[Sample, list[str]]:
    """A right model, beside columns of which no one alone gives the label away."""
    X, z = _base(n, rng, 3)
    s = draw(None, z / 3, z / 3, rng)
    signs, level = 2 * s.y - 1, rng.gamma(9, 3, n).round()
    if kind == "final scores":
        margin = signs * (1 + rng.poisson(5, n))
        leaks = {"home": level + margin // 2 + margin % 2, "away": level - margin // 2}
    elif kind == "other outcomes":
        drew = (s.y == 0) & (rng.random(n) < 0.45)
        leaks = {"drew": drew * 1, "lost": (s.y == 0) * ~drew * 1}
    else:
        leaks = {"opening": level * 40, "closing": level * 40 + signs * rng.gamma(2, 150, n)}
    table = pd.DataFrame(X).add_prefix("x").assign(**leaks)
    return Sample(table, s.y, s.proba, s.truth), list(leaks)


def rare_among_common(model: str) -> Scenario:
    """Two common classes, which the model has right, and a third on 1.5% of the rows."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng, 4)
        true = expit(X[:, 3] - 4.65)
        stated = {
            "correct": true,
            "a few zeros": np.where(X[:, 3] < -1, 0, true),
            "never": 0 * true,
            "odds halved": true / (2 - true),
            "constant": np.full(n, true.mean()),
        }[model]
        proba, truth = (np.c_[(1 - p) * expit(-z), (1 - p) * expit(z), p] for p in (stated, true))
        return Sample(X, (truth.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1), proba, truth)

    return scenario


def honest_columns(n: int, shift: float, slope: float, rng: np.random.Generator) -> Sample:
    """The model misses a number with this slope, a count, a flag, a category and a gap."""
    X, z = _base(n, rng, 6)
    table = pd.DataFrame(X).add_prefix("x")
    table = table.assign(
        calls=rng.poisson(0.5, n),
        flag=rng.random(n) < 0.05,
        plan=rng.choice(list("abcdefgh"), n),
        income=np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n)),
    )
    missed = slope * X[:, 3] + 0.7 * table["calls"] + 2 * table["flag"]
    missed += table["income"].isna() - 2.0 * (table["plan"] == "a")
    return draw(table, z + shift, z + shift + missed.to_numpy(), rng)


def merchants(as_text: bool = True, count: int = 3000) -> Scenario:
    """The model misses each merchant's effect, whose standard deviation is 0.7 logits."""
    effects = np.random.default_rng(3).normal(0, 0.7, count)

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng, 5)
        merchant = rng.integers(count, size=n)
        column = [f"m{k}" for k in merchant] if as_text else 10_000 + merchant
        table = pd.DataFrame(X).add_prefix("x").assign(merchant=column)
        return draw(table, z, z + effects[merchant], rng)

    return scenario


def two_words(n: int, rng: np.random.Generator) -> Sample:
    """Texts from 3,000 words. Two of them, on 13% of the rows, shift the logit by 1.2."""
    X, z = _base(n, rng, 3)
    words = np.array([f"w{k}" for k in range(3000)], dtype=object)[rng.integers(2998, size=(n, 14))]
    is_marked = rng.random((n, 2)) < 0.067
    words[:, [3, 9]] = np.where(is_marked, ["refund", "lawyer"], words[:, [3, 9]])
    table = pd.DataFrame(X).add_prefix("x").assign(text=[" ".join(row) for row in words])
    return draw(table, z, z + 1.2 * is_marked.any(axis=1), rng)


def true_error(scenario: Scenario, n_rows: int = 200_000) -> float:
    """The mean total variation distance between the model and the truth."""
    sample = scenario(n_rows, np.random.default_rng(0))
    return float(np.abs(sample.proba - sample.truth).sum(axis=1).mean() / 2)


def shifted(model: float, truth: float) -> Scenario:
    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng)
        return draw(X, z + model, z + truth, rng)

    return scenario


# Misfits that are hard to find at these sizes.
FAINT = [
    ("logits 35% too large", temperature(1.35), 500),
    ("a missed slope of 0.35", misfit(lambda X: 0.35 * X[:, 3]), 500),
    ("a missed product of 0.45", misfit(lambda X: 0.45 * X[:, 3] * X[:, 4]), 600),
    ("a tenth of the rows off by 1.2", misfit(lambda X: 1.2 * (X[:, 5] > 1.28)), 700),
    ("a rare event's logit off by 0.47", shifted(-4.8, -4.33), 3000),
]


def take(sample: Sample, rows: np.ndarray) -> Sample:
    return Sample(take_rows(sample.X, rows), sample.y[rows], sample.proba[rows], sample.truth[rows])


def fewer_negatives(sample: Sample, rng: np.random.Generator) -> tuple[Sample, np.ndarray]:
    """Every positive and one negative in 20, with their weights."""
    return _kept(sample, np.where(sample.y == 1, 1, 1 / 20), rng)


def survey(sample: Sample, rng: np.random.Generator) -> tuple[Sample, np.ndarray]:
    """A row's chance of being kept is skewed, and follows features and the label."""
    logs = 0.7 * sample.X[:, 0] + sample.y * (0.5 + 0.5 * sample.X[:, 3])
    return _kept(sample, np.minimum(np.exp(logs + 0.7 * rng.normal(size=len(logs)) - 3), 1), rng)


def _kept(sample: Sample, chances: np.ndarray, rng: np.random.Generator) -> Any:
    rows = np.flatnonzero(rng.random(len(chances)) < chances)
    return take(sample, rows), 1 / chances[rows]


def regions(error: float, shift: float = 0.0) -> Scenario:
    """Thirty regions. The first has 3% of the rows, and a logit that is off by ``error``."""

    def scenario(n: int, rng: np.random.Generator) -> Sample:
        X, z = _base(n, rng, 5)
        region = np.where(rng.random(n) < 0.03, 0, rng.integers(1, 30, size=n))
        table = pd.DataFrame(X).add_prefix("x").assign(region=pd.Categorical(region))
        return draw(table, z + shift, z + shift + error * (region == 0), rng)

    return scenario


def in_time(
    n_days: int,
    rows_a_day: int,
    rng: np.random.Generator,
    effect_sd: float = 0.5,
    correlation: float = 0.0,
    error: Callable[[np.ndarray], Any] = lambda X: 0.0,
    from_day: int = 0,
) -> Sample:
    """Each day has a random effect on the logit. The model lacks that, and the ``error``."""
    effects = rng.normal(size=n_days)
    for day in range(1, n_days):
        effects[day] = correlation * effects[day - 1] + np.sqrt(1 - correlation**2) * effects[day]
    days = np.repeat(np.arange(n_days), rows_a_day)
    X = rng.normal(size=(len(days), 3))
    stated = X[:, 0] + 0.5 * X[:, 1] - 0.5
    true = expit(stated + effect_sd * effects[days] + error(X) * (days >= from_day))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame(X).add_prefix("x").assign(date=dates)
    proba, truth = (np.column_stack([1 - p, p]) for p in (expit(stated), true))
    return Sample(table, (rng.random(len(days)) < true).astype(int), proba, truth)


def equally_good(sample: Sample, effect_sd: float) -> list[np.ndarray]:
    """For ``in_time``: one model too high and one too low, so that a period effect favours one."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(9)
    logits = np.log(sample.proba[:, 1:] / sample.proba[:, :1])
    right = expit(logits + effect_sd * nodes) @ shares / shares.sum()
    gap = 0.3 * right * (1 - right)
    return [np.column_stack([1 - p, p]) for p in (right + gap, right - gap)]
