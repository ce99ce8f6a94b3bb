"""Short columns laid end to end, since a call to Arrow costs as much as a thousand cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .numbers import MISSING_MARKERS, NUMBER_CHARACTERS

# Larger stacks save calls to Arrow, but copy more text at once.
_STACK_CELLS = 200_000
_BOOLEAN = "(?i)^(true|false)$"
# Columns of numbers are typed alike if they have the same signs and are equally ambiguous.
_SIGNS = (r"\.", ",", "%", "[A-Za-z]")
_TWO_READINGS = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$"

Columns = dict[str, pa.ChunkedArray]


@dataclass(frozen=True)
class Stack:
    """The cells of one or more text columns of equal length, one column after another."""

    names: list[str]
    cells: pa.ChunkedArray

    @classmethod
    def of(cls, columns: Columns, names: list[str]) -> Stack:
        if len(names) == 1:
            return cls(names, columns[names[0]])
        chunks = [chunk for name in names for chunk in columns[name].chunks]
        cells = pa.chunked_array(chunks, pa.string())
        return cls(names, pa.table([cells], [""]).combine_chunks()[0])

    def split(self, cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
        """Split an array that was computed from the stack, cell by cell, back into its columns."""
        n_rows = len(cells) // len(self.names)
        return {name: cells.slice(j * n_rows, n_rows) for j, name in enumerate(self.names)}


def text_stacks(columns: Columns, names: Sequence[str]) -> Iterator[Stack]:
    """Yield stacks of those of the named columns that hold text. A long column comes alone."""
    texts = [name for name in names if pa.types.is_string(columns[name].type)]
    size = 1 + _STACK_CELLS // (1 + len(columns[texts[0]])) if texts else 1
    for start in range(0, len(texts), size):
        yield Stack.of(columns, texts[start : start + size])


def group_by_notation(stack: Stack) -> Iterator[tuple[list[str], bool]]:
    """Yield the columns that can be typed as one, and whether they should have two readings.

    Columns that are plainly text are left out.
    """
    distinct = pc.unique(stack.cells)
    codes = pc.index_in(stack.cells, distinct).to_numpy().reshape(len(stack.names), -1)
    is_gap = pc.or_(distinct.is_null(), pc.is_in(distinct, pa.array(MISSING_MARKERS)))
    is_present = ~is_gap.to_numpy(zero_copy_only=False)

    def matching(pattern: str) -> np.ndarray:
        is_match = pc.match_substring_regex(distinct, pattern).fill_null(False)
        return is_match.to_numpy(zero_copy_only=False) & is_present

    n_present = is_present[codes].sum(axis=1)
    n_numbers = matching(f"^{NUMBER_CHARACTERS}$")[codes].sum(axis=1)
    is_boolean = matching(_BOOLEAN)[codes].sum(axis=1) == n_present
    dot, comma, *others = map(matching, _SIGNS)
    decisive = (dot | comma) & ~matching(_TWO_READINGS)
    traits = np.array([sign[codes].any(axis=1) for sign in (decisive, dot, comma, *others)])
    groups: dict[tuple[bool, ...], list[str]] = {}
    for j, (name, notation) in enumerate(zip(stack.names, traits.T.tolist(), strict=True)):
        is_numeric = n_numbers[j] == n_present[j]
        if is_numeric or is_boolean[j]:
            groups.setdefault((*notation, is_numeric), []).append(name)
        elif n_numbers[j] > n_present[j] / 2:
            yield [name], False
    for (is_decisive, has_dot, has_comma, *_), names in groups.items():
        yield names, (has_dot or has_comma) and not is_decisive
