"""A monitor's state: one MLflow run per series, and one tag on it per batch.

A batch is recorded by a single write under a key of its own, and nothing is ever updated from
an earlier read. So a killed job loses nothing, and jobs at once need no lock.
"""

from __future__ import annotations

import hashlib
import json
import time
from dataclasses import asdict, dataclass
from typing import Any

import mlflow
from mlflow.entities import Metric

from ..errors import GofError

FORMAT_VERSION = 1
_KEY_TAG = "gof.monitor.series"
_SETTINGS_TAG = "gof.monitor.settings"
_ALARM_TAG = "gof.monitor.alarm"
_BATCH_TAG = "gof.monitor.batch."
_EXPERIMENTS_PER_SEARCH = 100
_METRICS_PER_REQUEST = 1000


@dataclass(frozen=True)
class Batch:
    position: int  # batches that its job knew of; with the time, this fixes the order
    time: float
    content_digest: str
    id_digest: str | None
    n_rows: int
    log_e: list[float]

    def is_same(self, content_digest: str, id_digest: str | None) -> bool:
        same_id = id_digest is not None and id_digest == self.id_digest
        return same_id or content_digest == self.content_digest


@dataclass(frozen=True)
class Series:
    """``runs`` has more than one run only if two jobs both began the series. All are read."""

    key: str
    settings: dict[str, Any]
    runs: list[Any]

    @classmethod
    def find(cls, key: str, alpha: float, delta: float) -> Series:
        settings = {"format_version": FORMAT_VERSION, "alpha": alpha, "delta": delta}
        return cls(key, settings, []).refreshed()

    def refreshed(self) -> Series:
        # Every experiment is searched: a job on a new machine may have another one active.
        ids = [experiment.experiment_id for experiment in mlflow.search_experiments()]
        runs: list[Any] = []
        for start in range(0, len(ids), _EXPERIMENTS_PER_SEARCH):
            some = ids[start : start + _EXPERIMENTS_PER_SEARCH]
            runs += mlflow.MlflowClient().search_runs(some, f"tags.`{_KEY_TAG}` = '{self.key}'")
        runs.sort(key=lambda run: (run.info.start_time, run.info.run_id))
        if runs:
            self._check_settings(json.loads(runs[0].data.tags[_SETTINGS_TAG]))
        same = [run for run in runs if json.loads(run.data.tags[_SETTINGS_TAG]) == self.settings]
        return Series(self.key, self.settings, same)

    def started(self, name: str, tags: dict[str, str]) -> Series:
        if self.runs:
            return self
        own = {_KEY_TAG: self.key, _SETTINGS_TAG: json.dumps(self.settings)}
        with mlflow.start_run(run_name=name, nested=True, tags={**tags, **own}):
            pass
        return self.refreshed()

    @property
    def run_id(self) -> str:
        return str(self.runs[0].info.run_id)

    @property
    def has_alarmed(self) -> bool:
        return any(_ALARM_TAG in run.data.tags for run in self.runs)

    @property
    def batches(self) -> list[Batch]:
        stored = [
            Batch(**json.loads(value))
            for run in self.runs
            for key, value in run.data.tags.items()
            if key.startswith(_BATCH_TAG)
        ]
        unique: list[Batch] = []
        seen: set[str | None] = set()
        for batch in sorted(stored, key=lambda b: (b.position, b.time, b.content_digest)):
            digests = {batch.content_digest, batch.id_digest} - {None}
            if not digests & seen:
                unique.append(batch)
            seen |= digests
        return unique

    def add(self, content: str, batch_id: str | None, n_rows: int, log_e: list[float]) -> Series:
        batch = Batch(len(self.batches), time.time(), content, batch_id, n_rows, log_e)
        self._set_tag(_BATCH_TAG + content, json.dumps(asdict(batch)))
        return self.refreshed()

    def mark_alarm(self) -> None:
        if not self.has_alarmed:
            self._set_tag(_ALARM_TAG, "true")

    def chart(self, paths: dict[str, list[float]]) -> None:
        """Log the steps that are missing or outdated, those of a killed job among them."""
        client, now, points = mlflow.MlflowClient(), int(time.time() * 1000), []
        for name, path in paths.items():
            history = sorted(
                client.get_metric_history(self.run_id, name), key=lambda m: m.timestamp
            )
            logged = {metric.step: metric.value for metric in history}
            points += [
                Metric(name, value, now, step)
                for step, value in enumerate(path, start=1)
                if step not in logged or abs(logged[step] - value) > 1e-6
            ]
        for start in range(0, len(points), _METRICS_PER_REQUEST):
            some = points[start : start + _METRICS_PER_REQUEST]
            client.log_batch(self.run_id, metrics=some, synchronous=True)

    def _set_tag(self, key: str, value: str) -> None:
        mlflow.MlflowClient().set_tag(self.run_id, key, value, synchronous=True)

    def _check_settings(self, stored: dict[str, Any]) -> None:
        if stored["format_version"] > FORMAT_VERSION:
            raise GofError("This series was written by a newer mlflow-gof. Upgrade to continue it.")
        if stored != self.settings:
            raise GofError(
                f"This series began with delta={stored['delta']:g} and alpha={stored['alpha']:g}, "
                "and its evidence holds for those alone. Pass the same values, or start a new "
                'series with series="a-new-name" (--series).'
            )


def digest(*parts: Any) -> str:
    """Hex digits, which are safe in a search filter or a tag's name whatever the user's text."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]
