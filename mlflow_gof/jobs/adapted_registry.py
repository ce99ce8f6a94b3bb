"""Register what ``adapt`` has learned and move its alias, while other jobs may do the same."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mlflow.entities import Metric

from ..adaptation.learning import Adapter
from ..adaptation.state import AdaptationState
from ..errors import GofError, warn
from ..report.artifacts import prefixed
from ..report.sentences import joined
from ..tracking.adapted import STATE, AdaptedVersions, new_record
from ..tracking.lineage import LEARNED_FROM, learned_from
from ..tracking.promotion import Promotion, holder_of, left_alone, require_alias
from ..tracking.repaired import log_repaired, recipe_of, with_these_rows
from ..tracking.results import keeping, log_metric_points
from ..tracking.runs import describe_run, job_run, standing_run
from ..tracking.sources import Source

if TYPE_CHECKING:
    from .adapt import Adaptation, _Batch

_MOST_ATTEMPTS = 8  # to register a version while other jobs do too


@dataclass(frozen=True)
class AdaptedRegistry:
    """The adapted versions and the alias's holder, as they were when the job began."""

    versions: AdaptedVersions
    alias: str | None
    holder: str | None
    base: Source | None

    @classmethod
    def read(cls, name: str, alias: str | None) -> AdaptedRegistry:
        if alias is not None:
            require_alias(alias)
        versions, holder = AdaptedVersions.of(name), alias and holder_of(name, alias)
        return cls(versions, alias, holder, versions.to_go_on_from(holder))

    def learn(self, batch: _Batch) -> Adaptation:
        """Learn the batch, register the new version and move the alias to it."""
        versions, promote, holder, base = self.versions, self.alias, self.holder, self.base
        name = versions.name
        # Another job may register a version first, and this batch is then learned on top of it.
        for _ in range(_MOST_ATTEMPTS):
            outcome, state = batch.learned_after(base)
            if state is None:
                # An earlier job may have been killed between registering and promoting.
                if outcome.duplicate and base is not None and promote and holder is None:
                    _promote(outcome, base, promote, None, 0)
                return outcome
            with keeping(outcome):
                new = _register(batch, state, base, versions, outcome)
                seen, versions = versions.latest_number, AdaptedVersions.of(name)
                if (first := versions.superseding(new)) is None and promote is not None:
                    first = _promote(outcome, new, promote, holder, seen)
            if first is None:
                return outcome
            base, holder = first, promote and holder_of(name, promote)
        raise GofError(f"Other jobs kept registering versions of {name!r}. Run this one again.")


def _register(
    batch: _Batch,
    state: AdaptationState,
    base: Source | None,
    versions: AdaptedVersions,
    outcome: Adaptation,
) -> Source:
    """The version is whole once it is registered, so a killed job leaves nothing half made."""
    source, table, prefix = batch.source, batch.table, batch.options.metric_prefix
    parent = standing_run(state.run_id, f"gof adapt {versions.name}")
    state, outcome.run_id = replace(state, run_id=parent.info.run_id), parent.info.run_id
    adapter = state.adapter or Adapter.start(table.rows[[]], batch.rows.distribution())
    recipe = recipe_of(batch.prediction, table.rows, list(adapter.terms), adapter.correction)
    record = learned_from(base.metadata if base and state.n_batches > 1 else source.metadata)
    record = with_these_rows(record, table, recipe) if state.adapter else record
    own = {"registered_model_name": versions.name, "batch_id": batch.batch_id}
    parameters = {**batch.options.to_dict(), "targets": table.targets, **own}
    name = f"batch {state.step if batch.batch_id is None else batch.batch_id}"
    with job_run(name, source, table.dataset, parameters, parent=parent) as run:
        metadata = {LEARNED_FROM: record, **new_record(versions.latest_number)}
        logged = log_repaired(source, recipe, table.rows, versions.name, metadata, {STATE: state})
        new = Source(None, versions.name, str(logged.registered_model_version))
        outcome.model_uri = new.uri
        for run_id in (run.run_id, parent.info.run_id):
            describe_run(run_id, outcome.reason)
    metrics = {"adapt_gain": state.gain, "adapt_size": state.sizes[-1] if state.sizes else 0.0}
    now = int(time.time() * 1000)
    points = [Metric(k, value, now, state.step) for k, value in prefixed(metrics, prefix).items()]
    log_metric_points(parent.info.run_id, points)
    return new


def _promote(
    outcome: Adaptation, new: Source, alias: str, holder: str | None, latest_seen: int
) -> Source | None:
    """Returns another job's version, if that took the alias and so must be gone on from."""
    assert new.name is not None
    assert new.version is not None
    assert outcome.run_id is not None
    promotion = Promotion(new.name, new.version, alias, holder)
    outcome.promoted, found = promotion.carry_out(outcome.run_id)
    if outcome.promoted:
        return None
    if found is not None and int(found) > min(latest_seen, int(holder or latest_seen)):
        return Source(None, new.name, found)
    skipped = left_alone(alias, found, "job")
    outcome.reason = joined(skipped, outcome.reason)
    warn(skipped)
    return None
