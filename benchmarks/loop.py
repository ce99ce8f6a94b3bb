"""`adapt` and the loop of examples/lifecycle.py on a real store, beside other ways to serve."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import mlflow
import numpy as np
import pandas as pd

from examples import lifecycle
from mlflow_gof.adaptation.brake import Brake
from mlflow_gof.adaptation.learning import Adapter
from mlflow_gof.stats.arrays import pick
from mlflow_gof.stats.scoring import log_losses

from . import peers, scenarios, streams
from .harness import Effort, Rows, in_parallel, scratch_store, trials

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
            yield lambda rows, state=scaling: peers.platt_scaled(frozen(rows), state)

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
                yield lambda rows, model=served: model.predict(rows.iloc[:, :-2]).to_numpy()

    def _register(self, name: str, now: int) -> str:
        return lifecycle.register(name, self.model(now, False), self.batches[0])


POLICIES = ["Frozen", "Platt", "`adapt`", "Window", "All history", "The loop"]


def compared(name: str, stream: Callable[[], streams.Stream], most: int | None) -> Any:
    """Return log losses of shape (lags, 1 + policies), with promoting every candidate first."""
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
        losses = [[life.log_loss(policy, lag) for policy in served] for lag in (0, 1)]
    return name.replace("_", " "), len(life.numbers), np.array(losses)


def policies(effort: Effort) -> Rows:
    real = streams.FOR_DESIGN if effort.for_design else streams.PUBLISHED
    chosen = effort.either(real, streams.FOR_QUICK_RUNS)
    lives = in_parallel(
        compared, [(*item, effort.either(None, WINDOW + 5)) for item in chosen.items()]
    )
    # (streams, lags, policies)
    changes = np.array([losses[:, 1:] / losses[:, :1] - 1 for *_, losses in lives])
    percent = "{:+.1%}".format
    yield ["Stream", "Batches", "Every candidate", *POLICIES]
    for (name, count, losses), change in zip(lives, changes[:, 0], strict=True):
        yield [name.capitalize(), count, f"{losses[0, 0]:.4f}", *map(percent, change)]
    for lag, title in enumerate(["Mean", "Mean, with labels a batch late"]):
        yield [title, "", "", *map(percent, changes[:, lag].mean(axis=0))]


def added_loss(name: str, scenario: Any, n_rows: int, count: int) -> np.ndarray:
    """Return the share of log loss that `adapt` adds to a correct model over 20 batches."""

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

    return trials(f"adapt {name} {n_rows}", count, trial)


def no_drift(effort: Effort) -> Rows:
    correct = scenarios.correct
    cases = {
        "two classes": correct(),
        "a 5% event": correct(shift=-3.5),
        "five classes": correct(10, 5),
    }
    yield ["Correct model", "Rows a batch", "Mean of the lives", "Worst life"]
    for name, scenario in cases.items():
        for n_rows in effort.either((50, 2000), (50,)):
            added = added_loss(name, scenario, n_rows, effort.trials(10))
            yield [name.capitalize(), n_rows, *map("{:+.2%}".format, [added.mean(), added.max()])]
