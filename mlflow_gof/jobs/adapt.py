"""Keep a small correction to the serving model up to date with each batch of labels."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from mlflow.entities import Metric
from typing_extensions import Unpack

from ..adaptation.learning import Adapter
from ..adaptation.state import AdaptationState
from ..config import Options
from ..core.fitting import at_most
from ..data.frames import CELL_SHAPE, require_columns
from ..diagnostics.events import Event
from ..errors import GofError, examples, warn
from ..holdout.cases import read_times
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..holdout.selection import feature_names
from ..holdout.time.timeline import Times
from ..holdout.violations import LATE_LABELS, TRAINING_ROWS, Violation
from ..keywords import AllOptions, Column, DataLike
from ..report.adaptation import correction_sentence, gain_sentence_of
from ..report.artifacts import prefixed
from ..report.sentences import joined
from ..report.text import paragraphs, wrapped
from ..result import FORMAT_VERSION
from ..running import as_a_job
from ..stats.sampling import stream
from ..tracking.adapted import STATE, AdaptedVersions, new_record, state_of
from ..tracking.lineage import LEARNED_FROM, learned_from
from ..tracking.promotion import Promotion, holder_of, left_alone, require_alias
from ..tracking.repaired import (
    log_repaired,
    recipe_of,
    require_correctable,
    rows_to_correct,
    with_these_rows,
)
from ..tracking.results import keeping, log_metric_points
from ..tracking.runs import describe_run, job_run, standing_run
from ..tracking.series import digest
from ..tracking.sources import Source
from ..tracking.tables import Table
from .tables import open_table

_MOST_ROWS = 50_000  # that are learned from; more would cost time and change the fit very little
_MOST_CELLS = 3_000_000  # rows times classes
_MOST_TRIED = 40  # columns that are tried on a model which does not name its inputs; a cap on cost
_MOST_ATTEMPTS = 8  # to register a version while other jobs do too
_SURELY_SOME = 10.0  # other labels that the model expects; chance gives none one time in 20,000


@dataclass
class Adaptation:
    """An adapted model after one more batch.

    Attributes
    ----------
    model_uri : str or None
        The version to serve: a pyfunc that returns a column of probabilities per class. If this
        batch was not learned from, it is the version from before, or ``None`` if there is none.
    reason : str
        The outcome in words.
    gain : float
        The share of log loss saved on batches before they were learned from, under this model.
    n_batches : int
        Batches that the correction of this model has learned from.
    duplicate : bool
        Whether this batch had been learned from already.
    promoted : bool
        Whether this call moved the alias to ``model_uri``.
    run_id : str or None
        The run that holds the stepped metrics, with a child run for each batch.
    """

    model_uri: str | None
    reason: str
    gain: float
    n_batches: int
    duplicate: bool = False
    promoted: bool = False
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __str__(self) -> str:
        serving = f"The adapted model is {self.model_uri}" if self.model_uri else ""
        return paragraphs(wrapped(self.reason), serving)


@as_a_job()
def adapt(
    model: str | os.PathLike[str] | Source,
    data: DataLike,
    targets: Column | None = None,
    *,
    registered_model_name: str,
    promote: str | None = None,
    batch_id: str | None = None,
    **options: Unpack[AllOptions],
) -> Adaptation:
    """Learn from one more batch of labels, and register the model with its updated correction.

    Parameters
    ----------
    model : str
        The URI of the model to correct, such as the champion. A new one restarts the correction.
    data : table, Spark DataFrame or mlflow.data dataset
        Newly labelled rows that the model never saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    registered_model_name : str
        The name for the adapted versions. It must hold no other models.
    promote : str, optional
        An alias of that name to move to the new version. The correction goes on from its holder,
        so moving it back undoes a batch. Without one, it goes on from the latest version.
    batch_id : str, optional
        A batch with the same rows as an earlier one is never learned again. With an ID, such as
        the date, neither is a retry whose rows differ.
    **options
        As for :func:`gof_test`. The correction uses the model's own inputs, less those in
        ``exclude``; ``features=[]`` only recalibrates.
    """
    parsed, source, name = Options.parse(options), Source.resolve(model), registered_model_name
    require_correctable(source, parsed, "adapt")
    if not isinstance(name, str) or not name or name == source.name:
        raise GofError(
            f"registered_model_name must be a name of its own; got {name!r}. The adapted model "
            "returns a column per class, which the original's users may not expect."
        )
    if promote is not None:
        require_alias(promote)
    versions, holder = AdaptedVersions.of(name), promote and holder_of(name, promote)
    base = versions.to_go_on_from(holder)

    with open_table(data, targets, parsed) as table:
        batch = _Batch.read(source, table, parsed, batch_id)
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


@dataclass(frozen=True)
class _Batch:
    source: Source
    table: Table
    options: Options
    batch_id: str | None
    prediction: Prediction
    rows: Holdout
    doubts: list[Violation]  # that forbid learning from it

    @classmethod
    def read(cls, source: Source, table: Table, options: Options, batch_id: str | None) -> _Batch:
        # No distinguisher is fitted, so no features need encoding or checking.
        bare = replace(
            options, features=[], exclude=None, segments=None, model_inputs_only=False, time=False
        )
        prediction, rows = rows_to_correct(source, table, bare)
        doubts = [v for v in rows.violations if v.kind in (TRAINING_ROWS, LATE_LABELS)]
        others = (1 - rows.as_sampled().distribution()[:, rows.labels[0]]).sum()
        if not doubts and not np.ptp(rows.labels) and others > _SURELY_SOME:
            label = examples([rows.classes[rows.labels[0]]])
            cause = f"All {rows.n_rows:,} rows have the label {label}."
            doubts = [Violation(LATE_LABELS, cause, "Check the labels, and that they are mature.")]
        for message in rows.warnings:
            if message not in map(str, rows.violations):
                warn(message)
        limit = min(_MOST_ROWS, _MOST_CELLS // len(rows.classes))
        rows = at_most(limit, rows, np.arange(rows.n_rows), stream(options.seed, "repair"))
        return cls(source, table, options, batch_id, prediction, rows, doubts)

    @cached_property
    def digests(self) -> list[str]:
        of_id = [] if self.batch_id is None else [digest(str(self.batch_id))]
        return [self.table.row_sum().digest, *of_id]

    def learned_after(self, base: Source | None) -> tuple[Adaptation, AdaptationState | None]:
        """The outcome, and the state to register if there is a new one."""
        identity = digest(self.source.name, self.source.version, self.source.metadata.model_uuid)
        stored = state_of(base) if base else AdaptationState(identity)
        state = stored.for_model(identity)
        serving = base.uri if base else None
        outcome = Adaptation(serving, "", state.gain, state.n_batches, run_id=state.run_id)
        restart = "" if state is stored else f"The correction starts afresh for {self.source.uri}."
        if set(self.digests) & set(state.digests):
            reason = joined("This batch had been learned from already.", gain_sentence_of(state))
            return replace(outcome, reason=reason, duplicate=True), None
        if self.doubts:
            why = joined(*map(str, self.doubts))
            outcome.reason = joined("This batch was not learned from.", why, restart)
            warn(outcome.reason)
            # The last version would go on serving the model that has been replaced.
            return outcome, None if state is stored else state

        inputs = self.table.rows[self._inputs(state)].iloc[self.rows.rows]
        state = state.after(inputs, self.rows, self._times(), self.digests)
        does = correction_sentence(state, inputs, self.rows, Event.of(self.rows, self.options))
        used, given = self.rows.n_rows, self.table.n_rows
        amount = f"{used:,} of the batch's {given:,}" if used < given else f"{used:,}"
        reason = joined(restart, f"Learned from {amount} rows.", does, gain_sentence_of(state))
        return replace(outcome, reason=reason, gain=state.gain, n_batches=state.n_batches), state

    def _inputs(self, state: AdaptationState) -> list[Any]:
        """The columns that the correction may use. Its first batch settles them."""
        columns, model = list(self.table.rows.columns), self.prediction.inputs
        if state.adapter is not None:
            require_columns(columns, list(state.adapter.terms), "the correction's input")
            return list(state.adapter.terms)
        assert model is not None
        allowed = feature_names(columns, replace(self.options, segments=None), model)
        if model.names is None:
            return [name for name in allowed[:_MOST_TRIED] if model.reacts_to(name)]
        has_array_cells = self.table.rows.attrs.get(CELL_SHAPE, ())[1:]
        return [] if has_array_cells else [name for name in model.names if name in allowed]

    def _times(self) -> list[Times]:
        table, options = self.table.rows, self.options
        if options.time is None:
            return [times.take(self.rows.rows) for times in Times.found_in(table, options)]
        named = None if isinstance(options.time, bool) else read_times(table, options)
        return [] if named is None else [named.take(self.rows.rows)]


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
