"""A model's output as one array with a row per input row, and what came with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import GofError, examples


@dataclass(frozen=True)
class Output:
    """What a model returned or a table holds, before its scale and classes are inferred."""

    values: np.ndarray  # (rows, columns)
    names: list[Any] | None = None  # of the columns; they may or may not name classes
    classes: list[Any] | None = None  # the order of the classes, if the model records it
    id2label: list[Any] | None = None  # the model's names for the classes that it numbers
    are_probabilities: bool = False  # as when they come from predict_proba
    trained_on_indices: bool = False  # as boosters are: column k is the label k
    scale: str | None = None  # "logits" or "logprobs", if the columns' names say so
    # The label that the model returned beside each score, in the shape of `values`.
    returned_labels: np.ndarray | None = None
    returned_labels_in: Any = None  # the column that held those
    # A lone score has "no" use for a label, "needs" one, or is "paired" with it by the user.
    pairing: str = "no"
    beside: pd.DataFrame | None = None  # other columns, of which one may hold that label
    is_table: bool = False  # those are the holdout's columns, and not the model's
    are_tokens: bool = False  # of a language model, which may spell a label in several ways
    cut_from: int = 0  # the number of classes, if only the likeliest were kept
    origin: str = ""  # the method or the columns that it came from
    warnings: tuple[str, ...] = ()  # warnings from calling the model

    @property
    def width(self) -> int:
        """Return the number of columns that the model returned, before any were cut."""
        return self.cut_from or self.values.shape[1]

    def take(self, rows: slice | np.ndarray) -> Output:
        return replace(
            self,
            values=self.values[rows],
            returned_labels=None if self.returned_labels is None else self.returned_labels[rows],
            beside=None if self.beside is None else self.beside.iloc[rows],
        )

    def with_labels_in(self, name: Any) -> Output:
        """Take the returned labels from the column ``name`` of ``beside``, if there is one."""
        if name is None or self.beside is None or name not in self.beside:
            return self
        return replace(
            self, returned_labels=self.beside[[name]].to_numpy(object), returned_labels_in=name
        )

    def arranged(self, names: list[Any] | None, width: int) -> Output:
        """Put the columns in the order of an earlier output, or raise if they are other columns.

        ``names`` and ``width`` are the earlier output's. A single column with no answer in any row
        is widened to match.
        """
        if self.returned_labels is not None:  # its columns are ranks, and their number may vary
            return self
        present, wanted = self.names or [], names or []
        if self.values.shape[1] == 1 and pd.isna(self.values).all():
            return replace(self, values=np.full((len(self.values), width), np.nan), names=names)
        if self.values.shape[1] != width or set(present) != set(wanted):
            raise GofError(
                f"The predictions have {width} columns [{examples(wanted)}] for some rows and "
                f"{self.values.shape[1]} [{examples(present)}] for others. "
                "Every row needs one probability per class."
            )
        if present == wanted:
            return self
        return replace(self, values=self.values[:, [present.index(n) for n in wanted]], names=names)


def joined(parts: Sequence[Output]) -> Output:
    """Concatenate the outputs of consecutive batches."""
    # A batch with no answer at all does not show the form of the others.
    first = next((part for part in parts if not pd.isna(part.values).all()), parts[0])
    if any(part.beside is not None for part in parts):
        frames = [
            pd.DataFrame(index=range(len(p.values))) if p.beside is None else p.beside
            for p in parts
        ]
        first = replace(first, beside=pd.concat(frames, ignore_index=True))
    if any(part.returned_labels is not None for part in parts):
        width = max(part.values.shape[1] for part in parts)

        def stack(blocks: Any, gap: Any) -> np.ndarray:
            fill = (np.full((len(b), width - b.shape[1]), gap) for b in blocks)
            return np.concatenate([np.c_[b, f] for b, f in zip(blocks, fill, strict=True)])

        labels = [
            np.full(p.values.shape, None) if p.returned_labels is None else p.returned_labels
            for p in parts
        ]
        values = stack([part.values for part in parts], 0.0)
        return replace(first, values=values, returned_labels=stack(labels, None))
    arranged = [part.arranged(first.names, first.values.shape[1]).values for part in parts]
    return replace(first, values=np.concatenate(arranged))
