"""`adapt` and the loop of examples/lifecycle.py on a real store, beside other ways to serve."""

from __future__ import annotations

import contextlib
import io
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from examples import lifecycle
from mlflow_gof import adapt, check
from mlflow_gof.adaptation.brake import Brake
from mlflow_gof.adaptation.learning import Adapter
from mlflow_gof.config import Options
from mlflow_gof.stats.arrays import pick
from mlflow_gof.stats.scoring import PairedScores, log_losses

from . import peers, scenarios, streams
from .harness import arguments, scratch_store, seconds, table, trials
from .jobs import holdout_of
from .scenarios import equally_good, in_time

WINDOW = 6  # batches that the first model, and every model on a window, is trained on
MOST_HISTORY = 25_000  # rows

Predict = Callable[[pd.DataFrame], np.ndarray]  # from a batch to (rows, classes)


@dataclass
class Life:
    """A policy gives what serves once each batch's labels are in, from batch ``WINDOW`` on."""

    batches: streams.Stream
    models: dict[tuple[int, bool], Any] = field(default_factory=dict)

    @property
    def numbers(self) -> range:
        return range(WINDOW, len(self.batches) - 1)

    def model(self, end: int, on_window: bool) -> Any:
        """Trained on the batches before ``end``."""
        if (end, on_window) not in self.models:
            rows = pd.concat(self.batches[end - WINDOW if on_window else 0 : end])
            rows = rows if on_window else rows[-MOST_HISTORY:]
            self.models[end, on_window] = lifecycle.train(rows, list(rows.columns[:-2]))
        return self.models[end, on_window]

    def plain(self, end: int, on_window: bool = True) -> Predict:
        return lambda batch: self.model(end, on_window).predict_proba(batch.iloc[:, :-2])

    def log_loss(self, served: list[Predict], lag: int) -> float:
        """With labels ``lag`` batches late, the first model serves for that much longer."""
        serving = [*[self.plain(WINDOW)] * lag, *served]
        pairs = zip(serving, self.batches[WINDOW + 1 :], strict=False)
        chances = [predict(batch)[np.arange(len(batch)), batch["y"]] for predict, batch in pairs]
        return float(-np.log(np.concatenate(chances).clip(1e-15)).mean())

    def with_platt_scaling(self) -> Iterator[Predict]:
        frozen, scaling = self.plain(WINDOW), None
        for batch in (self.batches[now].sort_values("date", kind="stable") for now in self.numbers):
            scaling = peers.online_platt(frozen(batch), batch["y"].to_numpy(), scaling)
            yield lambda rows, own=scaling: peers.platt_scaled(frozen(rows), own)

    def adapted(self, name: str, retrains: bool) -> Iterator[Predict]:
        """Every policy starts with the same champion, whether or not that fits."""
        lifecycle.register(name, self.model(WINDOW, True), self.batches[0])
        mlflow.MlflowClient().set_registered_model_alias(name, "champion", "1")
        for now in self.numbers:
            batch = self.batches[now]
            if retrains and now > WINDOW:
                retrain = partial(self._register, name, now)
                lifecycle.on_new_batch(name, batch, now, retrain)
            else:
                lifecycle.serve(name, batch)
            try:
                served = mlflow.pyfunc.load_model(f"models:/{name}-adapted@serving")
            except mlflow.MlflowException:  # no batch has been learned from yet
                yield self.plain(WINDOW)
            else:
                yield lambda rows, own=served: own.predict(rows.iloc[:, :-2]).to_numpy()

    def _register(self, name: str, now: int) -> str:
        return lifecycle.register(name, self.model(now, False), self.batches[0])


POLICIES = ["frozen", "Platt", "`adapt`", "window", "all history", "the loop"]


def compared(name: str, stream: Callable[[], streams.Stream], most: int | None) -> Any:
    """Log losses of shape (lags, 1 + policies). The first is of promoting every candidate."""
    warnings.simplefilter("ignore")
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # or LightGBM's idle threads spin on the other's core
    life = Life(stream()[:most])
    with contextlib.redirect_stderr(io.StringIO()), scratch_store():
        served = [
            [life.plain(now) for now in life.numbers],
            [life.plain(WINDOW) for _ in life.numbers],
            list(life.with_platt_scaling()),
            list(life.adapted("frozen", retrains=False)),
            [life.plain(now + 1) for now in life.numbers],
            [life.plain(now + 1, on_window=False) for now in life.numbers],
            list(life.adapted("loop", retrains=True)),
        ]
        losses = [[life.log_loss(own, lag) for own in served] for lag in (0, 1)]
    return name.replace("_", " "), len(life.numbers), np.array(losses)


def relative_rows(lives: list[Any], lag: int) -> Iterator[list[Any]]:
    changes = np.array([losses[lag, 1:] / losses[lag, 0] - 1 for *_, losses in lives])
    for (name, count, losses), own in zip(lives, changes, strict=True):
        yield [name, count, f"{losses[lag, 0]:.4f}", *map("{:+.1%}".format, own)]
    yield ["mean", "", "", *map("{:+.1%}".format, changes.mean(axis=0))]


def without_a_store(name: str, scenario: Any, n_rows: int, count: int) -> list[Any]:
    """A correct model meets 20 batches."""

    def trial(rng: np.random.Generator, seed: int) -> float:
        brake, adapter, losses = Brake(), None, []
        for _ in range(20):
            s = scenario(n_rows, rng)
            X, y = pd.DataFrame(s.X), s.y
            adapter = adapter or Adapter.start(X, s.proba)
            both = s.proba, adapter.correction.corrected(X, s.proba)
            losses.append([log_losses(pick(proba, y)).sum() for proba in both])
            brake, adapter = brake.step(adapter, X, s.proba, y, np.ones(n_rows), np.zeros(n_rows))
        frozen, adapted = np.array(losses).T
        return adapted[1:].sum() / frozen[1:].sum() - 1

    found = trials(f"adapt {name} {n_rows}", count, trial)
    return [name, n_rows, count, *map("{:+.2%}".format, [found.mean(), found.max()])]


def costs(n_rows: int) -> Iterator[list[Any]]:
    s = scenarios.overconfident(n_rows * 7, np.random.default_rng(0))
    rows = pd.DataFrame(s.X).add_prefix("x").assign(y=s.y)
    first, *batches = (rows[k * n_rows : (k + 1) * n_rows] for k in range(7))
    with contextlib.redirect_stderr(io.StringIO()), scratch_store():
        uri = lifecycle.register("m", lifecycle.train(first, list(rows.columns[:-1])), first)
        jobs = [partial(check, uri), partial(adapt, uri, registered_model_name="a", promote="on")]
        times = [[seconds(partial(job, batch, "y"))[0] for job in jobs] for batch in batches]
        models = [mlflow.pyfunc.load_model(own) for own in (uri, "models:/a@on")]
        X = first[:1000].drop(columns="y")
        calls = [[1000 * seconds(partial(m.predict, X))[0] for m in models] for _ in range(50)]
    yield [f"`check` and `adapt` on {n_rows:,} rows, seconds", *np.median(times[1:], axis=0)]
    yield ["the original and the adapted model on 1,000 rows, ms", *np.median(calls, axis=0)]


def equal_candidates(days: int, correlation: float, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        sample = in_time(days, 300, rng, 0.5, correlation)
        probas = equally_good(sample, 0.5)
        units = holdout_of(sample, Options()).units
        return PairedScores.of(probas, sample.y, units).gain(0, 1).p_value < 0.05

    return [
        days,
        f"{correlation:g}",
        count,
        trials(f"equal {days} {correlation}", count, trial).mean(),
    ]


def main() -> None:
    parts = ["published", "design", "simulated", "steady", "costs", "equal"]
    parsed = arguments(
        __doc__, only={"choices": parts, "help": "one part; `design` runs only if named"}
    )
    quick = parsed.quick
    chosen = [parsed.only] if parsed.only else [part for part in parts if part != "design"]
    tables = {
        "published": streams.PUBLISHED,
        "design": streams.FOR_DESIGN,
        "simulated": streams.SIMULATED,
    }
    for part in (part for part in chosen if part in tables and (part == "simulated" or not quick)):
        work = [(*item, WINDOW + 5 if quick else None) for item in tables[part].items()]
        lives = Parallel(1 if quick else 2)(
            delayed(compared)(*w) for w in work[: 1 if quick else None]
        )
        header = ["stream", "batches", "every candidate", *POLICIES]
        for lag, title in enumerate(["Log loss of what served", "With labels a batch late"]):
            table(title, header, relative_rows(lives, lag))
    if "steady" in chosen:
        count, correct = 1 if quick else 10, scenarios.correct
        cases = {
            "balanced": correct(),
            "a 5% event": correct(shift=-3.5),
            "5 classes": correct(10, 5),
        }
        cells = [(*case, n, count) for case in cases.items() for n in (50, 2000)][
            : 1 if quick else None
        ]
        header = ["model", "rows a batch", "lives", "mean", "worst"]
        table("No drift", header, (without_a_store(*cell) for cell in cells))
    if "costs" in chosen:
        table("Costs", ["work", "without", "with"], costs(300 if quick else 10_000))
    if "equal" in chosen:
        cells = [(days, c, 1 if quick else 1000) for days in (14, 60) for c in (0, 0.5)]
        header = ["days", "correlation", "trials", "pass"]
        table("A candidate as good as the champion", header, (equal_candidates(*c) for c in cells))


if __name__ == "__main__":
    main()
