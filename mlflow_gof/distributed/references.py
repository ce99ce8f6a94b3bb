"""References on the executors: those that the driver accepted on its sample, for every row."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..core.referencing import reference_proba
from ..distinguishers.residual.correction import Correction
from ..distinguishers.residual.smoothing import with_smoothed
from ..features.encoding import Encoder
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..holdout.references import SMOOTHED, Reference


@dataclass(frozen=True)
class TestedInputs:
    """The columns and references of a tested sample, without its rows. A retest has fewer."""

    encoder: Encoder
    columns: list[str]
    references: list[str]
    smoothed: Correction | None

    @classmethod
    def of(cls, sample: Holdout) -> TestedInputs:
        encoder, models = sample.features.encoder, {r.name: r.model for r in sample.references}
        assert encoder is not None
        smoothed = models.pop(SMOOTHED, None)
        return cls(encoder, list(sample.features.source.columns), list(models), smoothed)

    def given_to(self, rows: Holdout, table: pd.DataFrame) -> Holdout:
        """Return other rows, whose columns are in ``table``, with these features and references."""
        if rows.features.encoder is not self.encoder:
            rows = replace(rows, features=self.encoder(table[self.columns]))
        return with_smoothed(with_only(rows, self.references), self.smoothed)


def with_only(rows: Holdout, names: Iterable[str]) -> Holdout:
    """Return the rows with just these of their references, in this order."""
    by_name = {reference.name: reference for reference in rows.references}
    return replace(rows, references=tuple(by_name[name] for name in names))


def references_on_block(
    examples: Sequence[Reference],
    rows: Holdout,
    table: pd.DataFrame,
    predictions: Mapping[str, Prediction | None],
) -> tuple[Reference, ...]:
    """Return the sample's references for a block's rows. A failed one's prediction is None."""

    def on_block(example: Reference) -> Reference:
        if example.model is not None:
            log_proba = example.model.log_proba(table, len(rows.classes))
            return Reference(example.name, log_proba, example.columns)
        prediction = predictions[example.name]
        proba = rows.distribution() if prediction is None else reference_proba(prediction, rows)
        return Reference.of(example.name, proba, example.columns)

    return tuple(map(on_block, examples))


def without_unusable(rows: Holdout, reasons: Mapping[str, str]) -> Holdout:
    """Return the rows without the references that cannot run on the executors, and say why."""
    names = [reference.name for reference in rows.references]
    return with_only(rows, (name for name in names if name not in reasons)).with_warnings(
        f"The reference {name} was not used, since {reasons[name]}"
        for name in names
        if name in reasons
    )


def with_gaps_counted(sample: Holdout, gaps: Mapping[str, int]) -> Holdout:
    """Replace the warnings of rows that a reference missed in the sample with those of all rows."""
    starts = {
        reference.name: f"The reference {reference.name} has no prediction for "
        for reference in sample.references
    }
    others = tuple(text for text in sample.warnings if not text.startswith(tuple(starts.values())))
    return replace(sample, warnings=others).with_warnings(
        f"{start}{gaps[name]:,} rows. They were tested without it."
        for name, start in starts.items()
        if gaps.get(name)
    )
