"""Register what ``adapt`` has learned and move its alias, while other jobs may do the same.

MLflow cannot compare and swap an alias, so two jobs' moves can overwrite each other. But each job
registers before it reads the alias, and looks for later versions after it has moved the alias. So
at least one of the two sees the other's version, and learns its batch again on top of it.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

from mlflow import MlflowException
from mlflow.entities import Metric

from ..adaptation.learning import Adapter
from ..adaptation.state import AdaptationState
from ..errors import GofError
from ..report.adaptation import brake_tags, gain_sentence_of
from ..report.artifacts import prefixed
from ..tracking.absence import is_refusal, unless_absent
from ..tracking.adapted import STATE, AdaptedVersions, new_record, number_of, record_of, state_of
from ..tracking.captions import describe_series
from ..tracking.lineage import LEARNED_FROM, learned_from
from ..tracking.output_kinds import ANSWERS_LIKE
from ..tracking.permissions import has_permissions, require_logging
from ..tracking.promotion import (
    Promotion,
    describe_corrected,
    holder_of,
    is_described,
    left_alone,
    require_alias,
)
from ..tracking.registries import require_registrable
from ..tracking.repaired import log_repaired
from ..tracking.results import log_metric_points, saved_if_unlogged
from ..tracking.runs import describe_run, job_run, standing_run
from ..tracking.sources import ModelSource
from .adapt_batch import Adaptation, LabelledBatch
from .correcting import (
    recipe_of,
    returns_original,
    with_these_rows,
)

_MOST_ATTEMPTS = 8  # to register a version while other jobs do too


@dataclass(frozen=True)
class AdaptedRegistry:
    """The adapted versions and the alias's holder, as they were at one time."""

    versions: AdaptedVersions
    alias: str | None
    holder: str | None
    base: ModelSource | None  # the version to go on from
    began: float  # when the job first read them

    @classmethod
    def read(cls, name: str, alias: str | None) -> AdaptedRegistry:
        """Read the adapted versions of ``name``, and which of them holds the alias."""
        require_registrable(name)
        if alias is not None:
            require_alias(alias)
        versions = AdaptedVersions.of(name)
        try:
            holder = alias and holder_of(name, alias)
        except MlflowException as error:
            # A server with permissions denies a question about a name that does not exist yet.
            if versions.versions or not is_refusal(error):
                raise
            holder = None
        return cls(versions, alias, holder, versions.to_go_on_from(holder), time.time())

    def require_logging(self) -> None:
        """Raise an error unless the user may log to the run that holds the earlier batches."""
        if has_permissions():
            require_logging(state_of(self.base).run_id if self.base else None)

    def learn(self, batch: LabelledBatch) -> Adaptation:
        """Learn the batch, register the new version and move the alias to it."""
        name, alias = self.versions.name, self.alias
        earlier: Adaptation | None = None  # of this job's last version that was not superseded
        promoted: ModelSource | None = None  # the version to which this job last moved the alias
        for _ in range(_MOST_ATTEMPTS):
            now = self._read_again(promoted)
            if self._is_moved_back(now, promoted):
                assert alias is not None
                return batch.give_up(now.base, left_alone(alias, now.holder, "job"))
            outcome, state = self._learn_once(batch, now.base, earlier)
            if outcome.duplicate and now.base and earlier is None:
                with saved_if_unlogged(outcome):
                    _complete(now.base, batch)
            if state is not None:
                with saved_if_unlogged(outcome):
                    new = now._register_unless_superseded(batch, state, outcome)
                if new is None:
                    continue
                earlier = outcome
            # The alias may lag: this job overwrote another's move, or a killed one never made it.
            elif now.base and (promoted or (outcome.duplicate and now.holder is None)):
                new = now.base
            else:
                return outcome
            if alias is None:
                return outcome
            with saved_if_unlogged(outcome):
                if not now._promote(new, outcome):
                    continue
                promoted = new
                if AdaptedVersions.of(name).latest_after(new, alias) is None:
                    return outcome
        raise GofError(f"Other jobs kept registering versions of {name!r}. Run this one again.")

    def _read_again(self, promoted: ModelSource | None) -> AdaptedRegistry:
        """Read the registry again, and keep the time at which the job began.

        Once this job has moved the alias, it goes on from a later version even if that lacks the
        alias.
        """
        now = replace(self.read(self.versions.name, self.alias), began=self.began)
        if promoted is None or now.base is None or self.alias is None:
            return now
        return replace(now, base=now.versions.latest_after(now.base, self.alias) or now.base)

    def _is_moved_back(self, now: AdaptedRegistry, promoted: ModelSource | None) -> bool:
        """Return whether someone has moved the alias back or removed it, as no job does."""
        first, current = int(self.holder or 0), int(now.holder or 0)
        return current < first or (promoted is not None and current == first)

    def _learn_once(
        self, batch: LabelledBatch, base: ModelSource | None, earlier: Adaptation | None
    ) -> tuple[Adaptation, AdaptationState | None]:
        """Learn the batch on top of ``base``, and return the outcome and any state to register.

        The job gives up if its model has been replaced meanwhile.
        """
        if base is not None and self._wraps_a_successor(base, batch):
            reason = (
                f"This batch was not learned from: {batch.source.uri} was replaced during the job, "
                f"and {base.uri} corrects another model. Run the job again with the current model."
            )
            return batch.give_up(base, reason), None
        outcome, state = batch.learn_on_top_of(base)
        if outcome.duplicate and earlier is not None:  # another job has built on this job's version
            figures: dict[str, Any] = {"gain": outcome.gain, "n_batches": outcome.n_batches}
            return replace(earlier, model_uri=outcome.model_uri, **figures), None
        return outcome, state

    def _wraps_a_successor(self, base: ModelSource, batch: LabelledBatch) -> bool:
        """Return whether the version corrects a model that has taken the place of this job's.

        An alias says which model is current. Without one, it is that of the job that began last.
        """
        if batch.source.is_named_by_alias:
            is_replaced = batch.source.has_moved()
        else:
            is_new = number_of(base) > self.versions.latest_number
            is_replaced = is_new and record_of(base).get("began", 0.0) > self.began
        return is_replaced and state_of(base).source != batch.identity

    def _register_unless_superseded(
        self, batch: LabelledBatch, state: AdaptationState, outcome: Adaptation
    ) -> ModelSource | None:
        """Register the state, and return its version if no other job's came in between."""
        new = _register(batch, state, self, outcome)
        return None if AdaptedVersions.of(self.versions.name).superseding(new) else new

    def _promote(self, new: ModelSource, outcome: Adaptation) -> bool:
        """Move the alias, unless it has gone to a version that ``new`` does not go on from."""
        assert self.alias is not None
        assert new.version is not None
        assert outcome.run_id is not None
        for holder in dict.fromkeys([self.holder, self.base.version if self.base else self.holder]):
            promotion = Promotion(self.versions.name, new.version, self.alias, holder)
            with unless_absent():  # another job's keep may have removed the version
                if promotion.carry_out(outcome.run_id)[0]:
                    promotion.finish()
                    outcome.promoted = True
                    return True
        return False


def _complete(version: ModelSource, batch: LabelledBatch) -> None:
    """Describe a version that this batch's first job registered, and then failed to describe."""
    if is_described(version):
        return
    state = state_of(version)
    if state.digests[-1] in batch.digests:
        label = str(state.step if batch.batch_id is None else batch.batch_id)
        reason = gain_sentence_of(state)
        describe_corrected(
            version, batch.source, label, state.gain, reason, brake_tags(state.brake)
        )


def _register(
    batch: LabelledBatch,
    state: AdaptationState,
    registry: AdaptedRegistry,
    outcome: Adaptation,
) -> ModelSource:
    """Log the corrected model and its state in a run for the batch, and return the new version.

    The version is whole once it is registered, so a killed job leaves nothing half made.
    """
    base, versions = registry.base, registry.versions
    source, table, prefix = batch.source, batch.table, batch.options.metric_prefix
    parent = standing_run(state.run_id, f"gof adapt {versions.name}")
    state, outcome.run_id = replace(state, run_id=parent.info.run_id), parent.info.run_id
    adapter = state.adapter or Adapter.start(table.rows[[]], batch.rows.distribution())
    recipe = recipe_of(batch.prediction, table.rows, list(adapter.terms), adapter.correction)
    record = learned_from(base.metadata if base and state.n_batches > 1 else source.metadata)
    record = with_these_rows(record, table, recipe) if state.adapter else record
    origin = new_record(versions.latest_number, registry.alias, registry.began)
    arguments = {"registered_model_name": versions.name, "batch_id": batch.batch_id}
    parameters = {**batch.options.to_dict(), "targets": table.targets, **arguments}
    label = str(state.step if batch.batch_id is None else batch.batch_id)
    with job_run(f"batch {label}", source, table.dataset, parameters, parent=parent) as run:
        metadata = {LEARNED_FROM: record, **origin}
        as_before = base is not None and ANSWERS_LIKE in (base.metadata.metadata or {})
        logged = log_repaired(
            source,
            recipe,
            table.rows,
            batch.prediction,
            versions.name,
            metadata,
            {STATE: state},
            returns_original(batch.returns, as_before),
            str([batch.digests, base and base.version, registry.alias, parameters]),
        )
        new = versions.first_copy_of(str(logged.version))
        outcome.model_uri = new.uri
        describe_corrected(new, source, label, state.gain, outcome.reason, brake_tags(state.brake))
        describe_run(run.run_id, outcome.reason)
        describe_series(parent, outcome.reason, base.metadata.run_id if base else None)
    metrics = {"adapt_gain": state.gain, "adapt_size": state.sizes[-1] if state.sizes else 0.0}
    now = int(time.time() * 1000)
    points = [Metric(k, value, now, state.step) for k, value in prefixed(metrics, prefix).items()]
    log_metric_points(parent.info.run_id, points)
    return new
