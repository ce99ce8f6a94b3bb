"""Any table, array, tensor or sparse matrix as numbers and category codes.

The encoding never looks at labels, so sharing it between folds leaks nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.frames import as_frame, take_rows
from ..data.limits import check_feature_size
from ..stats.arrays import blocks
from .columns import (
    FEWEST_TO_LEARN,
    Column,
    as_numbers,
    category_codes,
    is_number,
    level_codes,
    plan_column,
)
from .tokens import FEWEST_CODES, WORD_BUCKETS, Vocabulary, vocabularies, word_buckets

# A memory cap: a sparse matrix of up to this many cells is made dense.
_MAX_DENSE_CELLS = 20_000_000
# A cost cap: the default learner narrows wider input, and only that may stay sparse.
MAX_NARROW_COLUMNS = 300
# More columns of whole numbers than this are taken for pixels, and none is read as codes.
_MAX_WHOLE_COLUMNS = 100
# A numerical guard that stands in for infinity, and fits float32.
_LARGEST = 1e30


@dataclass(frozen=True)
class Features:
    """A table's rows as numbers, category codes and tokens.

    ``source`` is the table that was encoded, and ``source_rows`` has these rows' positions in it.
    ``category_sizes`` has the number of codes in each column of ``categories``.
    """

    numbers: Any  # (rows, columns) float32 with NaN for missing values, or CSR if very wide
    categories: np.ndarray  # (rows, columns) codes; the last code of each is "any other"
    category_sizes: np.ndarray
    source: Any
    source_rows: np.ndarray
    encoder: Encoder | None = None
    tokens: Any = None  # (rows, tokens), sparse: the encoder's vocabularies, side by side

    @property
    def n_rows(self) -> int:
        return len(self.source_rows)

    @property
    def n_columns(self) -> int:
        return int(self.numbers.shape[1] + self.categories.shape[1])

    @property
    def token_counts(self) -> list[int]:
        """Return the number of tokens in each vocabulary."""
        return [len(v.tokens) for v in self.encoder.vocabularies] if self.encoder else []

    @property
    def cyclic(self) -> list[Any]:
        """Return the names of the dates of which only the weekday and time of day are encoded."""
        columns = self.encoder.others if self.encoder else []
        return [self.source.columns[c.position] for c in columns if c.kind == "cycle"]

    def unusable(self) -> dict[Any, str]:
        """Return the source's columns that give nothing to learn from, each with the reason."""
        if self.encoder is None or not isinstance(self.source, pd.DataFrame):
            return {}
        plain = self.encoder.number_positions
        is_there = ~np.isnan(self.numbers[:100, : len(plain)]).all(axis=0)
        for k in np.flatnonzero(~is_there):
            is_there[k] = not np.isnan(self.numbers[:, k]).all()
        used = {*plain[is_there], *(column.position for column in self.encoder.others)}
        unused = self.source.iloc[:, sorted(set(range(self.source.shape[1])) - used)]
        return {name: _why_unusable(column) for name, column in unused.items()}

    @property
    def original(self) -> Any:
        """Return these rows in the form that the user gave."""
        return take_rows(self.source, self.source_rows)

    def take(self, rows: Any) -> Features:
        return replace(
            self,
            numbers=self.numbers[rows],
            categories=self.categories[rows],
            source_rows=self.source_rows[rows],
            tokens=None if self.tokens is None else self.tokens[rows],
        )


@dataclass(frozen=True)
class Encoder:
    """A fitted encoding of a table's columns.

    The columns at ``number_positions`` are plain numbers, from which ``origins`` are subtracted.
    ``others`` says how to encode the rest, apart from those with nothing to learn from.
    """

    number_positions: np.ndarray
    origins: np.ndarray
    others: list[Column]
    vocabularies: list[Vocabulary]

    @classmethod
    def fit(cls, table: Any, cyclic: Sequence[Any] = (), fewest: int = FEWEST_TO_LEARN) -> Encoder:
        """Learn how to encode each column.

        Of the ``cyclic`` dates, only the weekday and the time of day are kept. A level or a
        word must be on at least ``fewest`` rows.
        """
        frame = as_frame(table)
        are_numbers = [
            getattr(dtype, "kind", "O") in "biuf" or is_number(frame.iloc[:, j])
            for j, dtype in enumerate(frame.dtypes)
        ]
        positions = np.flatnonzero(are_numbers)
        sample = _floats(frame.iloc[:: max(1, len(frame) // 1000)], positions)
        sample[~np.isfinite(sample)] = np.nan
        low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
        # Float32 would blur a timestamp or serial number, so those are moved near 0.
        origins = np.where(np.abs(low) > 1000 * (high - low), low, 0.0)
        others = [
            plan_column(frame.iloc[:, j], j, frame.columns[j] in cyclic, fewest)
            for j, number in enumerate(are_numbers)
            if not number
        ]
        columns = [column for column in others if column is not None]
        is_whole = ~(sample % 1 > 0).any(axis=0) & (high - low > FEWEST_CODES)
        whole = positions[is_whole] if is_whole.sum() <= _MAX_WHOLE_COLUMNS else []
        return cls(
            positions, origins, columns, vocabularies(frame, columns, list(map(int, whole)), fewest)
        )

    def __call__(self, table: Any) -> Features:
        """Encode a table with the same columns, in the same order, as the one that was fitted.

        The numbers are the plain ones, then those of times, texts and vectors, then word buckets.
        """
        frame, n_plain = as_frame(table), len(self.number_positions)
        flags = [v.flags(frame.iloc[:, v.position]) for v in self.vocabularies]
        words = [f for f, v in zip(flags, self.vocabularies, strict=True) if v.kind == "words"]
        width = n_plain + sum(column.width for column in self.others) + WORD_BUCKETS * len(words)
        check_feature_size(len(frame), width)
        numbers = np.empty((len(frame), width), dtype=np.float32)
        for block in blocks(len(frame), n_plain):
            values = _floats(frame.iloc[block], self.number_positions) - self.origins
            numbers[block, :n_plain] = np.clip(values, -_LARGEST, _LARGEST, out=values)
        start, codes, sizes = n_plain, [], []
        for column in self.others:
            series = frame.iloc[:, column.position]
            if column.kind == "category":
                codes.append(category_codes(series, column.levels))
                sizes.append(len(column.levels) + 1)
            else:
                values = np.clip(column.numbers(series), -_LARGEST, _LARGEST)
                numbers[:, start : start + column.width] = values
                start += column.width
        for k, word_flags in enumerate(words):
            numbers[:, start + k * WORD_BUCKETS :][:, :WORD_BUCKETS] = word_buckets(word_flags)
        tokens = sparse.hstack(flags, format="csr") if flags else None
        categories = np.array(codes, dtype=np.uint8).reshape(len(codes), len(frame)).T
        rows = np.arange(len(frame))
        return Features(numbers, categories, np.array(sizes, int), table, rows, self, tokens)


def encode_features(
    table: Any,
    learn_from: np.ndarray | None = None,
    cyclic: Sequence[Any] = (),
    fewest: int = FEWEST_TO_LEARN,
) -> Features:
    """Encode every row. Levels and words come from the rows ``learn_from``, by default all."""
    if not sparse.issparse(table):
        known = table if learn_from is None else take_rows(table, learn_from)
        return Encoder.fit(known, cyclic, fewest)(table)
    n_rows, n_columns = table.shape
    no_codes, no_sizes = np.zeros((n_rows, 0), np.uint8), np.zeros(0, int)
    if n_columns <= MAX_NARROW_COLUMNS or n_rows * n_columns <= _MAX_DENSE_CELLS:
        numbers = encode_features(table.toarray()).numbers
    else:
        numbers = sparse.csr_matrix(table, dtype=float, copy=True)
        numbers.data = np.clip(np.nan_to_num(numbers.data), -1e15, 1e15)
        numbers = numbers.astype(np.float32)
    return Features(numbers, no_codes, no_sizes, table, np.arange(n_rows))


def _floats(frame: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    """Return a copy of the columns at ``positions`` as a (rows, columns) array of floats."""
    chosen = frame if len(positions) == frame.shape[1] else frame.iloc[:, positions]
    if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(chosen.dtypes)):
        return chosen.to_numpy(dtype=float, copy=True)
    return np.column_stack([as_numbers(series) for _, series in chosen.items()])


def _why_unusable(column: pd.Series) -> str:
    codes = level_codes(column.dropna())
    if not len(codes):
        return "empty"
    if np.bincount(codes).max() == 1:
        return "no value repeats"
    return "no value is on over two rows"
