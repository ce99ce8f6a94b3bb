"""What the default monitor catches in the lives of ordinary models, and what it should not."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory
from scipy.optimize import brentq
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from mlflow_gof.features.encoding import Features
from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.monitoring.growth import Growth, Period
from mlflow_gof.monitoring.past import Past

from .datasets import tabular_model
from .harness import CACHE, Effort, Rows, in_parallel, shares, trials
from .pairs import classifier, labelled
from .scenarios import Sample, in_time, take
from .time_order import CORRELATIONS, ERRORS, shuffled_flights
from .versions import FOR_DESIGN, SET_ASIDE, TRAINING_ROWS

MODELS = ["logistic", "deep boosting", "tuned boosting"]
INPUT_FAULTS = ["a stuck input", "a bad join", "another unit"]
INCIDENTS = [*INPUT_FAULTS, "another base rate", "a change in one segment"]
QUIET = ["nothing", "another mix of rows"]
HEALTHY, AFTER, ROWS, HARM, ALPHA = 12, 4, 500, 0.04, 0.05
_POOL = 12_000


def watch(batches: Iterable[Sample]) -> Iterator[tuple[bool, Period, Growth]]:
    """Yield whether each batch raises the alarm, as ``monitor`` decides it with no check before."""
    past, periods = Past(), []
    for number, batch in enumerate(batches, 1):
        n_rows, classes = len(batch.y), list(range(batch.proba.shape[1]))
        unread = np.zeros((n_rows, 0))
        features = Features(unread, unread, np.zeros(0), batch.X, np.arange(n_rows))
        rows = Holdout(features, batch.y, batch.proba, batch.y, classes)
        past, period, growth = past.after(
            rows, periods, number, are_independent=False, tests_level=True
        )
        periods.append(period)
        yield growth.cause == "input" or growth.log_evidence >= -np.log(ALPHA), period, growth


def losses(sample: Sample) -> np.ndarray:
    return -np.log(sample.proba[np.arange(len(sample.y)), sample.y].clip(1e-6))


@Memory(CACHE, verbose=0).cache
def pools(table: str, model: str) -> dict[str, tuple[Sample, Any]]:
    """Return the rows to draw from under each incident, with the column at fault.

    Each incident is the one of its kind that comes nearest to adding ``HARM`` to the log loss. A
    change of the truth keeps the real labels, and shifts the model's logits the other way.
    """
    X, y = labelled(table)
    fit = tabular_model(classifier(model)).fit(X[:TRAINING_ROWS], y[:TRAINING_ROWS])
    X, y = (v[TRAINING_ROWS:][:_POOL] for v in (X, y))
    X, rng = X.reset_index(drop=True), np.random.default_rng(0)

    def scored(rows: pd.DataFrame, shift: Any = 0.0) -> Sample:
        proba = softmax(np.log(fit.predict_proba(rows).clip(1e-6)) + shift, axis=1)
        return Sample(rows, y, proba, proba)

    clean = scored(X)

    def excess(sample: Sample) -> float:
        return losses(sample).mean() / losses(clean).mean() - 1 - HARM

    def nearest(changes: Iterable[tuple[Any, Any]]) -> tuple[Sample, Any]:
        tried = ((scored(X.assign(**{name: values})), name) for name, values in changes)
        return min(tried, key=lambda pair: abs(np.log(max(excess(pair[0]) / HARM + 1, 1e-9))))

    def shifted(is_in: np.ndarray) -> Sample:
        direction = np.outer(is_in, np.eye(clean.proba.shape[1])[np.bincount(y).argmax()])

        def by(size: float) -> Sample:
            return replace(clean, proba=softmax(np.log(clean.proba) + size * direction, axis=1))

        return by(brentq(lambda size: excess(by(-size)), 0, 20) * -1)

    numbers = [name for name in X.select_dtypes("number") if X[name].nunique() > 5]
    by = X[numbers[0]].rank(method="first", pct=True, na_option="bottom").to_numpy()
    return {
        "nothing": (clean, None),
        "another mix of rows": (take(clean, rng.choice(len(y), len(y), p=by / by.sum())), None),
        "a stuck input": nearest((name, X[name].mode()[0]) for name in X),
        "a bad join": nearest((name, X[name].array[rng.permutation(len(y))]) for name in X),
        "another unit": nearest((n, X[n] * f) for n, f in product(numbers, (0.1, 0.45, 2.2, 10))),
        "another base rate": (shifted(np.ones(len(y))), None),
        "a change in one segment": (shifted(by > 0.8), None),
    }


def peers(batches: list[Sample]) -> np.ndarray:
    """Return (batches, 3) statistics of the peers. Each alarms once its own is high enough."""
    from river.drift import ADWIN

    def auc(batch: Sample) -> float:
        event = np.bincount(batches[0].y).argmax()
        return roc_auc_score(batch.y == event, batch.proba[:, event])

    first = slice(HEALTHY // 2)  # the reference period
    aucs, loss = np.array([auc(b) for b in batches]), np.array([losses(b).mean() for b in batches])
    error = np.concatenate([losses(b) for b in batches[first]]).std() / np.sqrt(ROWS)
    cusum = [0.0]
    for z in (loss - loss[first].mean()) / error:
        cusum.append(max(cusum[-1] + z - 0.5, 0))
    detectors = [ADWIN(delta=delta) for delta in (0.002, 0.02, 0.2, 0.9)]
    adwin = np.zeros(len(batches))
    for k, batch in enumerate(batches):
        for value, (rank, detector) in product(losses(batch), enumerate(detectors)):
            detector.update(value)
            adwin[k] = max(adwin[k], detector.drift_detected * (len(detectors) - rank))
    return np.c_[np.abs(aucs - aucs[first].mean()) / aucs[first].std(), adwin, cusum[1:]]


def life(table: str, model: str, incident: str, seed: int) -> dict[str, Any]:
    drawn, rng = pools(table, model), np.random.default_rng([seed, *f"{table}{incident}".encode()])
    clean, (changed, column) = drawn["nothing"][0], drawn[incident]
    order = rng.permutation(len(clean.y))[: (HEALTHY + AFTER) * ROWS].reshape(-1, ROWS)
    batches = [take(changed if k >= HEALTHY else clean, rows) for k, rows in enumerate(order)]
    seen = list(watch(batches))
    at = next((k for k, (alarm, _, _) in enumerate(seen) if alarm), None)
    of_peers = peers(batches)
    return {
        "incident": incident,
        "harm": losses(changed).mean() / losses(clean).mean() - 1,
        "alarm": at is not None,
        "caught": at is not None and at >= HEALTHY,
        "noticed": any(period.noticed for _, period, _ in seen),
        "named": None if at is None else seen[at][2].columns[:1] == [column],
        "peers before": of_peers[:HEALTHY].max(axis=0),
        "peers": of_peers.max(axis=0),
    }


@cache
def lives(effort: Effort) -> pd.DataFrame:
    tables = effort.either(FOR_DESIGN if effort.for_design else SET_ASIDE, ["CPS1988"])
    pairs = list(product(tables, effort.either(MODELS, MODELS[:1])))
    in_parallel(lambda *pair: len(pools(*pair)), pairs)
    seeds = {kind: range(effort.trials(7 if kind in QUIET else 2)) for kind in QUIET + INCIDENTS}
    cases = [(*pair, kind, seed) for pair in pairs for kind in seeds for seed in seeds[kind]]
    return pd.DataFrame(in_parallel(life, cases))


def caught(effort: Effort) -> Rows:
    found = lives(effort)
    # Each peer gets the lowest threshold at which at most 5% of these very quiet lives alarm.
    quiet = np.vstack(found.loc[found["incident"] == "nothing", "peers"])
    bars = np.quantile(quiet, 1 - ALPHA, axis=0, method="higher")
    titles = ["Lives", "Median rise in log loss", "Alarm", "NannyML's rule", "ADWIN", "CUSUM"]
    yield ["What happens", *titles, "A notice", "Its column is named first"]
    kinds = {kind: [kind] for kind in QUIET + INCIDENTS} | {"any incident": INCIDENTS}
    for title, of_kind in kinds.items():
        rows = found[found["incident"].isin(of_kind)]
        peers_alarm, alarm = np.vstack(rows["peers"]) > bars, rows["alarm"]
        if title not in QUIET:
            peers_alarm, alarm = (
                peers_alarm & (np.vstack(rows["peers before"]) <= bars),
                rows["caught"],
            )
        named = rows.loc[rows["caught"] & rows["incident"].isin(INPUT_FAULTS), "named"]
        rates = shares([alarm.mean(), *peers_alarm.mean(axis=0), rows["noticed"].mean()])
        first = shares([named.mean()])[0] if len(named) else np.nan
        yield [title.capitalize(), len(rows), rows["harm"].median(), *rates, first]


def day_of_alarm(days: Sample) -> float:
    by_day = days.X.groupby("date").indices.values()
    batches = (take(replace(days, X=days.X.drop(columns="date")), rows) for rows in by_day)
    return next((k for k, seen in enumerate(watch(batches), 1) if seen[0]), np.inf)


def period_effects(effort: Effort) -> Rows:
    days = effort.either(120, 15)
    kinds: dict[str, Callable[[np.random.Generator], Sample]] = {
        f"correlation {c:g}": partial(in_time, days, 500, correlation=c) for c in CORRELATIONS
    }
    if not effort.is_quick:
        kinds["flights, weeks shuffled"] = partial(shuffled_flights, 7, n_days=days)
    yield ["120 days", "Lives", "With an alarm", "Days to a new slope", "To a new base rate"]
    for (name, kind), correlation in zip(kinds.items(), (*CORRELATIONS, None), strict=False):
        count = effort.trials(40 if correlation == 0.8 else 200)
        name_of = f"{'design ' * effort.for_design}days {name}"
        alarms = trials(name_of, count, lambda rng, _, kind=kind: day_of_alarm(kind(rng)))
        errors = [] if correlation is None else list(ERRORS)[1:]
        delays = [_median_delay(error, correlation, effort) for error in errors] or [np.nan] * 2
        yield [name.capitalize(), count, *shares([np.isfinite(alarms).mean()]), *delays]


def _median_delay(error: str, correlation: Any, effort: Effort) -> str:
    healthy, after = effort.either((60, 60), (3, 3))

    def trial(rng: np.random.Generator, _: int) -> float:
        days = in_time(healthy + after, 500, rng, 0.5, correlation, ERRORS[error], healthy)
        return day_of_alarm(days) - healthy

    waits = trials(f"delay {error} {correlation}", effort.trials(11), trial)
    median = np.median(waits[waits > 0])
    return f"{median:g}" if np.isfinite(median) else f"Over {after}"
