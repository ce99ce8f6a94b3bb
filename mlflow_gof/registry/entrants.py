"""Several models on the same rows, with their classes aligned by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config import Options
from ..errors import GofError, examples
from ..holdout.building import Common, bad_labels_in, build_holdout
from ..holdout.frames import require_columns
from ..holdout.holdout import Holdout
from ..holdout.labels import locate
from ..holdout.outputs import read_columns
from ..holdout.probabilities import Reading
from ..holdout.selection import options_for_table
from ..models.predictor import Predictor
from ..models.tables import check_before_predicting
from ..stats.scoring import Contest
from ..tracking.sources import Source
from ..tracking.tables import LabelledTable


@dataclass
class Entrant:
    """A model with either its holdout or the reason that it has none."""

    given: Any
    source: Source | None = None
    holdout: Holdout | None = None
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
    models: Sequence[Any], labelled: LabelledTable, options: Options, columns: Sequence[Any] = ()
) -> list[Entrant]:
    """``columns`` of the table hold more models' predictions.

    One model's fault is recorded in its entrant; a fault in the data is raised.
    """
    if options.output == "sampled":
        raise GofError("Models are compared by their probabilities; output='sampled' has none.")
    require_columns(list(labelled.table.columns), columns, "prediction_columns")
    table, labels = labelled.table.drop(columns=list(columns)), labelled.labels
    table_options = options_for_table(options, has_model=True)
    check_before_predicting(table, labels, table_options)
    entrants = [Entrant(m.given if isinstance(m, Source) else m) for m in models]
    for entrant, model in zip(entrants, models, strict=True):  # pin them all before slow work
        with entrant.catching():
            entrant.source = Source.resolve(model)
    entrants += [Entrant(name, Source(None)) for name in columns]

    predicted = []
    classes: list[Any] = []
    is_covered = np.ones(len(table), bool)
    for entrant in entrants:
        with entrant.catching():
            if entrant.source is None:
                continue
            if is_column := entrant.source.given is None:
                own = replace(options, predictions=entrant.given, probability_columns=None)
                output, inputs = read_columns(labelled.table[[entrant.given]], own), None
            else:
                predictor = Predictor.of(entrant.source.model, options)
                output, inputs = predictor(table), predictor.inputs_in(table)
            reading = Reading.infer(output, labels.present, table_options)
            require_every_class(reading, "compared")
            reading.probabilities(output, allow_gaps=is_column or options.drop_bad_labels)
            _check_shares_labels(reading.classes, labelled)
            if (is_gap := reading.gaps(output)).all():
                raise GofError("It has a prediction for none of the rows.")
            is_covered &= ~is_gap
            is_new = locate(reading.classes, classes) < 0
            classes += [label for label, new in zip(reading.classes, is_new, strict=True) if new]
            predicted.append((entrant, entrant.source, output, inputs))
    codes = labels.encode(classes)
    if predicted and (codes < 0).any() and not options.drop_bad_labels:
        raise bad_labels_in(labels, codes, classes)

    for entrant, source, output, inputs in predicted:
        with entrant.catching():
            common = Common(classes, is_covered)
            holdout = build_holdout(table, labels, output, table_options, inputs, common)
            entrant.holdout = holdout.with_warnings(labelled.doubts(source))
    return entrants


def contest_of(holdouts: Sequence[Holdout]) -> Contest:
    first, probas = holdouts[0], [holdout.distribution() for holdout in holdouts]
    return Contest.of(probas, first.labels, first.groups, first.weights)


def require_every_class(reading: Reading, job: str) -> None:
    if reading.is_partial:
        raise GofError(
            f"A model is {job} by its probabilities of every class, and output='top_label' gives "
            "only some. Use check or monitor, or make the model return them all."
        )


def _check_shares_labels(classes: list[Any], labelled: LabelledTable) -> None:
    """A model may lack a class that another has, but not speak of different labels altogether."""
    present = labelled.labels.present
    if np.count_nonzero(locate(present, classes) >= 0) < min(2, len(present)):
        raise GofError(
            f"The model's classes ({examples(classes)}) are not the holdout's labels "
            f"({examples(present)}). Log the model with the same label values."
        )
