"""Several models on the same rows, with their classes aligned by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..config import Options
from ..data.frames import require_columns
from ..engine.trial import Trial
from ..errors import GofError
from ..holdout.building import with_times
from ..holdout.cases import Cases
from ..holdout.prediction import Common, Prediction
from ..outputs.reading import Reading
from ..tracking.sources import Source
from ..tracking.tables import Entry, Table


@dataclass(eq=False)
class Entrant:
    """A model with either its trial or the reason that it has none."""

    given: Any
    source: Source | None = None
    trial: Trial | None = None
    error: str | None = None

    @property
    def label(self) -> str:
        return getattr(self.given, "__qualname__", None) or str(self.given)

    def description(self) -> dict[str, Any]:
        version = self.source.version if self.source else None
        aliases = ", ".join(self.source.aliases) if self.source else ""
        return {"model": self.label, "version": version, "aliases": aliases, "error": self.error}

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except GofError as error:
            self.error = str(error)


def enter_all(
    models: Sequence[Any], table: Table, options: Options, columns: Sequence[Any] = ()
) -> list[Entrant]:
    """``columns`` of the table hold more models' predictions.

    One model's fault is recorded in its entrant; a fault in the data is raised.
    """
    if options.output == "sampled":
        raise GofError("Models are compared by their probabilities; output='sampled' has none.")
    require_columns(list(table.rows.columns), columns, "prediction_columns")
    rows = table.rows.drop(columns=list(columns))
    cases = table.cases(rows, options)
    entrants = [Entrant(m.given if isinstance(m, Source) else m) for m in models]
    for entrant, model in zip(entrants, models, strict=True):  # pin them all before slow work
        with entrant.catching():
            entrant.source = Source.resolve(model)
    entrants += [Entrant(name, Source(None)) for name in columns]

    predicted: list[tuple[Entrant, Source, Prediction]] = []
    for entrant in entrants:
        with entrant.catching():
            if (source := entrant.source) is not None:
                predicted.append(
                    (entrant, source, _predict(entrant, source, table, rows, cases, options))
                )
    common = Common.of([prediction for *_, prediction in predicted])
    cases = with_times(cases, [prediction for *_, prediction in predicted], common, options)
    if predicted and not options.drop_bad_labels:
        cases.require_among(common.classes)

    entries: dict[Entrant, Entry] = {}
    for entrant, source, prediction in predicted:
        with entrant.catching():
            entries[entrant] = table.entry(source, prediction, cases, options, common)
    trials = table.trials(list(entries.values()), options, for_bets=False) if entries else []
    for entrant, trial in zip(entries, trials, strict=True):
        entrant.trial = trial
    return entrants


def _predict(
    entrant: Entrant,
    source: Source,
    table: Table,
    rows: pd.DataFrame,
    cases: Cases,
    options: Options,
) -> Prediction:
    if source.given is None:
        if entrant.given is None:
            raise GofError(
                "None is no model. Name a table's own predictions in prediction_columns."
            )
        # The rows that a column does not cover are dropped, whatever the user said of labels.
        options = replace(
            options, predictions=entrant.given, probability_columns=None, drop_bad_labels=True
        )
        rows = table.rows[[entrant.given]]
    prediction = table.predict(source, options, rows, cases, is_alone=False)
    require_every_class(prediction.reading, "compared")
    cases.require_some_among(prediction.reading.classes)
    if not prediction.is_covered.any():
        raise GofError("It has a prediction for none of the rows.")
    return prediction


def require_every_class(reading: Reading, job: str) -> None:
    if reading.is_partial:
        raise GofError(
            f"A model is {job} by its probabilities of every class, and only the top labels "
            "of this one are tested (output='top_label', or a vocabulary). Use check or "
            "monitor, or make the model return them all."
        )
