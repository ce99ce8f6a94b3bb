"""Error rates and power on tables whose days have period effects."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlflow_gof.analysis import run_test
from mlflow_gof.config import Options
from mlflow_gof.stats.scoring import PairedScores
from mlflow_gof.stats.uncertainty import scaled_tolerance

from . import scenarios
from .datasets import dated_flights
from .harness import MOST_TRIALS, arguments, n_trials, quiet_test, table, trials
from .jobs import VERDICTS, day_of_alarm, holdout_of
from .scenarios import Sample, equally_good, in_time

CORRELATIONS = (0.0, 0.5, 0.8)
ERRORS = {
    "none": lambda X: 0.0,
    "a missed slope of 0.5": lambda X: 0.5 * X[:, 2],
    "a missed slope of 0.6": lambda X: 0.6 * X[:, 2],
    "logits off by 0.6": lambda X: 0.6,
    "logits off by 1.5": lambda X: 1.5,
}


def checked(
    error: str, days: int, rows: int, effect_sd: float, correlation: float, count: int
) -> Any:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        options = Options(seed=seed, n_jobs=1, report=False)
        holdout = holdout_of(
            in_time(days, rows, rng, effect_sd, correlation, ERRORS[error]), options
        )
        totals = holdout.totals()
        result = run_test(holdout, options, scaled_tolerance(totals.uncertainty))
        verdict = result.verdict
        return [result.time is not None, result.delta_min > 0, *(verdict == v for v in VERDICTS)]

    cell = [error, f"{days} x {rows}", f"{effect_sd:g}", f"{correlation:g}", count]
    return [*cell, *trials(f"time {cell[:4]}", count, trial).mean(axis=0)]


def winners(correlation: float, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = in_time(60, 100, rng, 0.5, correlation)
        probas = equally_good(sample, 0.5)
        units = holdout_of(sample, Options()).units
        return PairedScores.of(probas, sample.y, units).ranking(0.05)[0] is not None

    return [f"{correlation:g}", count, trials(f"time winners {correlation}", count, trial).mean()]


def power_lost(name: str, scenario: scenarios.Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        s = scenario(n, rng)
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(60, size=n), "D")
        s = Sample(pd.DataFrame(s.X).assign(date=dates), s.y, s.proba, s.truth)
        found = quiet_test(s, seed)
        plain = found if found.time is None else quiet_test(s, seed, time=False)
        return [found.time is not None, found.reject, plain.reject]

    return [name, n, count, *trials(f"time power {name}", count, trial).mean(axis=0)]


def shuffled_flights(days_together: int, rng: np.random.Generator) -> Sample:
    """200 days in runs that are dealt at random, so nothing drifts. The model saw other flights."""
    from lightgbm import LGBMClassifier

    flights = dated_flights()
    day = flights["date"].dt.dayofyear.to_numpy() - 1
    place = rng.permutation(day.max() // days_together + 1)[day // days_together]
    day = place * days_together + day % days_together
    inputs = flights.drop(columns=["date", "y"])
    train = rng.permutation(len(day))[:100_000]
    model = LGBMClassifier(n_estimators=60, num_leaves=16, n_jobs=1, verbose=-1)
    model.fit(inputs.iloc[train], flights["y"].iloc[train])
    live = np.setdiff1d(np.flatnonzero(day < 200), train)
    X = inputs.iloc[live].assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(day[live], "D"))
    proba = model.predict_proba(inputs.iloc[live])
    return Sample(X, flights["y"].to_numpy()[live], proba, proba)


def false_alarms(name: str, life: Any, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> float:
        return day_of_alarm(life(rng))

    return [name, count, np.isfinite(trials(f"time life {name}", count, trial)).mean()]


def delay(
    error: str, healthy: int, rows: int, effect_sd: float, correlation: float, count: int
) -> Any:
    def trial(rng: np.random.Generator, seed: int) -> float:
        life = in_time(healthy + 90, rows, rng, effect_sd, correlation, ERRORS[error], healthy)
        return day_of_alarm(life) - healthy

    cell = [error, healthy, rows, f"{effect_sd:g}", f"{correlation:g}", count]
    waits = trials(f"time delay {cell[:5]}", count, trial)
    return [*cell, f"{np.median(waits[waits > 0]):g}"]


def lives(quick: bool) -> Iterator[tuple[str, Any]]:
    days = 15 if quick else 200
    for correlation in CORRELATIONS:
        for rows in (100, 500):
            life = partial(in_time, days, rows, correlation=correlation)
            yield f"correlation {correlation:g}, {rows} rows a day", life
    for correlation in CORRELATIONS:
        yield (
            f"24 months, correlation {correlation:g}",
            partial(in_time, 6 if quick else 24, 3000, correlation=correlation),
        )
    for name, together in (("days", 1), ("weeks", 7))[: 1 if quick else 2]:
        yield f"flights, {name} shuffled", partial(shuffled_flights, together)
    yield "no period effect", partial(in_time, days, 100, effect_sd=0)


def main() -> None:
    parsed = arguments(__doc__, only={"choices": ["tables", "lives", "delays"]}, trials=MOST_TRIALS)
    size = partial(n_trials, parsed)
    if parsed.only in (None, "tables"):
        cells = [("none", 60, 100, 0.5, c, size(200)) for c in CORRELATIONS]
        cells += [("none", 120, 150, 0.3, c, size(100)) for c in CORRELATIONS[:2]]
        wrong = ("a missed slope of 0.5", "logits off by 0.6")
        cells += [(e, 60, 100, 0.5, c, size(100)) for e in wrong for c in CORRELATIONS[:2]]
        header = ["error", "days x rows", "period effect", "correlation", "trials", "time found"]
        table("check", [*header, "rejects at 0", *VERDICTS], (checked(*cell) for cell in cells))
        header = ["correlation", "trials", "a winner named"]
        table("Two equally good models", header, (winners(c, size(500)) for c in CORRELATIONS))
        faint = {
            "logits 20% too large": scenarios.temperature(1.2),
            "a missed slope of 0.2": scenarios.misfit(lambda X: 0.2 * X[:, 3]),
        }
        header = ["error", "rows", "trials", "time found", "rejected", "with time=False"]
        rows = (power_lost(*item, 1500, size(200)) for item in faint.items())
        table("Independent rows with a date", header, rows)
    if parsed.only in (None, "lives"):
        rows = (false_alarms(*life, size(40)) for life in lives(parsed.quick))
        table(
            "Lives of 200 days, or 24 months, with a false alarm",
            ["days", "lives", "monitor"],
            rows,
        )
    if parsed.only in (None, "delays"):
        slope, level = "a missed slope of 0.6", "logits off by 0.6"
        drifts = [(slope, days, 500, 0.5, c) for days in (0, 60) for c in CORRELATIONS[:2]]
        drifts += [(level, 60, 500, 0.5, c) for c in CORRELATIONS[:2]]
        drifts += [("logits off by 1.5", 0, 3000, effect_sd, 0.0) for effect_sd in (0.0, 0.1, 0.3)]
        drifts += [(error, 10, 2000, 0.0, 0.0) for error in (slope, level)]
        header = [
            "error",
            "healthy days",
            "rows a day",
            "period effect",
            "correlation",
            "lives",
            "median",
        ]
        table("Days to an alarm", header, (delay(*drift, size(21)) for drift in drifts))


if __name__ == "__main__":
    main()
