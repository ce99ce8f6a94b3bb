"""What corrupt batches do to a frozen model with `adapt`, and what its brake costs without them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory
from threadpoolctl import threadpool_limits

from mlflow_gof.adaptation.brake import Brake
from mlflow_gof.adaptation.learning import Adapter
from mlflow_gof.config import Options
from mlflow_gof.holdout.time.recency import ages_in_batch, candidate_times
from mlflow_gof.outputs.alternatives import labels_look_swapped
from mlflow_gof.stats.arrays import pick
from mlflow_gof.stats.scoring import log_losses

from . import streams
from .harness import Effort, Rows, in_parallel, results_folder
from .loop import WINDOW, Life

FAULTS = ("flipped", "shuffled", "zeroed", "another unit")
MOMENTS = (0.25, 0.5, 0.75)  # as shares of a stream's batches
DESIGN = ("electricity", "hotel_rates", "humidity")  # the only streams that shaped the brake


@dataclass(frozen=True)
class Batch:
    inputs: pd.DataFrame
    proba: np.ndarray
    labels: np.ndarray
    ages: np.ndarray


@dataclass(frozen=True)
class Learner:
    """The learning of `adapt`, with no store. With no brake, it learns every batch in full."""

    brake: Brake | None = field(default_factory=Brake)
    adapter: Adapter | None = None
    regrets: Any = None  # under the model before

    def after(self, batch: Batch) -> Learner:
        adapter = self.adapter or Adapter.start(batch.inputs, batch.proba, self.regrets)
        rows = batch.inputs, batch.proba, batch.labels, np.ones(len(batch.labels)), batch.ages
        if self.brake is None:
            return Learner(None, adapter.after(*rows))
        if labels_look_swapped(batch.proba, batch.labels):
            return self
        return Learner(*self.brake.step(adapter, *rows))

    def loss(self, batch: Batch) -> float:
        proba = batch.proba
        if self.adapter is not None:
            proba = self.adapter.correction.corrected(batch.inputs, proba)
        return float(log_losses(pick(proba, batch.labels)).sum())


def predicted(stream: streams.Stream, model: Any) -> list[Batch]:
    batches, medians = [], {}
    for rows in stream:
        inputs = rows.drop(columns=["date", "y"])
        times = candidate_times(rows[["date"]], Options(), np.arange(len(rows)))
        ages, medians = ages_in_batch(times, medians, len(rows))
        batches.append(Batch(inputs, model.predict_proba(inputs), rows["y"].to_numpy(), ages))
    return batches


def corrupted(batch: Batch, fault: str, model: Any, rng: np.random.Generator) -> Batch:
    """Return the batch with a fault. The unit is that of the number which the model uses most."""
    inputs, proba, labels = batch.inputs, batch.proba, batch.labels
    if fault == "flipped":
        labels = proba.shape[1] - 1 - labels
    elif fault == "shuffled":
        labels = rng.permutation(labels)
    elif fault == "zeroed":  # not quite all, since `adapt` skips a batch with a single label
        labels = np.where(rng.random(len(labels)) < 0.95, 0, labels)
    else:
        gains = pd.Series(model.booster_.feature_importance("gain"), inputs.columns)
        name = gains[inputs.select_dtypes("number").columns].idxmax()
        inputs = inputs.assign(**{name: inputs[name] * 100})
        proba = model.predict_proba(inputs)
    return Batch(inputs, proba, labels, batch.ages)


def lived(batches: list[Batch], model: Any, first: Learner) -> tuple[float, float, np.ndarray]:
    """Return the clean stream's log loss, the share of its steps held back, and the rises.

    The rises have the shape (faults, moments, 3). They are in the log loss of the batch after one
    corrupt batch, and of the first and second after two, against the same learner with no fault.
    """
    learners = [first]
    for batch in batches[:-1]:
        learners.append(learners[-1].after(batch))
    clean = np.array([learner.loss(b) for learner, b in zip(learners, batches, strict=True)])
    rises, rng = np.zeros((len(FAULTS), len(MOMENTS), 3)), np.random.default_rng(0)
    for i, j in np.ndindex(rises.shape[:2]):
        now = int(MOMENTS[j] * (len(batches) - 3))
        once = learners[now].after(corrupted(batches[now], FAULTS[i], model, rng))
        twice = once.after(corrupted(batches[now + 1], FAULTS[i], model, rng))
        after = once, twice, twice.after(batches[now + 2])
        losses = [learner.loss(batches[now + k]) for k, learner in enumerate(after, 1)]
        rises[i, j] = losses / clean[now + 1 : now + 4] - 1
    held = np.mean([bool(learner.brake and learner.brake.is_holding) for learner in learners[1:]])
    return float(clean[1:].sum()), float(held), rises


def both_lives(name: str, most: int | None) -> list[Any]:
    """Return what ``lived`` does for a stream, without the brake and with it."""
    stream = (streams.FOR_DESIGN | streams.PUBLISHED | streams.FOR_QUICK_RUNS)[name]
    with threadpool_limits(1):  # more threads only slow these small fits
        life = Life(stream()[:most])
        model = life.model(WINDOW, on_window=True)
        batches = predicted(life.batches[WINDOW:], model)
        return [lived(batches, model, first) for first in (Learner(None), Learner())]


def _real(for_design: bool) -> list[str]:
    return [n for n in streams.FOR_DESIGN | streams.PUBLISHED if (n in DESIGN) == for_design]


def measured(effort: Effort, for_design: bool) -> dict[str, list[Any]]:
    names = effort.either(_real(for_design), list(streams.FOR_QUICK_RUNS))
    kept = Memory(results_folder(), verbose=0).cache(both_lives)
    lives = in_parallel(kept, [(name, effort.either(None, WINDOW + 5)) for name in names])
    return dict(zip(names, lives, strict=True))


def worst_rises(lives: dict[str, list[Any]]) -> np.ndarray:
    """Return the rises at each stream's worst moment, in the shape (streams, 2, faults, 3)."""
    return np.array([[rises.max(axis=1) for *_, rises in both] for both in lives.values()])


def median_and_worst(rises: np.ndarray) -> str:
    return f"{np.median(rises):+.1%} ({rises.max():+,.0%})"


def corrupt_batches(effort: Effort) -> Rows:
    worst = worst_rises(measured(effort, effort.for_design))
    columns = {
        "One batch, no brake": worst[:, 0, :, 0],
        "One batch": worst[:, 1, :, 0],
        "Two in a row, no brake": worst[:, 0, :, 1],
        "Two in a row": worst[:, 1, :, 1],
        "One batch later": worst[:, 1, :, 2],
    }
    yield ["Fault", *columns]
    for name, faults in [*((name, k) for k, name in enumerate(FAULTS)), ("all", slice(None))]:
        yield [
            name.capitalize(),
            *(median_and_worst(rises[:, faults]) for rises in columns.values()),
        ]


def clean_streams(effort: Effort) -> Rows:
    groups = {"The design streams": measured(effort, for_design=True)}
    if not effort.for_design:
        groups = {"Set aside": measured(effort, for_design=False), **groups}
    yield ["Streams", "Number", "Steps held back", "Mean cost", "Worst cost", "One corrupt batch"]
    for title, lives in groups.items():
        costs = pd.Series({name: braked[0] / free[0] - 1 for name, (free, braked) in lives.items()})
        held = np.mean([braked[1] for _, braked in lives.values()])
        worst = f"{costs.max():+.1%} (`{costs.idxmax()}`)"
        rise = median_and_worst(worst_rises(lives)[:, 1, :, 0])
        yield [title, len(lives), f"{held:.0%}", f"{costs.mean():+.2%}", worst, rise]


def promoted(name: str, most: int | None) -> np.ndarray:
    """Return the (faults, moments) rises in the log loss of a new champion's second batch.

    Its first is corrupt. A last row has the rise that the brake causes if that batch is clean.
    """
    stream = (streams.FOR_DESIGN | streams.PUBLISHED | streams.FOR_QUICK_RUNS)[name]
    rises, rng = np.zeros((len(FAULTS) + 1, len(MOMENTS))), np.random.default_rng(0)
    with threadpool_limits(1):
        life = Life(stream()[:most])
        learners = [Learner()]
        for batch in predicted(life.batches[WINDOW:-2], life.model(WINDOW, on_window=True)):
            learners.append(learners[-1].after(batch))
        for j, moment in enumerate(MOMENTS):
            now = 1 + int(moment * (len(learners) - 2))
            old, model = learners[now], life.model(WINDOW + now, on_window=False)
            first, second = predicted(life.batches[WINDOW + now :][:2], model)
            regrets = old.adapter and old.adapter.regrets
            brake = old.brake and old.brake.for_new_model(old.adapter)
            batches = [*(corrupted(first, fault, model, rng) for fault in FAULTS), first]
            *spoilt, clean = (Learner(brake, None, regrets).after(b).loss(second) for b in batches)
            whole = Learner(None, None, regrets).after(first).loss(second)
            rises[:, j] = [*np.divide(spoilt, clean) - 1, clean / whole - 1]
    return rises


def after_a_promotion(effort: Effort) -> Rows:
    names = effort.either(_real(effort.for_design), list(streams.FOR_QUICK_RUNS))
    cases = [(name, effort.either(None, WINDOW + 5)) for name in names]
    rises = np.array(in_parallel(promoted, cases))
    yield ["The new champion's first batch", "Median rise (worst)", "At each stream's worst moment"]
    for name, k in [*((f, k) for k, f in enumerate(FAULTS)), ("any fault", slice(-1))]:
        yield [name.capitalize(), *map(median_and_worst, (rises[:, k], rises[:, k].max(axis=-1)))]
    yield ["Clean, against no brake", *map(median_and_worst, (rises[:, -1], rises[:, -1].max(1)))]
