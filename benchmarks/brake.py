"""What corrupt batches do to a frozen model with `adapt`, and what its brake costs without them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mlflow_gof.adaptation.brake import Brake
from mlflow_gof.adaptation.learning import Adapter
from mlflow_gof.config import Options
from mlflow_gof.holdout.time.recency import ages_in_batch, candidate_times
from mlflow_gof.outputs.alternatives import labels_look_swapped
from mlflow_gof.stats.arrays import pick
from mlflow_gof.stats.scoring import log_losses

from . import streams
from .harness import arguments, table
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

    def after(self, batch: Batch) -> Learner:
        adapter = self.adapter or Adapter.start(batch.inputs, batch.proba)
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


def measured(stream: Callable[[], streams.Stream], most: int | None) -> list[Any]:
    """Return what ``lived`` does, without the brake and with it."""
    life = Life(stream()[:most])
    model = life.model(WINDOW, on_window=True)
    batches = predicted(life.batches[WINDOW:], model)
    return [lived(batches, model, first) for first in (Learner(None), Learner())]


def rise_rows(worst: np.ndarray) -> Iterator[list[str]]:
    """Yield a row for each fault and one for all. ``worst`` is (streams, 2, faults)."""
    for name, faults in [*((name, [k]) for k, name in enumerate(FAULTS)), ("all", slice(None))]:
        cells = [f(worst[:, braked, faults]) for braked in (0, 1) for f in (np.median, np.max)]
        yield [name, *map("{:+.1%}".format, cells)]


def report(lives: dict[str, list[Any]]) -> None:
    worst = np.array([[rises.max(axis=1) for *_, rises in both] for both in lives.values()])
    header = ["fault", "no brake: median", "worst", "brake: median", "worst"]
    titles = ["The batch after a corrupt one", "The batch after two", "The second batch after two"]
    for k, title in enumerate(titles):
        table(f"{title}, at each stream's worst moment", header, rise_rows(worst[..., k]))
    costs = [braked[0] / free[0] - 1 for free, braked in lives.values()]
    held = [braked[1] for _, braked in lives.values()]
    rows = [
        [name.replace("_", " "), f"{cost:+.2%}", f"{share:.0%}", f"{rise:+.1%}"]
        for name, cost, share, rise in zip(
            lives, costs, held, worst[:, 1, :, 0].max(axis=1), strict=True
        )
    ]
    rows.append(["mean", f"{np.mean(costs):+.2%}", f"{np.mean(held):.0%}", ""])
    table("By stream", ["stream", "cost when clean", "held back", "worst after one fault"], rows)


def main() -> None:
    design = {"action": "store_true", "help": "the streams that the brake was designed on"}
    parsed = arguments(__doc__, design=design)
    real = streams.FOR_DESIGN | streams.PUBLISHED
    chosen = {name: stream for name, stream in real.items() if (name in DESIGN) == parsed.design}
    if parsed.quick:
        chosen = dict([next(iter(streams.SIMULATED.items()))])
    with threadpool_limits(1):  # more threads only slow these small fits
        most = WINDOW + 5 if parsed.quick else None
        report({name: measured(stream, most) for name, stream in chosen.items()})


if __name__ == "__main__":
    main()
