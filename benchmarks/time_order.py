"""Error rates and power on tables whose days have period effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlflow_gof.analysis import run_test
from mlflow_gof.config import Options
from mlflow_gof.stats.uncertainty import strict_tolerance

from .datasets import dated_flights
from .harness import Effort, Rows, trials
from .jobs import VERDICTS, day_of_alarm, holdout_of
from .scenarios import Sample, in_time

Trial = Callable[[np.random.Generator, int], Any]
CORRELATIONS = (0.0, 0.5, 0.8)
ERRORS = {
    "none": lambda X: 0.0,
    "a missed slope of 0.6": lambda X: 0.6 * X[:, 2],
    "logits off by 0.6": lambda X: 0.6,
}


def checked(error: str, days: int, rows: int, effect_sd: float, correlation: float) -> Trial:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        options = Options(seed=seed, n_jobs=1, report=False)
        sample = in_time(days, rows, rng, effect_sd, correlation, ERRORS[error])
        holdout = holdout_of(sample, options)
        result = run_test(holdout, options, strict_tolerance(holdout.totals().uncertainty))
        return [result.delta_min > 0, *(result.verdict == word for word in VERDICTS)]

    return trial


def verdicts(effort: Effort) -> Rows:
    cells = [("none", 60, 100, 0.5, correlation, 100) for correlation in CORRELATIONS]
    cells.append(("none", 120, 150, 0.3, 0.5, 30))
    cells += [(error, 60, 100, 0.5, 0.5, 30) for error in list(ERRORS)[1:]]
    setting = ["Error", "Days x rows", "Period effect", "Correlation", "Trials"]
    yield [*setting, "Rejected at `delta` 0", "Pass", "Inconclusive", "Fail"]
    for error, days, rows, effect_sd, correlation, published in cells:
        cell, count = (
            [f"{days} x {rows}", f"{effect_sd:g}", f"{correlation:g}"],
            effort.trials(published),
        )
        trial = checked(error, days, effort.either(rows, 20), effect_sd, correlation)
        rates = trials(f"time {[error, *cell]}", count, trial).mean(axis=0)
        yield [error.capitalize(), *cell, count, *rates]


def shuffled_flights(days_together: int, rng: np.random.Generator, n_days: int = 200) -> Sample:
    """Days in runs that are dealt at random, so nothing drifts. The model saw other flights."""
    from lightgbm import LGBMClassifier

    flights = dated_flights()
    day = flights["date"].dt.dayofyear.to_numpy() - 1
    place = rng.permutation(day.max() // days_together + 1)[day // days_together]
    day = place * days_together + day % days_together
    inputs = flights.drop(columns=["date", "y"])
    train = rng.permutation(len(day))[:100_000]
    model = LGBMClassifier(n_estimators=60, num_leaves=16, n_jobs=1, verbose=-1)
    model.fit(inputs.iloc[train], flights["y"].iloc[train])
    live = np.setdiff1d(np.flatnonzero(day < n_days), train)
    X = inputs.iloc[live].assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(day[live], "D"))
    proba = model.predict_proba(inputs.iloc[live])
    return Sample(X, flights["y"].to_numpy()[live], proba, proba)


def false_alarms(effort: Effort) -> Rows:
    days = effort.either(200, 15)
    lives = {
        f"correlation {correlation:g}, 100 rows a day": partial(
            in_time, days, 100, correlation=correlation
        )
        for correlation in CORRELATIONS
    }
    if not effort.is_quick:
        lives["flights, weeks shuffled"] = partial(shuffled_flights, 7)
    yield ["200 days of a correct model", "Lives", "With an alarm"]
    for name, life in lives.items():
        count = effort.trials(10 if "flights" in name else 40)  # a life of flights takes longest
        alarms = trials(
            f"time life {name}", count, lambda rng, _, life=life: day_of_alarm(life(rng))
        )
        yield [name.capitalize(), count, np.isfinite(alarms).mean()]


def median_delay(error: str, healthy: int, correlation: float, count: int) -> str:
    """Return the median days from the error's start to the alarm, where none came before it."""

    def trial(rng: np.random.Generator, seed: int) -> float:
        life = in_time(healthy + 90, 500, rng, 0.5, correlation, ERRORS[error], healthy)
        return day_of_alarm(life) - healthy

    waits = trials(f"time delay {[error, healthy, 500, '0.5', f'{correlation:g}']}", count, trial)
    median = np.median(waits[waits > 0])
    return f"{median:g}" if np.isfinite(median) else "Over 90"


def delays(effort: Effort) -> Rows:
    slope, level = list(ERRORS)[1:]
    yield [
        "Error",
        "Healthy days before it",
        "Median days to the alarm",
        "With a correlation of 0.5",
    ]
    for error, healthy in effort.either([(slope, 0), (slope, 60), (level, 60)], [(slope, 0)]):
        waits = [median_delay(error, healthy, c, effort.trials(11)) for c in CORRELATIONS[:2]]
        yield [error.capitalize(), healthy, *waits]
