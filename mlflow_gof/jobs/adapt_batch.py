"""One batch of ``adapt``: whether it may be learned from, and what comes of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adaptation.state import AdaptationState
from ..adaptation.thinning import thinned
from ..config import Options
from ..core.fitting import at_most
from ..data.frames import CELL_SHAPE, require_columns
from ..diagnostics.events import Event
from ..errors import examples, warn
from ..features.identifiers import identifiers_in
from ..holdout.digests import RowSum
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..holdout.selection import feature_names
from ..holdout.time.recency import candidate_times
from ..holdout.training_rows import overlap_violations
from ..holdout.violations import LATE_LABELS, SWAPPED_LABELS, Violation, forbidding, retested
from ..monitoring import repeats
from ..outputs.alternatives import labels_look_swapped
from ..report.adaptation import (
    brake_sentences,
    correction_sentence,
    gain_sentence_of,
    outlying_sentence,
)
from ..report.sentences import joined
from ..report.text import paragraphs, wrapped
from ..result import FORMAT_VERSION
from ..stats.sampling import stream
from ..stats.weights import of_rows
from ..table import Table
from ..tracking.adapted import state_of
from ..tracking.series import digest
from ..tracking.sources import ModelSource
from .correcting import (
    rows_to_correct,
)

_MOST_ROWS = 50_000  # that are learned from; more would cost time and change the fit very little
_MOST_CELLS = 3_000_000  # rows times classes
_MOST_TRIED = 40  # columns that are tried on a model which does not name its inputs; a cap on cost
_MOST_SEARCHED = 2000  # columns, for identifiers; a wider table gets no terms at all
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
        A batch that shares rows with earlier ones does not count, nor one with a huge loss.
    n_batches : int
        Batches that the correction of this model has learned from, forgotten ones included.
    duplicate : bool
        Whether this batch had been learned from already.
    promoted : bool
        Whether this call moved the alias to ``model_uri``.
    run_id : str or None
        The run that holds the stepped metrics, with a child run for each batch.
    learned : bool
        Whether this call learned from the batch.
    held_back : bool
        Whether the batch's step was so large that only a part of it is served, until the next
        batch confirms it.
    """

    model_uri: str | None
    reason: str
    gain: float
    n_batches: int
    duplicate: bool = False
    promoted: bool = False
    run_id: str | None = None
    learned: bool = False
    held_back: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as JSON values."""
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __str__(self) -> str:
        serving = f"The adapted model is {self.model_uri}" if self.model_uri else ""
        return paragraphs(wrapped(self.reason), serving)


@dataclass(frozen=True)
class LabelledBatch:
    """One batch of labelled rows with the model's predictions, ready to be learned from."""

    source: ModelSource
    table: Table
    options: Options
    batch_id: str | None
    prediction: Prediction
    rows: Holdout
    violations: tuple[Violation, ...]  # that forbid learning from it
    thinning: str  # a sentence, if dependent rows were thinned
    pending_warnings: list[str] = field(default_factory=list)  # from the latest attempt to learn
    returns: str | None = None

    @classmethod
    def read(
        cls, source: ModelSource, table: Table, options: Options, batch_id: str | None
    ) -> LabelledBatch:
        """Run the model on the table, check the assumptions, and choose the rows to learn from."""
        # No distinguisher is fitted, so features serve only to recognise copies of a row.
        bare = replace(options, include=None, segments=None, time=False)
        bare = replace(bare, features=_fractional_columns(table.rows, options))
        prediction, rows = rows_to_correct(source, table, bare.without_references())
        # The training rows serve only to find an overlap, so no second learner is fitted to them.
        if (training := table.training_rows(table.rows, bare)) is not None:
            cases = table.cases(table.rows, bare)
            overlap = training.overlap_with(cases, rows.classes)
            rows = rows.with_warnings(overlap_violations(overlap, cases, rows))
        for message in rows.warnings:
            if message not in map(str, rows.violations):
                warn(message)
        of_labels = [*_single_label_violations(rows)] or [*_swapped_labels_violations(rows)]
        violations = forbidding("correction", [*of_labels, *rows.violations])
        safer = retested(rows, violations) if violations else rows
        # A batch counts as learned whole, so rows that a retest drops could never be sent again.
        if safer is None or safer.n_rows < rows.n_rows:
            return cls(source, table, options, batch_id, prediction, rows, violations, "")
        rng = stream(options.seed, "repair")
        rows, thinning = thinned(safer, rng), ""
        if rows.n_rows < safer.n_rows:
            cause = "The rows of a group share their errors, so only a sample of them was used."
            thinning = joined(cause, *map(str, violations))
        limit = min(_MOST_ROWS, _MOST_CELLS // len(rows.classes))
        rows = at_most(limit, rows, np.arange(rows.n_rows), rng)
        return cls(source, table, options, batch_id, prediction, rows, (), thinning)

    @cached_property
    def _row_sum(self) -> RowSum:
        return self.table.row_sum()

    @cached_property
    def digests(self) -> list[str]:
        """The digests by which a retry is recognised: of the rows, and of any ``batch_id``."""
        of_id = [] if self.batch_id is None else [digest(str(self.batch_id))]
        return [self._row_sum.digest, *of_id]

    def learn_on_top_of(
        self, base: ModelSource | None
    ) -> tuple[Adaptation, AdaptationState | None]:
        """Learn this batch, starting from the state of version ``base`` if there is one.

        Return the outcome, and the state to register if there is a new one.
        """
        stored = state_of(base) if base else AdaptationState(self.identity)
        state = stored.for_model(self.identity)
        serving = base.uri if base else None
        outcome = Adaptation(serving, "", state.gain, state.n_batches, run_id=state.run_id)
        restart = "" if state is stored else f"The correction starts afresh for {self.source.uri}."
        self.pending_warnings.clear()
        is_retry = bool(set(self.digests) & set(state.digests))
        share_seen = 0.0
        if not is_retry:
            share_seen = repeats.share_counted(self._row_sum.sketch, state.sketches)
        overlap = joined(*map(str, repeats.overlap_violations(share_seen)))
        if is_retry or repeats.is_repeat(share_seen):
            reason = joined("This batch had been learned from already.", self._warn_later(overlap))
            reason = joined(reason, gain_sentence_of(state))
            reason = joined(reason, self._warn_later(self._still_used_sentence(state)))
            # A retry is told what the first attempt would have been, had it not been killed.
            is_held = state.brake.is_holding and state.digests[-1] in self.digests
            return replace(outcome, reason=reason, duplicate=True, held_back=is_held), None
        if self.violations:
            why = joined(*map(str, self.violations), self._still_used_sentence(state))
            reason = joined("This batch was not learned from.", why, restart)
            outcome.reason = self._warn_later(reason)
            # The last version would go on serving the model that has been replaced.
            return outcome, None if state is stored else state

        removed = self._ruled_out_columns(state)
        if removed:
            state = state.without(removed)
        inputs = self.table.rows[self._inputs(state)].iloc[self.rows.rows]
        times = candidate_times(self.table.rows, self.options, self.rows.rows)
        sketch = self._row_sum.sketch.to_dict(repeats.SKETCHED)
        state = state.after(inputs, self.rows, times, self.digests, sketch, is_fresh=not overlap)
        used, given = self.rows.n_rows, self.table.n_rows
        amount = f"{used:,} of the batch's {given:,}" if used < given else f"{used:,}"
        reason = joined(
            restart,
            f"Learned from {amount} rows.",
            self._warn_later(brake_sentences(state.brake)),
            self._warn_later(overlap and f"{overlap} This batch is left out of the gain."),
            self._warn_later(outlying_sentence(state)),
            self.thinning,
            f"The correction no longer uses {examples(removed)}." if removed else "",
            self._warn_later(self._unused_features_sentence(state)),
            correction_sentence(state, inputs, self.rows, Event.of(self.rows, self.options)),
            gain_sentence_of(state),
        )
        outcome = replace(outcome, reason=reason, gain=state.gain, n_batches=state.n_batches)
        return replace(outcome, learned=True, held_back=state.brake.is_holding), state

    def _warn_later(self, sentence: str) -> str:
        """Keep the sentence to warn of unless it is empty, and return it."""
        if sentence:
            self.pending_warnings.append(sentence)
        return sentence

    def _allowed_columns(self, columns: list[Any]) -> list[Any]:
        """Return those of the columns that the options allow, and that are no identifiers."""
        options = replace(self.options, segments=None)
        allowed = feature_names(columns, options, self.prediction.inputs)
        return [name for name in allowed if name not in self._identifiers]

    @cached_property
    def _identifiers(self) -> set[Any]:
        return set(identifiers_in(self.table.rows.iloc[:, :_MOST_SEARCHED]))

    @cached_property
    def identity(self) -> str:
        """The digest by which a state names the model that it corrects."""
        return digest(self.source.name, self.source.version, self.source.metadata.model_uuid)

    def give_up(self, serving: ModelSource | None, reason: str) -> Adaptation:
        """Return the outcome of a job that gives way to others, and keep the reason to warn of."""
        self.pending_warnings[:] = [reason]
        if serving is None:
            return Adaptation(None, reason, 0.0, 0)
        state = state_of(serving)
        return Adaptation(serving.uri, reason, state.gain, state.n_batches, run_id=state.run_id)

    def _ruled_out_columns(self, state: AdaptationState) -> list[Any]:
        """Return the columns that the correction uses, and that this call's options forbid."""
        in_use = list(state.adapter.terms) if state.adapter else []
        allowed = self._allowed_columns(list(dict.fromkeys([*self.table.rows.columns, *in_use])))
        return [name for name in in_use if name not in allowed]

    def _inputs(self, state: AdaptationState) -> list[Any]:
        """Return the columns that the correction may use. Only its first batch can add any."""
        columns, model = list(self.table.rows.columns), self.prediction.inputs
        if state.adapter is not None:
            require_columns(columns, list(state.adapter.terms), "the correction's input")
            return list(state.adapter.terms)
        assert model is not None
        allowed = self._allowed_columns(columns)
        if model.names is None:
            return [name for name in allowed[:_MOST_TRIED] if model.reacts_to(name)]
        has_array_cells = self.table.rows.attrs.get(CELL_SHAPE, ())[1:]
        return [] if has_array_cells else [name for name in model.names if name in allowed]

    def _still_used_sentence(self, state: AdaptationState) -> str:
        """Name the ruled-out columns that stay in use because this batch is not learned from."""
        if not (columns := self._ruled_out_columns(state)):
            return ""
        return (
            f"The correction still uses {examples(columns)}, since features and exclude apply only "
            "with a batch that is learned from."
        )

    def _unused_features_sentence(self, state: AdaptationState) -> str:
        """Name the columns in ``features`` that the correction does not use, if there are any."""
        assert state.adapter is not None
        unused = [name for name in self.options.features or () if name not in state.adapter.terms]
        if not unused:
            return ""
        return (
            f"features names {examples(unused)}, which the correction does not use. It takes only "
            "numbers and categories among the model's inputs, never an identifier, and adds none "
            "after its first batch."
        )


def _fractional_columns(table: pd.DataFrame, options: Options) -> list[Any]:
    """Return a few columns of fractions, whose values repeat only where a row does."""
    head = table.iloc[:200].select_dtypes("floating").iloc[:, :_MOST_TRIED]
    reserved = {*options.row_columns, *options.prediction_names}
    return [name for name, values in head.items() if name not in reserved and (values % 1).any()]


def _swapped_labels_violations(rows: Holdout) -> Iterator[Violation]:
    """Yield a violation if the model fits the labels far better with its classes swapped."""
    if labels_look_swapped(rows.distribution(), rows.labels, of_rows(rows.weights)):
        cause = "Its labels look inverted: the model fits them far better with classes swapped."
        yield Violation(SWAPPED_LABELS, cause, "Check their coding. If it is right, retrain.")


def _single_label_violations(rows: Holdout) -> Iterator[Violation]:
    """Yield a violation if all rows have one label, although the model expects many others."""
    if np.ptp(rows.labels) or any(v.kind == LATE_LABELS for v in rows.violations):
        return
    if (1 - rows.as_sampled().distribution()[:, rows.labels[0]]).sum() > _SURELY_SOME:
        cause = (
            f"All {rows.n_rows:,} rows have the label {examples([rows.classes[rows.labels[0]]])}."
        )
        yield Violation(LATE_LABELS, cause, "Check the labels, and that they are mature.")
