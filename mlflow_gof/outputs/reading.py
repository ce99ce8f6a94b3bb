"""What a model's output means, and the checked probabilities that follow from that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import MISSING, UNKNOWN, Labels
from ..errors import GofError, RowError, examples
from . import ranked, values
from .lists import Lists
from .output import Output

_DROP = "set drop_bad_labels=True (--drop-bad-labels) to leave them out"
_KINDS = {"logprobs": "log probabilities", "labels": "hard labels", "sampled": "sampled labels"}


@dataclass(frozen=True)
class Reading:
    """The interpretation of a model's output. It is inferred once, and holds for every batch."""

    classes: list[Any]
    kind: str  # "probabilities", "percentages", "logits", "logprobs", "labels" or "sampled"
    positive: int | None = None  # the class of a lone column, unless the model itself fixes it
    # "named" by the model or its columns, "given" by the user, "typed" by the labels, or "guessed"
    order: str = "named"
    # "columns" if each column is of a fixed class, "margin" for a booster's 1 - m and m; or else
    # what each score follows: a "label", a class's "number" or a "token".
    form: str = "columns"
    is_partial: bool = False  # only the top labels' probabilities are tested
    label_in: Any = None  # the column of those labels, where it took their values to find it
    spellings: list[Any] | None = None  # of the classes, where the model has other names for them

    @property
    def scores_follow_labels(self) -> bool:
        """Return whether each score is of the label beside it, and not of a fixed class."""
        return self.form in ("label", "number", "token")

    @property
    def is_of_labels(self) -> bool:
        """Return whether the model returns labels alone, with no scores."""
        return self.kind in ("labels", "sampled")

    def probabilities(self, output: Output, allow_gaps: bool = False) -> np.ndarray:
        """Return an array of shape (rows, classes) whose rows sum to 1, or are NaN if missing.

        If ``is_partial``, it has shape (rows, places) and holds the listed probabilities alone.
        """
        if self.is_of_labels:
            codes = predicted_labels(output).encode(self.spellings or self.classes)
            proba = (codes[:, None] == np.arange(len(self.classes))).astype(float)
            is_gap = codes < 0
        elif self.is_partial:
            lists = self.lists(output)
            proba, is_gap = lists.chances, lists.is_empty
        elif self.scores_follow_labels:
            lists = self.lists(output)
            proba, is_gap = values.normalised(lists.spread(len(self.classes))), lists.is_empty
        else:
            proba = self._by_column(output)
            is_gap = np.isnan(proba).any(axis=1)
        if is_gap.any() and not allow_gaps:
            if (strays := self.strays(output, is_gap)) is not None:
                raise RowError(f"{strays} If it is a class, list all in label_list; else {_DROP}.")
            values.refuse_rows(is_gap, output.values, "contain NaN", f"Fix them, or {_DROP}.")
        proba[is_gap] = np.nan
        return proba

    def lists(self, output: Output) -> Lists:
        """Return each row's listed classes. A row with no prediction lists none."""
        if not self.scores_follow_labels:
            proba = self._by_column(output)
            ranks = np.where(np.isnan(proba[:, 0]), MISSING, proba.argmax(axis=1))
            return Lists(ranks[:, None], np.nan_to_num(proba.max(axis=1))[:, None])
        codes, chances = self._entries(output)
        if self.form == "token":
            return Lists.of_tokens(codes, chances, len(self.classes))
        codes[(codes == UNKNOWN).any(axis=1)] = MISSING
        chances = np.where(codes < 0, 0, chances)
        rest = np.maximum(1 - chances.sum(axis=1), 0)
        return Lists(codes, values.normalised(np.c_[chances, rest])[:, :-1])

    def held(self, output: Output) -> np.ndarray | None:
        """Return each row's total probability on the classes, before it is rescaled to 1.

        The result has shape (rows,). It is ``None`` unless the output is of tokens, or of several
        columns of log probabilities.
        """
        if self.form == "token":
            codes, chances = self._entries(output)
            return chances.sum(axis=1, where=codes >= 0)
        if self.kind == "logprobs" and self.form == "columns" and output.values.shape[1] > 1:
            return values.from_logs(values.as_floats(output.values)).sum(axis=1)
        return None

    def strays(self, output: Output, is_gap: np.ndarray, quoted: bool = True) -> str | None:
        """Describe the rows whose answer is no class, or return ``None`` if there are none.

        ``is_gap``, of shape (rows,), marks the rows that have no usable prediction. Answers
        may repeat the input, so they are not ``quoted`` in a text that is stored.
        """
        answers = output.values if self.is_of_labels else self._returned_labels(output)
        if not (self.is_of_labels or self.scores_follow_labels) or not is_gap.any():
            return None
        rows = np.flatnonzero(is_gap)
        is_unknown = self._codes(answers[rows]) == UNKNOWN
        has_one = is_unknown.any(axis=1)
        rows, places = rows[has_one], is_unknown[has_one].argmax(axis=1)
        if not len(rows):
            return None
        commonest = pd.Series(answers[rows, places]).value_counts().index
        shown = examples([a[:40] if isinstance(a, str) else a for a in commonest], 3)
        return (
            f"In {len(rows):,} of {len(answers):,} rows the model's answer "
            f"{f'({shown}) ' if quoted else ''}is not "
            f"among the classes {examples(self.spellings or self.classes)}. "
            f"The first is row {rows[0]}."
        )

    def describe(self) -> str:
        """Describe the reading in a phrase, such as "probabilities of 'yes'", for messages."""
        how = {"guessed": " (a guess)", "given": " (as given)", "typed": " (the labels' order)"}
        guess, kind = how.get(self.order, ""), _KINDS.get(self.kind, self.kind)
        classes = examples(self.classes, 5)
        if self.spellings:
            classes += f", which the model calls {examples(self.spellings, 5)}"
        if self.is_of_labels:
            return f"{kind} among {classes}{guess}"
        if self.is_partial:
            among = f" among {len(self.classes):,}{guess}"
            return f"{kind} of the top labels alone{among}, which is all that was tested"
        if self.form == "token":
            return f"{kind} of the tokens that spell {classes}{guess}"
        if self.scores_follow_labels:
            place = "beside it" if self.label_in is None else f"in {self.label_in!r}"
            return f"{kind}, each of the label {place}, among {classes}{guess}"
        if self.positive is not None:
            return f"{kind} of {self.classes[self.positive]!r}{guess}"
        return f"{kind} of {classes}{guess}"

    def _by_column(self, output: Output) -> np.ndarray:
        """Return probabilities of shape (rows, classes), from columns that are of fixed classes."""
        scores = values.as_floats(output.values)
        chances = values.as_chances(scores[:, 1:] if self.form == "margin" else scores, self.kind)
        if chances.shape[1] > 1:
            return values.normalised(chances)
        return np.hstack([1 - chances, chances] if self.positive != 0 else [chances, 1 - chances])

    def _entries(self, output: Output) -> tuple[np.ndarray, np.ndarray]:
        """Return each listed entry's class and probability, both of shape (rows, places).

        A row that lacks the score of a listed class has no entries.
        """
        codes, scores = self._codes(self._returned_labels(output)), output.values
        if self.form != "token":  # what stands beside a refusal is no score
            scores = np.where((codes == UNKNOWN).any(axis=1)[:, None], np.nan, scores)
        scores = values.as_floats(scores)
        codes[(np.isnan(scores) & (codes >= 0)).any(axis=1)] = MISSING
        is_log = self.kind == "logprobs"
        return codes, values.from_logs(scores) if is_log else values.as_chances(scores, self.kind)

    def _returned_labels(self, output: Output) -> np.ndarray:
        """Return the label beside each score, or an array of ``None`` if there are none."""
        labels = output.with_labels_in(self.label_in).returned_labels
        return np.full(output.values.shape, None) if labels is None else labels

    def _codes(self, answers: np.ndarray) -> np.ndarray:
        return ranked.class_codes(answers, self.spellings or self.classes, self.form)


def predicted_labels(output: Output) -> Labels:
    """Read an output that is said to hold hard labels, and refuse one that holds scores."""
    if output.values.shape[1] > 1:
        raise GofError(
            f"output says that the model returns labels, but it returned {output.values.shape[1]} "
            'values per row. Remove the output option, or pick the column with predictions="...".'
        )
    predicted = Labels.read(output.values[:, 0], "predictions")
    if sum(isinstance(value, float) for value in predicted.distinct) > 20:
        raise GofError(
            f"output says that the model returns labels, but it returned "
            f"{examples(predicted.distinct, 3)}. Remove the output option to test probabilities."
        )
    return predicted
