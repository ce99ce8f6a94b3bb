"""The retraining loop of examples/lifecycle.py, beside other ways to decide."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score

from examples import lifecycle
from mlflow_gof.config import Options
from mlflow_gof.stats.scoring import PairedScores

from . import streams
from .harness import arguments, scratch_store, table, trials
from .jobs import holdout_of
from .scenarios import equally_good, in_time

WINDOW = 6  # batches that a model is trained on


@dataclass
class Life:
    """The candidate at ``now`` has learned from the batches before, and serves from the next."""

    batches: streams.Stream
    models: dict[int, Any] = field(default_factory=dict)

    def model(self, now: int) -> Any:
        if now not in self.models:
            rows = pd.concat(self.batches[now - WINDOW : now])
            self.models[now] = lifecycle.train(rows, list(rows.columns[:-2]))
        return self.models[now]

    def chances(self, champion: int, now: int) -> np.ndarray:
        model = self.model(champion)
        proba = model.predict_proba(self.batches[now].iloc[:, :-2])
        return proba[:, list(model.classes_).index(1)] if 1 in model.classes_ else proba[:, 0] * 0

    def losses(self, champion: int, now: int) -> np.ndarray:
        chances = self.chances(champion, now)
        return -np.log(np.where(self.batches[now]["y"], chances, 1 - chances).clip(1e-15))

    def run(self, policy: Callable[[int, int], bool | None]) -> str:
        """A policy says whether to promote, or ``None`` if it did not retrain."""
        champion, losses, decisions = WINDOW, [], []
        for now in range(WINDOW + 1, len(self.batches)):
            losses.append(self.losses(champion, now))
            decisions.append(policy(champion, now))
            champion = now if decisions[-1] else champion
        retrainings = sum(decision is not None for decision in decisions)
        return f"{np.concatenate(losses).mean():.4f} ({retrainings}, {decisions.count(True)})"


def on_higher_auc(life: Life) -> Callable[[int, int], bool]:
    def policy(champion: int, now: int) -> bool:
        y = life.batches[now]["y"]
        old, new = (life.chances(model, now) for model in (champion, now))
        return bool(y.nunique() > 1 and roc_auc_score(y, new) > roc_auc_score(y, old))

    return policy


def on_adwin(life: Life) -> Callable[[int, int], bool | None]:
    """It promotes whenever it finds a change in the loss, and starts afresh with each champion."""
    from river.drift import ADWIN

    detector_of = cache(lambda champion: ADWIN())

    def policy(champion: int, now: int) -> bool | None:
        detector, has_changed = detector_of(champion), False
        for loss in life.losses(champion, now)[
            np.argsort(life.batches[now]["date"], kind="stable")
        ]:
            detector.update(loss)
            has_changed |= detector.drift_detected
        return has_changed or None

    return policy


def as_in_the_example(life: Life) -> Callable[[int, int], bool | None]:
    lifecycle.register("loop", life.model(WINDOW))
    client = mlflow.MlflowClient()  # every policy starts with this champion, fit or not
    client.set_registered_model_alias("loop", "champion", "1")
    client.set_model_version_tag("loop", "1", "gof.verdict", "pass")

    def policy(champion: int, now: int) -> bool | None:
        outcome = lifecycle.on_new_batch(
            "loop", life.batches[now], lambda: lifecycle.register("loop", life.model(now))
        )
        return outcome and outcome.promoted

    return policy


def compared(name: str, stream: Callable[[], streams.Stream], most: int | None) -> list[Any]:
    warnings.simplefilter("ignore")
    life = Life(stream()[:most])
    policies = [lambda *_: None, lambda *_: True, on_higher_auc(life), on_adwin(life)]
    with contextlib.redirect_stderr(io.StringIO()), scratch_store():
        ours = life.run(as_in_the_example(life))
    return [name.replace("_", " "), len(life.batches) - WINDOW - 1, *map(life.run, policies), ours]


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
    parsed = arguments(
        __doc__,
        design={"action": "store_true", "help": "use the tables that the loop was designed on"},
        equal={"action": "store_true", "help": "also gate candidates as good as the champion"},
    )
    chosen = list((streams.FOR_DESIGN if parsed.design else streams.PUBLISHED).items())
    work = [(*chosen[0], WINDOW + 3)] if parsed.quick else [(*item, None) for item in chosen]
    rows = Parallel(min(2, len(work)), return_as="generator")(delayed(compared)(*w) for w in work)
    header = ["stream", "batches", "never", "always", "higher AUC", "ADWIN", "the loop"]
    table("Log loss of the serving model (retrainings, promotions)", header, rows)
    if parsed.equal or parsed.quick:
        cells = [(days, c, 1 if parsed.quick else 1000) for days in (14, 60) for c in (0, 0.5)]
        header = ["days", "correlation", "trials", "pass"]
        table("A candidate as good as the champion", header, (equal_candidates(*c) for c in cells))


if __name__ == "__main__":
    main()
